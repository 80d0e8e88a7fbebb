//! Applies the log's blocks in order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use host_runtime::{Protocol, Snapshot};

use super::ballots::Ballots;
use super::body::{Body, Contents, LoggedRules, Unreadable};
use super::machine::Machine;
use super::observer::Observer;
use super::recording::Recorder;
use super::rehearsals::Rehearsals;
use super::replay::{self, Fate, Receipts};
use super::sequencer::Proposal;
use super::{Concern, Head, Node, NodeState, recovery, rules};
use crate::error::Error;
use crate::limits;
use crate::log::{Block, LogError};

const RETRY: Duration = Duration::from_millis(200);
/// At the start, a fault that lasts this long is reported instead.
const START_PATIENCE: Duration = Duration::from_secs(30);
/// After a tie, the replicas vote again this many blocks later.
const RECOUNT_BLOCKS: u64 = 10;
/// A request for a checkpoint can be lost.
const ASK_AGAIN: Duration = Duration::from_secs(2);
/// Further behind the log than this many blocks, a replica leaves long messages to the others.
const NEAR_THE_END: u64 = 16;
/// A block that takes this long may have taken much memory.
const HEAVY_BLOCK: Duration = Duration::from_millis(50);

pub struct Follower {
    node: Arc<Node>,
    machine: Machine,
    /// Blocks that have been read and not applied. Only a start looks ahead.
    ahead: VecDeque<(Block, Contents)>,
    receipts: Receipts,
    ballots: Ballots,
    /// A state that is to be stored once another replica has agreed with it.
    unconfirmed: Option<NodeState>,
    recorder: Option<Recorder>,
    rehearsals: Rehearsals,
    /// What a restart would have to go through.
    bytes_since_checkpoint: usize,
    work_since_checkpoint: Duration,
    long_work_since_checkpoint: Duration,
    asked_at: Option<Instant>,
    /// Set while the replica starts.
    give_up_after: Option<Duration>,
}

impl Follower {
    pub fn new(node: Arc<Node>, machine: Machine) -> Self {
        let mut follower = Self {
            ahead: VecDeque::new(),
            receipts: Receipts::new(&machine.state),
            ballots: Ballots::new(node.id),
            node,
            machine,
            unconfirmed: None,
            recorder: None,
            rehearsals: Rehearsals::default(),
            bytes_since_checkpoint: 0,
            long_work_since_checkpoint: Duration::ZERO,
            work_since_checkpoint: Duration::ZERO,
            asked_at: None,
            give_up_after: None,
        };
        follower.open_ballot();
        follower
    }

    /// Applies the blocks up to `end`.
    pub fn catch_up(&mut self, end: u64) -> Result<(), Error> {
        self.give_up_after = Some(START_PATIENCE);
        let (began, from) = (Instant::now(), self.machine.state.height);
        let mut moved_at = began;
        replay::check_against_folder(&self.node, &self.machine.state)?;
        while self.machine.state.height < end {
            if self.step()? {
                moved_at = Instant::now();
            } else if moved_at.elapsed() > START_PATIENCE {
                let cause = self.node.health.get(Concern::Reading);
                let height = self.machine.state.height + 1;
                return Err(Error::new(cause.unwrap_or(format!("block {height} does not arrive"))));
            }
        }
        // One wrong replica must not keep the others from starting, so any receipt that agrees will do.
        self.receipts.check()?;
        if end > from + 1 {
            tracing::info!("applied {} blocks in {:.2?}", end - from, began.elapsed());
        }
        self.give_up_after = None;
        Ok(())
    }

    pub fn record(&mut self, mut recorder: Recorder) {
        let recording = recorder.next_height();
        self.node.publish(Head { state: self.machine.state.clone(), recording });
        self.recorder = Some(recorder);
        // It stands until the writer has finished.
        *self.node.recording_flaw.lock() = Some("the recording is not finished".to_owned());
    }

    pub fn run(mut self) {
        let node = Arc::clone(&self.node);
        // Nobody else will apply the last blocks of a log of our own.
        let has_own_blocks = || !node.log.is_shared() && node.height() < node.log_end.load(Relaxed);
        while !node.is_stopping() || has_own_blocks() {
            if node.height() + NEAR_THE_END >= node.log_end.load(Relaxed) && !node.is_stopping() {
                self.rehearsals.start_missing(&node, &self.machine.state.snapshot);
            }
            match self.step() {
                Ok(has_moved) if has_moved || !node.is_stopping() => {}
                Ok(_) => break,
                Err(error) => {
                    node.health
                        .set(Concern::Halted, Some(format!("the replica has halted: {error}")));
                    break;
                }
            }
        }
        if let Some(recorder) = self.recorder {
            node.publish(Head { state: self.machine.state, recording: None });
            *node.recording_flaw.lock() = recorder.finish().err();
        }
    }

