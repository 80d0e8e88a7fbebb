//! Steps that each take a short time, for a host whose canisters belong to different people.

use std::time::Duration;

use candid::Principal;

use super::steps::{later, update_step};
use super::{Replica, Snapshot};
use crate::ic::state::Label;
use crate::ic::step::{self, Pace, Rehearsal};
use crate::limits::{BACKLOG_STEP, SLICED_STEP};
use crate::message::{Call, Error, Response, Ticket};

/// A replica's steps, in a form in which no canister can hold up another.
///
/// Each message gets a *slice* of ten million instructions. One that needs more, or that installs
/// code, is undone and becomes its canister's [`LongMessage`]. Other messages for that canister then
/// wait, while queries and other canisters go on. [Rehearse](Snapshot::rehearse) the message on
/// another thread, and then [resume](Sliced::resume) it. The state still follows from the steps alone.
///
/// ```
/// # use host_runtime::{Call, Install, Module, Replica};
/// let module = Module::new(r#"(module (func (export "canister_update spin") (loop (br 0))))"#)?;
/// let replica = Replica::builder().instruction_limit(100_000_000).build();
/// let canister = replica.install(&Install::new(&module))?;
///
/// let (_ticket, response) = replica.sliced().submit(&Call::new(canister, "spin"))?;
/// assert!(response.is_none());
///
/// let rehearsal = replica.snapshot().rehearse(canister)?;
/// replica.sliced().resume(canister, &rehearsal.exhausted(), Some(&rehearsal))?;
/// assert_eq!(replica.snapshot().long_messages().len(), 0);
/// # Ok::<(), host_runtime::Error>(())
/// ```
///
/// Any other step of the replica, but for [`Replica::bump_tag`], first runs all long messages to
/// their end.
#[derive(Clone, Copy, Debug)]
pub struct Sliced<'a>(&'a Replica);

/// A message that did not fit a [slice](Sliced), and waits to be resumed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LongMessage {
    /// The canister that is held until then.
    pub canister: Principal,
    /// It is the same on every replica that has taken the same steps. A later message has a higher one.
    pub id: u64,
    /// How many submitted calls wait behind it. Past 64, a call is rejected.
    pub waiting_calls: usize,
}

impl Replica {
    /// The steps that take a short time, whatever canisters do.
    pub fn sliced(&self) -> Sliced<'_> {
        Sliced(self)
    }
}

impl Sliced<'_> {
    /// As [`Replica::submit`], and also returns the response if this step brings it.
    ///
    /// It does not run `inspect_message`, so [screen](Snapshot::screen) the call first.
    pub fn submit(self, call: &Call<'_>) -> Result<(Ticket, Option<Response>), Error> {
        self.0.step_at(Pace::SLICED, &update_step(b"sliced update", call), |step| {
            Ok((Ticket(step.state.height), step.submit(call)?))
        })
    }

    /// As [`Replica::advance`], but it leaves the backlog alone.
    pub fn advance(self, by: Duration) -> Result<(), Error> {
        self.0.step_at(Pace::SLICED, &[b"sliced advance", &by.as_nanos().to_le_bytes()], |step| {
            step.short_round(later(step.state.time, by)?)
        })
    }

    /// Runs some of the [messages that earlier steps had no time for](Snapshot::has_backlog).
    pub fn run_backlog(self) -> Result<(), Error> {
        self.0.step_at(Pace::SLICED, &[b"backlog"], |step| step.run_backlog(BACKLOG_STEP))
    }

    /// Commits a canister's long message, and goes on with those that waited for it.
    ///
    /// With its rehearsal, this takes a short time. Without, it executes the message, but for the
    /// executions that `exhausted` marks: those trap at once. So a replica that is given
    /// [`Rehearsal::exhausted`] by another one need not run an endless loop again. Empty marks none.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfRange`] if the canister has no long message.
    pub fn resume(
        self,
        canister: Principal,
        exhausted: &[bool],
        rehearsal: Option<&Rehearsal>,
    ) -> Result<(), Error> {
        let marks: Vec<u8> = exhausted.iter().copied().map(u8::from).collect();
        self.0.step_at(Pace::SLICED, &[b"resume", canister.as_slice(), &marks], |step| {
            step.resume(canister, exhausted, rehearsal)?;
            step.run_backlog(SLICED_STEP)
        })
    }

    /// Gets an instance ready for each large heap, so that no step has to copy one. It is no step
    /// itself. Call it after a restore, and then every second or so on a thread of its own.
    pub fn warm_up(self) -> Result<(), Error> {
        let (pool, state) = (&self.0.shared.runtime.pool, self.0.shared.state.load_full());
        // A heap that is no longer large gives its instance up.
        let reserved = pool.reserved_ids().into_iter().filter_map(|id| state.get(id));
        let mut free = reserved
            .chain(state.with(Label::LargeHeap))
            .filter(|it| !state.holds.contains_key(&it.id));
        free.try_for_each(|canister| pool.renew_reserved(canister))
    }
}

impl Snapshot {
    /// The messages that [sliced steps](Sliced) have left to be resumed, by their canisters' ids.
    pub fn long_messages(&self) -> impl ExactSizeIterator<Item = LongMessage> {
        self.state.holds.iter().map(|(canister, hold)| LongMessage {
            canister: *canister,
            id: hold.held.serial,
            waiting_calls: hold.waiting_calls(),
        })
    }

    /// Whether earlier steps have left messages for [`Sliced::run_backlog`] or [`Replica::advance`].
    pub fn has_backlog(&self) -> bool {
        !self.state.backlog.is_empty()
    }

    /// Whether a response of `raw_rand` waits for the next [round](Sliced::advance).
    pub fn awaits_round(&self) -> bool {
        !self.state.next_round.is_empty()
    }

    /// A hash of what the latest step did to the state, if it was sliced. Unlike [`Snapshot::hash`], it
    /// costs only what the step has written.
    pub fn effects(&self) -> [u8; 32] {
        self.state.effects
    }

    /// Runs a canister's long message to its end on this thread. The replica does not change.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfRange`] if the canister has no long message.
    pub fn rehearse(&self, canister: Principal) -> Result<Rehearsal, Error> {
        step::rehearse(&self.shared.runtime, &self.state, canister)
    }
}
