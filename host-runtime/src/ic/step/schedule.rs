//! Which message runs next, and for how long.
//!
//! A step runs the messages that it causes, in order. What its budget leaves over goes to the
//! state's backlog, which gets a budget of its own in each round. So canisters that call each other
//! for ever slow no update down.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use candid::Principal;
use replica_cache::Time;

use super::{Pace, Step, admission};
use crate::ic::state::{Label, Message, Origin, Request, State, Task};
use crate::limits::{ROUND, SETTLE, SLICED_STEP, Work};
use crate::message::{Call, Error, ErrorCode, Reject, Response, Ticket, check_argument};
use crate::protocol::Feature;
use crate::text::quoted;

/// A call that waits for a timer may draw from `raw_rand` again and again, to let rounds pass.
const ROUNDS_PER_CALL: u32 = 1_000;

/// Whose work a message is. What it sends belongs to the same.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Owner {
    #[default]
    Step,
    Backlog,
}

#[derive(Default)]
pub struct Queue {
    messages: VecDeque<(Message, Owner)>,
    current: Owner,
    done: Work,
    /// How many more rounds the embedder's call may yield to timers and heartbeats.
    rounds_left: u32,
    /// The size of these messages, and of those that wait in the state.
    pub bytes: u64,
}

impl Queue {
    pub fn new(state: &State) -> Self {
        Self { bytes: state.messages().map(Message::bytes).sum(), ..Self::default() }
    }

    pub fn messages(&self) -> impl Iterator<Item = &Message> {
        self.messages.iter().map(|(message, _)| message)
    }

    fn push_first_message(&mut self, message: Message) {
        self.bytes += message.bytes();
        self.messages.push_back((message, Owner::Step));
    }

    pub fn charge(&mut self, instructions: u64) {
        self.done.instructions = self.done.instructions.saturating_add(instructions);
    }

    /// Starts counting anew, and returns the instructions that were used.
    pub fn renew_budget(&mut self) -> u64 {
        std::mem::take(&mut self.done).instructions
    }

    fn is_within(&self, budget: Work) -> bool {
        self.done.messages < budget.messages && self.done.instructions < budget.instructions
    }
}

/// Requests from one canister to another arrive in the order that they were sent.
fn has_to_follow<'a>(message: &Message, older: impl IntoIterator<Item = &'a Message>) -> bool {
    let Message::Request(request) = message else { return false };
    let pair = |it: &Request| (it.caller, it.callee);
    older.into_iter().any(|it| matches!(it, Message::Request(it) if pair(it) == pair(request)))
}