    /// Returns whether it has got any further.
    fn step(&mut self) -> Result<bool, Error> {
        let height = self.machine.state.height + 1;
        let unread = height + self.ahead.len() as u64;
        let may_look_further = self.is_starting()
            && unread <= self.node.log_end.load(Relaxed)
            && self.ahead.len() < replay::WINDOW;
        match replay::fate(height, self.ahead.iter().skip(1)) {
            Fate::Open(_) if may_look_further => self.read(unread),
            Fate::Open(rescue) | Fate::Acknowledged(rescue) => match self.ahead.pop_front() {
                Some((block, contents)) => self.apply(&block, contents, rescue).map(|()| true),
                None => self.read(unread),
            },
        }
    }

    fn read(&mut self, height: u64) -> Result<bool, Error> {
        let read = match self.node.log.read(height) {
            Err(LogError::Trimmed(height)) => self.start_again(height).map(|()| None),
            Err(LogError::Damaged(cause)) => return Err(Error::new(cause)),
            read => read.map_err(Error::from),
        };
        self.node.health.set(Concern::Reading, read.as_ref().err().map(Error::to_string));
        let Ok(block) = read else {
            self.node.sleep(RETRY);
            return Ok(false);
        };
        let Some(block) = block else { return Ok(false) };
        let contents = match Contents::from_bytes(&block.body) {
            Ok(contents) => contents,
            // Every replica does the same, and halting would let one stray message stop them all.
            Err(Unreadable::Foreign) => {
                tracing::warn!("block {height} is from no replica, and only moves the time");
                let before = self.ahead.back().map(|(_, contents)| contents.protocol);
                Contents::foreign(before.unwrap_or(self.machine.state.snapshot.rules().protocol))
            }
            Err(Unreadable::Version(version)) => {
                let cause =
                    format!("block {height} has version {version}, and needs a newer release");
                return Err(Error::new(cause));
            }
        };
        self.ahead.push_back((block, contents));
        Ok(true)
    }

    fn start_again(&mut self, missing: u64) -> Result<(), Error> {
        tracing::warn!("block {missing} has been trimmed, so the latest checkpoint is restored");
        let machine = recovery::restore(&*self.node.log, &self.node.settings)?;
        if machine.state.height < missing {
            return Err(Error::new(format!(
                "block {missing} is gone, and no checkpoint covers it"
            )));
        }
        (self.receipts, self.machine) = (Receipts::new(&machine.state), machine);
        self.end_recording("the replica has fallen behind the log");
        self.ahead.clear();
        self.rehearsals.forget();
        self.open_ballot();
        self.node.publish(Head { state: self.machine.state.clone(), recording: None });
        Ok(())
    }

    fn end_recording(&mut self, cause: &str) {
        self.recorder.iter_mut().for_each(|recorder| recorder.cut_short(cause));
    }

    /// Checks what a block says of earlier ones.
    fn check_claims(&mut self, height: u64, contents: &Contents) -> Result<(), Error> {
        match (contents.header, &contents.body) {
            (Some(header), _) => self.receipts.compare(header.receipt),
            (None, Body::Updates(_)) => self.receipts.settled = height - 1,
            (None, _) => {}
        }
        if !self.node.log.is_shared() {
            self.receipts.check()?;
        }
        match contents.body {
            Body::Start { since: Some(since), .. }
                if since > self.receipts.settled && height < since + replay::WINDOW as u64 =>
            {
                Err(Error::new(format!(
                    "block {height} has changed the limits of block {since}, which this replica has \
                     applied already; start it again"
                )))
            }
            _ => Ok(()),
        }
    }

    /// Notes in the folder how far this replica is, unless an earlier process got further.
    fn note_progress(&self, is_in_next_block: bool, is_heavy: bool) {
        let (acknowledged, state) = (&self.node.acknowledged, &self.machine.state);
        // With no earlier note, clients may have seen any block that is replayed. So none may seem
        // unfinished, which would let a rescue change it.
        let is_known = acknowledged.earlier.height > 0 || !self.is_starting();
        if is_known
            && state.height >= acknowledged.earlier.height
            && let Err(cause) =
                acknowledged.note_progress(state.progress(is_in_next_block), is_heavy)
        {
            tracing::debug!("cannot write {}: {cause}", acknowledged.path.display());
        }
    }

