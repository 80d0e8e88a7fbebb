//! Keeps a long message from holding up any canister but its own.
//!
//! In a sliced step, a message that does not fit its slice is undone, and its canister is *held*:
//! nothing changes it, and its other messages wait. The message can then be *rehearsed* on any
//! thread. A later step *resumes* it, and takes the rehearsal's results if there are any.

use std::sync::Arc;

use candid::Principal;
use replica_cache::Time;

use super::Step;
use super::pace::{HeldRun, Pace, Results};
use super::schedule::Owner;
use crate::engine::memory::Share;
use crate::ic::runtime::Runtime;
use crate::ic::state::{Backoff, HeldMessage, Hold, Message, State};
use crate::ic::step::management;
use crate::limits::{SLICE_INSTRUCTIONS, WAITING_CALLS};
use crate::message::{Error, ErrorCode, Reject};
use crate::protocol::Feature;

/// A canister's backoff is at least this long, and grows with the instructions that it has used.
const MIN_BACKOFF_NANOS: u64 = 100_000_000;
const INSTRUCTIONS_PER_NANO: u64 = 4;
/// Each strike doubles a backoff, up to this many.
const MAX_STRIKES: u32 = 4;
/// Strikes are forgotten this long after their backoff.
const STRIKES_KEPT_NANOS: u64 = 600_000_000_000;

/// A held message that has been run to its end, on a copy of the state.
///
/// [`Snapshot::rehearse`](crate::Snapshot::rehearse) makes one, and
/// [`Sliced::resume`](crate::Sliced::resume) takes its results instead of doing the work again.
pub struct Rehearsal {
    held: Arc<HeldMessage>,
    results: Results,
}

impl Rehearsal {
    /// For each of the message's executions, whether it ran out of instructions. A callback with its
    /// cleanup has two, and an upgrade up to three.
    pub fn exhausted(&self) -> Vec<bool> {
        self.results.exhausted()
    }
}

impl std::fmt::Debug for Rehearsal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Rehearsal").field("exhausted", &self.exhausted()).finish_non_exhaustive()
    }
}

pub fn rehearse(runtime: &Runtime, state: &State, id: Principal) -> Result<Rehearsal, Error> {
    let held = Arc::clone(&state.holds.get(&id).ok_or_else(|| not_held(id))?.held);
    let (runtime, share) = (runtime.muted(), runtime.message_memory.share());
    let mut step = Step::new(&runtime, state.clone(), &[b"rehearse"]);
    let results = step.run_held(&held, Results::default(), &[], Some(share))?;
    // So the canister's next message finds its heap in place.
    runtime.pool.prepare_reserved(step.state.find(id)?)?;
    Ok(Rehearsal { held, results })
}

fn not_held(id: Principal) -> Error {
    Error::OutOfRange(format!("canister {id} has no long message to resume"))
}