impl Step<'_> {
    pub(super) fn send(&mut self, message: Message) {
        self.queue.bytes += message.bytes();
        if self.queue.current == Owner::Backlog {
            return self.defer(message);
        }
        if has_to_follow(&message, &*self.state.backlog) {
            Arc::make_mut(&mut self.state.backlog).retain(|older| {
                let goes_first = has_to_follow(&message, [older]);
                self.queue.messages.extend(goes_first.then(|| (older.clone(), Owner::Backlog)));
                !goes_first
            });
        }
        self.queue.messages.push_back((message, Owner::Step));
    }

    fn defer(&mut self, message: Message) {
        if has_to_follow(&message, self.queue.messages()) {
            self.queue.messages.push_back((message, Owner::Backlog));
        } else {
            Arc::make_mut(&mut self.state.backlog).push_back(message);
        }
    }

    pub(super) fn respond(&mut self, origin: Origin, response: Response, refund: u128) {
        match response.reply() {
            Ok(reply) => self.note_effect((0, reply)),
            Err(reject) => self.note_effect(reject.code().number()),
        }
        match origin {
            Origin::Ingress(height) => {
                if self.runtime.listeners.response.is_some() {
                    self.responses.push((Ticket(height), response.clone()));
                }
                if height == self.state.height {
                    self.answer = Some(response);
                }
            }
            Origin::Canister { id, callback } => {
                let response = Arc::new(response);
                self.send(Message::Response { to: id, callback, response, refund });
            }
        }
    }

    /// As on the IC, all that can run now goes before the response.
    pub(super) fn respond_in_next_round(&mut self, request: &Request, response: Response) {
        let is_put_off = matches!(self.pace, Pace::Whole) && self.queue.current == Owner::Backlog;
        match request.origin {
            Origin::Canister { id, callback } if self.has(Feature::RandomRounds) && !is_put_off => {
                let (response, refund) = (Arc::new(response), request.cycles);
                let message = Message::Response { to: id, callback, response, refund };
                self.queue.bytes += message.bytes();
                Arc::make_mut(&mut self.state.next_round).push_back(message);
            }
            origin => self.respond(origin, response, request.cycles),
        }
    }

    fn release_next_round(&mut self) {
        if !self.state.next_round.is_empty() {
            let messages = Arc::unwrap_or_clone(std::mem::take(&mut self.state.next_round));
            self.queue.messages.extend(messages.into_iter().map(|it| (it, Owner::Step)));
        }
    }

    /// A whole step completes all that it has caused, so the next round comes within it, at the same time.
    fn next_message(&mut self) -> Option<(Message, Owner)> {
        let is_idle = matches!(self.pace, Pace::Whole) && self.queue.messages.is_empty();
        if is_idle && !self.state.next_round.is_empty() {
            if self.answer.is_none() && self.queue.rounds_left > 0 {
                self.queue.rounds_left -= 1;
                self.queue_due_tasks();
            }
            self.release_next_round();
        }
        self.queue.messages.pop_front()
    }

    pub(super) fn deliver(&mut self, message: Message, owner: Owner) -> Result<(), Error> {
        self.queue.current = owner;
        self.queue.done.messages += 1;
        self.queue.bytes -= message.bytes();
        match self.pace {
            Pace::Sliced { .. } => self.handle_in_slice(message),
            Pace::Whole | Pace::Held(_) => self.handle(message),
        }
    }

    pub(super) fn handle(&mut self, message: Message) -> Result<(), Error> {
        match message {
            Message::Request(request) => self.handle_request(request),
            Message::Response { to, callback, response, refund } => {
                self.handle_response(to, callback, Arc::unwrap_or_clone(response), refund)
            }
            Message::Task(id, task) => self.handle_task(id, task),
        }
    }

    /// Runs the step's own messages. Returns whether they all fit the budget.
    pub(super) fn run_queue(&mut self, budget: Work) -> Result<bool, Error> {
        while self.queue.is_within(budget)
            && let Some((message, owner)) = self.next_message()
        {
            self.deliver(message, owner)?;
        }
        if matches!(self.pace, Pace::Whole) {
            self.release_next_round();
        }
        if self.queue.messages.is_empty() {
            return Ok(true);
        }
        let left_over = self.queue.messages.drain(..).map(|(message, _)| message);
        Arc::make_mut(&mut self.state.backlog).extend(left_over);
        Ok(false)
    }

    pub fn run_backlog(&mut self, budget: Work) -> Result<(), Error> {
        while self.queue.is_within(budget)
            && self.answer.is_none()
            && !self.state.backlog.is_empty()
        {
            let oldest =
                Arc::make_mut(&mut self.state.backlog).pop_front().expect("it is not empty");
            self.deliver(oldest, Owner::Backlog)?;
        }
        Ok(())
    }

    pub(super) fn ingress(&self) -> Origin {
        Origin::Ingress(self.state.height)
    }

    pub fn update(&mut self, call: &Call<'_>) -> Result<Response, Error> {
        match admission::inspect(self.runtime, &self.state, call)? {
            Some(reject) => self.respond(self.ingress(), reject.into(), 0),
            None => {
                let request = Request::ingress(call, self.ingress());
                self.queue.push_first_message(Message::Request(request));
            }
        }
        self.settle(|| format!("the update {} of canister {}", quoted(&call.method), call.canister))
    }

    /// A sliced update. Returns its response, if this step brings that.
    pub fn submit(&mut self, call: &Call<'_>) -> Result<Option<Response>, Error> {
        let request = Request::ingress(call, self.ingress());
        match check_argument(&call.arg) {
            Ok(()) => self.queue.push_first_message(Message::Request(request)),
            Err(reject) => self.respond(request.origin, reject.into(), 0),
        }
        self.run_queue(SLICED_STEP)?;
        Ok(self.answer.take())
    }

    /// A step that is not sliced may change any canister, so it begins with this.
    pub fn resume_all(&mut self) -> Result<(), Error> {
        if self.state.holds.is_empty() {
            return Ok(());
        }
        self.state.holds.clone().keys().try_for_each(|id| self.resume(*id, &[], None))?;
        self.run_backlog(ROUND)?;
        self.queue.renew_budget();
        self.queue.current = Owner::Step;
        Ok(())
    }

    /// Runs until the embedder's call is answered, and all that it caused is complete.
    pub(super) fn settle(&mut self, describe: impl FnOnce() -> String) -> Result<Response, Error> {
        self.queue.rounds_left = ROUNDS_PER_CALL;
        let is_complete = self.run_queue(SETTLE)?;
        self.queue.rounds_left = 0;
        // The answer may wait for older work, as a stop waits for open calls.
        self.run_backlog(SETTLE)?;
        self.answer.take().filter(|_| is_complete).ok_or_else(|| {
            let cause = match self.queue.is_within(SETTLE) {
                true => "it waits for something that only a later step can bring".to_owned(),
                false => format!(
                    "the limit is {} messages or {} instructions",
                    SETTLE.messages, SETTLE.instructions
                ),
            };
            Error::Unsettled(format!("{} did not settle: {cause}", describe()))
        })
    }

    /// Moves the time, and runs a round. If nothing is due, no version changes.
    pub fn round(&mut self, now: Time) -> Result<(), Error> {
        self.begin_round(now);
        self.run_queue(ROUND)?;
        self.queue.renew_budget();
        self.run_backlog(ROUND)
    }

    /// A sliced round, which leaves the backlog to a step of its own.
    pub fn short_round(&mut self, now: Time) -> Result<(), Error> {
        self.begin_round(now);
        self.run_queue(SLICED_STEP).map(drop)
    }

    fn begin_round(&mut self, now: Time) {
        self.state.time = now;
        self.expire_calls();
        self.expire_stop_requests();
        self.forget_old_backoffs();
        self.queue_due_tasks();
        self.release_next_round();
    }

    fn queue_due_tasks(&mut self) {
        let waiting: HashSet<_> = (self.state.messages())
            .filter_map(|message| match message {
                Message::Task(id, task) => Some((*id, *task)),
                _ => None,
            })
            .collect();
        let index = self.state.index();
        let beats = index.with(Label::Heartbeat).map(|id| (id, Task::Heartbeat));
        let rings = index.with_due_timer(self.state.time).map(|id| (id, Task::Timer));
        let mut due: Vec<_> = beats.chain(rings).collect();
        // The sort is stable, so a canister's heartbeat comes before its timer.
        due.sort_by_key(|(id, _)| *id);
        for (id, task) in due {
            if !waiting.contains(&(id, task)) && !self.is_backing_off(id) {
                self.queue.push_first_message(Message::Task(id, task));
            }
        }
    }

    /// Schedules the hook for low memory, once each time that the memory becomes low.
    pub(super) fn watch_memory(&mut self, id: Principal) {
        let Some(canister) = self.state.get(id) else { return };
        let is_prompt = self.has(Feature::PromptLowMemoryHook);
        // The hook waits for a stopped canister to start, but a stop does not make it due again.
        let counts = canister.running_code().is_ok()
            || canister.knows_memory_is_low && canister.code.is_some() && is_prompt;
        let is_low = counts && canister.is_low_on_memory();
        if is_low != canister.knows_memory_is_low {
            self.state.edit(id, |canister| canister.knows_memory_is_low = is_low);
            let task = Message::Task(id, Task::LowMemory);
            match (is_low, is_prompt) {
                (true, true) => self.send_next(task),
                (true, false) => self.send(task),
                (false, _) => {}
            }
        }
    }

    /// Sends a message that runs before any that are waiting.
    fn send_next(&mut self, message: Message) {
        self.queue.bytes += message.bytes();
        if self.queue.current == Owner::Backlog && self.queue.messages.is_empty() {
            Arc::make_mut(&mut self.state.backlog).push_front(message);
        } else {
            self.queue.messages.push_front((message, self.queue.current));
        }
    }

    /// Only the backlog can make a bounded wait run out, since a step takes no time. It comes
    /// first in a round, while the queue is empty.
    fn expire_calls(&mut self) {
        let now = self.state.time;
        let has_expired = |deadline: Option<Time>| deadline.is_some_and(|it| it < now);
        let mut expired = Vec::new();
        for canister in self.state.with(Label::Waiting) {
            let late =
                canister.callbacks.iter().filter(|(_, callback)| has_expired(callback.deadline));
            expired.extend(late.map(|(serial, _)| (canister.id, *serial)));
        }
        if expired.is_empty() {
            return;
        }
        // As on the IC, cycles that travel with a dropped request are lost.
        Arc::make_mut(&mut self.state.backlog)
            .retain(|message| !matches!(message, Message::Request(request) if has_expired(request.deadline)));
        self.queue = Queue::new(&self.state);
        for (id, callback) in expired {
            self.state.edit(id, |canister| {
                canister.callbacks.get_mut(&callback).map(|it| it.deadline = None)
            });
            let reject = Reject::new(ErrorCode::DEADLINE_EXPIRED, "The call's deadline has passed");
            self.respond(Origin::Canister { id, callback }, reject.into(), 0);
        }
    }
}