    fn apply(
        &mut self,
        block: &Block,
        contents: Contents,
        rescue: Option<LoggedRules>,
    ) -> Result<(), Error> {
        self.check_claims(block.height, &contents)?;
        if rescue.is_some() {
            self.receipts.settled = self.receipts.settled.max(block.height);
        }
        if matches!(contents.body, Body::Start { rules: Some(_), .. }) {
            self.end_recording("another replica has changed the limits");
            self.rehearsals.forget();
        }
        self.note_progress(true, false);
        let (began, replica) = (Instant::now(), Arc::clone(&self.machine.state.replica));
        let is_busy = |it: &Snapshot| (it.has_backlog(), it.awaits_round());
        let (old_rules, was_busy) = (replica.rules(), is_busy(&self.machine.state.snapshot));
        let mut observer = Observer {
            node: &self.node,
            rehearsals: &mut self.rehearsals,
            long_work: &mut self.long_work_since_checkpoint,
            recording: self.recorder.as_mut().and_then(Recorder::next_height),
            replica: &replica,
            entropy: contents.header.map(|header| header.entropy),
            step_began: began,
            deadline: self.give_up_after.map(|patience| began + patience),
        };
        self.machine
            .apply(block, &contents, rescue, &mut observer)
            .map_err(|fault| Error::new(format!("cannot apply block {}: {fault}", block.height)))?;
        let recording = observer.recording;
        if self.is_starting() {
            replay::check_against_folder(&self.node, &self.machine.state)?;
        }
        self.receipts.push(self.machine.state.receipt());
        self.note_progress(false, began.elapsed() > HEAVY_BLOCK);
        if LoggedRules::of(replica.rules()) != LoggedRules::of(old_rules) {
            let flags = rules::describe(replica.rules());
            tracing::info!("from block {} on, the log runs with {flags}", block.height);
        }
        self.node.health.set(Concern::Execution, None);
        self.node.publish(Head { state: self.machine.state.clone(), recording });
        self.node.metrics.block_seconds.observe(began.elapsed().as_secs_f64());
        self.bytes_since_checkpoint += block.body.len();
        self.work_since_checkpoint += began.elapsed();
        if is_busy(&self.machine.state.snapshot) != was_busy {
            let _ = self.node.proposals.send(Proposal::Wake);
        }

        match contents.body {
            Body::Checkpoint { proposer, .. }
                if self.machine.state.checkpoint_height == block.height =>
            {
                self.reach_checkpoint(proposer == self.node.id);
            }
            // An earlier release may have executed its blocks differently, so its votes do not count.
            Body::Vote { height, voter, hash } if contents.protocol == Protocol::LATEST => {
                self.ballots.count(height, voter, hash);
                self.node.health.set(Concern::Doubt, self.ballots.doubt().map(|it| it.describe()));
                if let Some(state) =
                    self.unconfirmed.take_if(|it| self.ballots.is_confirmed(it.height))
                {
                    self.node.inbox.put(state);
                    self.asked_at = None;
                }
            }
            _ => {}
        }
        self.ask_for_checkpoint();
        Ok(())
    }

    fn open_ballot(&mut self) -> Option<Body> {
        let state = &self.machine.state;
        self.node.log.is_shared().then(|| {
            let (height, hash) = (state.height, state.hash());
            self.ballots.open(height, hash);
            Body::Vote { height, voter: self.node.id, hash }
        })
    }

    fn reach_checkpoint(&mut self, is_proposer: bool) {
        (self.bytes_since_checkpoint, self.work_since_checkpoint) = (0, Duration::ZERO);
        self.long_work_since_checkpoint = Duration::ZERO;
        let needs_vote = is_proposer && self.ballots.has_peers();
        // A new checkpoint would displace this one while it waits for a vote.
        self.asked_at = needs_vote.then(Instant::now);
        // A replica that replays may have voted on this state before, under another id.
        let may_vote =
            !self.is_starting() && !self.ballots.doubt().is_some_and(|it| it.is_outvoted());
        if let Some(vote) = self.open_ballot().filter(|_| may_vote) {
            let _ = self.node.proposals.send(Proposal::Alone(vote));
        }
        let state = self.machine.state.clone();
        self.unconfirmed.take_if(|it| !self.ballots.is_open(it.height));
        if needs_vote {
            self.unconfirmed = Some(state);
        } else if is_proposer || !self.node.log.is_shared() {
            self.node.inbox.put(state);
        }
    }

    fn is_starting(&self) -> bool {
        self.give_up_after.is_some()
    }

    fn ask_for_checkpoint(&mut self) {
        let (node, state) = (&self.node, &self.machine.state);
        let blocks = state.height - state.checkpoint_height;
        let is_due = match self.ballots.doubt() {
            Some(doubt) => !doubt.is_outvoted() && blocks >= RECOUNT_BLOCKS,
            None => {
                blocks >= node.settings.checkpoint_blocks
                    || self.bytes_since_checkpoint >= limits::CHECKPOINT_BYTES
                    || self.work_since_checkpoint >= limits::CHECKPOINT_WORK
                    || self.long_work_since_checkpoint >= limits::CHECKPOINT_LONG_WORK
            }
        };
        let may_ask = self.asked_at.is_none_or(|asked| asked.elapsed() > ASK_AGAIN);
        if is_due && may_ask && !self.is_starting() && self.node.inbox.is_idle() {
            self.asked_at = Some(Instant::now());
            node.propose_checkpoint(state.checkpoint_height);
        }
    }
}