impl Step<'_> {
    /// Handles a message that is short, and whose canister is free. Any other is kept for later.
    pub(super) fn handle_in_slice(&mut self, message: Message) -> Result<(), Error> {
        if let Some(id) = self.hold_with_earlier_call(&message) {
            self.keep_waiting(id, message);
            return Ok(());
        }
        let target = match &message {
            Message::Request(request) if request.callee == Principal::management_canister() => {
                management::changed_canister(&self.state, request)
            }
            Message::Request(request) => Some(request.callee),
            Message::Response { to: id, .. } | Message::Task(id, _) => Some(*id),
        };
        let Some(before) = target.and_then(|id| self.state.get(id)).cloned() else {
            return self.handle(message);
        };
        let id = before.id;
        if self.state.holds.contains_key(&id) {
            self.keep_waiting(id, message);
            return Ok(());
        }
        let result = self.handle(message.clone());
        if !matches!(self.pace, Pace::Sliced { has_given_up: true }) {
            return result;
        }
        // Until its first execution has ended well, a message changes no other canister.
        self.state.put(before);
        self.pace = Pace::SLICED;
        self.queue.charge(SLICE_INSTRUCTIONS);
        self.queue.bytes += message.bytes();
        let (time, open_calls) = (self.state.time, self.state.usage().open_calls);
        let held = Arc::new(HeldMessage { message, serial: self.new_serial(), time, open_calls });
        self.state.holds.insert_mut(id, Hold { held, waiting: Arc::default() });
        Ok(())
    }

    /// A canister's calls to the management canister run in order, whichever canisters they are about.
    fn hold_with_earlier_call(&self, message: &Message) -> Option<Principal> {
        let manager = |message: &Message| match message {
            Message::Request(it) if it.callee == Principal::management_canister() => {
                message.caller()
            }
            _ => None,
        };
        let caller = manager(message).filter(|_| self.has(Feature::OrderedManagement))?;
        let has_call = |hold: &Hold| hold.messages().any(|older| manager(older) == Some(caller));
        self.state.holds.iter().find(|(_, hold)| has_call(hold)).map(|(id, _)| *id)
    }

    fn keep_waiting(&mut self, id: Principal, message: Message) {
        let Some(hold) = self.state.holds.get_mut(&id) else { return };
        if let Message::Request(request) = &message
            && message.is_ingress()
            && hold.waiting_calls() >= WAITING_CALLS
        {
            let cause = format!(
                "Canister {id} is busy with a long message, and {WAITING_CALLS} calls wait for it already"
            );
            let reject = Reject::new(ErrorCode::QUEUE_FULL, cause);
            return self.respond(request.origin, reject.into(), 0);
        }
        // A controller can stop or replace the canister, however many other calls wait.
        let goes_first = |message: &Message| {
            message.is_ingress() && matches!(message, Message::Request(it) if it.callee != id)
        };
        let waiting = Arc::make_mut(&mut hold.waiting);
        let place =
            if goes_first(&message) { waiting.partition_point(goes_first) } else { waiting.len() };
        self.queue.bytes += message.bytes();
        waiting.insert(place, message);
    }

    /// Commits a canister's long message, and moves those that waited to the front of the backlog.
    pub fn resume(
        &mut self,
        id: Principal,
        exhausted: &[bool],
        rehearsal: Option<&Rehearsal>,
    ) -> Result<(), Error> {
        let Hold { held, waiting } = self.state.holds.get(&id).ok_or_else(|| not_held(id))?.clone();
        self.state.holds.remove_mut(&id);
        let backlog = Arc::make_mut(&mut self.state.backlog);
        waiting.iter().rev().for_each(|message| backlog.push_front(message.clone()));

        let rehearsed = rehearsal.filter(|it| Arc::ptr_eq(&it.held, &held));
        let results = rehearsed.map(|it| it.results.clone()).unwrap_or_default();
        let ran_out = self.run_held(&held, results, exhausted, None)?.exhausted().contains(&true);
        let instructions = self.queue.renew_budget();
        if held.message.is_self_made() {
            self.back_off(id, instructions, ran_out);
        }
        Ok(())
    }

    /// Returns the results of the executions that the message came to.
    fn run_held(
        &mut self,
        held: &Arc<HeldMessage>,
        results: Results,
        exhausted: &[bool],
        share: Option<Arc<Share>>,
    ) -> Result<Results, Error> {
        let (message, exhausted) = (held.message.clone(), exhausted.to_vec());
        let run = HeldRun { held: Arc::clone(held), results, exhausted, position: 0, share };
        let usual = std::mem::replace(&mut self.pace, Pace::Held(run.into()));
        // What it sends waits behind the backlog.
        self.deliver(message, Owner::Backlog)?;
        match std::mem::replace(&mut self.pace, usual) {
            Pace::Held(run) => Ok(run.into_results()),
            _ => unreachable!("only a slice changes the pace"),
        }
    }

    fn back_off(&mut self, id: Principal, instructions: u64, ran_out: bool) {
        let earlier = self.state.backoffs.get(&id).filter(|_| ran_out).map_or(0, |it| it.strikes);
        let nanos = MIN_BACKOFF_NANOS
            + ((instructions / INSTRUCTIONS_PER_NANO) << earlier.min(MAX_STRIKES));
        let until = Time(self.state.time.0.saturating_add(nanos));
        let strikes = earlier.min(MAX_STRIKES) + u32::from(ran_out);
        self.state.backoffs.insert_mut(id, Backoff { until, strikes });
    }

    pub(super) fn forget_old_backoffs(&mut self) {
        let now = self.state.time.0;
        for (id, backoff) in &self.state.backoffs.clone() {
            if backoff.until.0.saturating_add(STRIKES_KEPT_NANOS) < now {
                self.state.backoffs.remove_mut(id);
            }
        }
    }

    /// Whether a canister's timer and heartbeat have to wait for a later round.
    pub(super) fn is_backing_off(&self, id: Principal) -> bool {
        matches!(self.pace, Pace::Sliced { .. })
            && (self.state.backoffs.get(&id).is_some_and(|it| self.state.time < it.until)
                || self.state.holds.get(&id).is_some_and(|it| it.held.message.is_self_made()))
    }
}
