//! Sees the steps of a block for the follower: it times them, records them, and retries a fault.

use std::time::{Duration, Instant};

use candid::Principal;
use host_runtime::{Rehearsal, Replica, Response};

use super::body::{Hash, Update};
use super::machine::Witness;
use super::recording::Tap;
use super::rehearsals::Rehearsals;
use super::{Concern, Node};

const RETRY: Duration = Duration::from_millis(200);

pub struct Observer<'a> {
    pub node: &'a Node,
    pub rehearsals: &'a mut Rehearsals,
    /// Grows by the time of each long message that a replay would have to run again.
    pub long_work: &'a mut Duration,
    pub recording: Option<Tap>,
    pub replica: &'a Replica,
    /// The block's, until the recording has it.
    pub entropy: Option<Hash>,
    pub step_began: Instant,
    /// After this, a fault is no longer retried.
    pub deadline: Option<Instant>,
}

impl Observer<'_> {
    fn step_time(&mut self) -> Duration {
        std::mem::replace(&mut self.step_began, Instant::now()).elapsed()
    }

    /// For the step that has just run. The entropy goes before the first that drew from it.
    fn tap(&mut self) -> Option<&Tap> {
        let tap = self.recording.as_ref()?;
        self.entropy
            .take_if(|_| self.replica.snapshot().awaits_round())
            .inspect(|it| tap.entropy(it));
        Some(tap)
    }
}

impl Witness for Observer<'_> {
    fn advanced(&mut self, by: Duration) {
        self.step_time();
        self.tap().inspect(|tap| tap.advance(by));
    }

    fn executed(&mut self, update: &Update, response: Option<&Response>) {
        self.node.pacing.note_update(update.canister.0, self.step_time());
        self.node.metrics.updates.inc();
        self.tap().inspect(|tap| tap.update(update, response));
    }

    fn resuming(&mut self, message: u64, exhausted: &[bool]) -> Option<Rehearsal> {
        // The block spares every replica the executions that ran out, but not those before them.
        let has_work = exhausted.first() != Some(&true);
        let (rehearsal, took) = self.rehearsals.take(message, has_work)?;
        *self.long_work += if has_work { took } else { Duration::ZERO };
        Some(rehearsal)
    }

    fn resumed(&mut self, canister: Principal) {
        self.tap().inspect(|tap| tap.resume(Some(canister)));
    }

    fn ran_backlog(&mut self) {
        self.node.pacing.note_backlog(self.step_time(), self.node.stagger());
        self.tap().inspect(|tap| tap.resume(None));
    }

    fn should_retry(&mut self, fault: &host_runtime::Error) -> bool {
        self.node.health.set(Concern::Execution, Some(format!("cannot apply a block: {fault}")));
        self.node.sleep(RETRY) && self.deadline.is_none_or(|deadline| Instant::now() < deadline)
    }
}
