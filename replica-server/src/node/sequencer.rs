//! Makes blocks of the updates that wait, and an empty one when the time has to move or the backlog
//! has its turn.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use host_runtime::LongMessage;
use tokio::sync::oneshot;

use super::body::{Body, Header, Update};
use super::{Concern, Node};
use crate::limits::{BLOCK_BYTES, BLOCK_CALLS, BLOCK_CALLS_PER_CANISTER};
use crate::log::LogError;
use crate::secret;

/// How often updates that wait for a held canister are looked at again.
const LOOK_AGAIN: Duration = Duration::from_millis(10);
/// How long a response of `raw_rand` waits for its round, if no other block comes.
const ROUND_WAIT: Duration = Duration::from_millis(100);
/// A block that the log has refused counts as this much work on the backlog, which then pauses.
const AFTER_FAILURE: Duration = Duration::from_millis(250);

pub enum Proposal {
    Update(Waiting),
    /// It gets a block of its own.
    Alone(Body),
    /// There is a backlog now, or a call that waits for the next round.
    Wake,
    Stop,
}

pub struct Waiting {
    pub update: Update,
    pub appended: oneshot::Sender<Result<u64, LogError>>,
    pub _held: Box<dyn Send>,
}

pub fn run(node: &Node, proposals: &Receiver<Proposal>) {
    let tick = node.settings.tick.mul_f64(node.stagger());
    let (mut tried_at, mut waiting, mut was_idle) = (Instant::now(), VecDeque::new(), false);
    loop {
        let until_tick = || {
            let is_awaited = node.head.load().state.snapshot.awaits_round();
            let tick = if is_awaited { tick.min(ROUND_WAIT.mul_f64(node.stagger())) } else { tick };
            tick.saturating_sub(tried_at.max(*node.moved_at.lock()).elapsed())
        };
        let until_backlog = || match node.head.load().state.snapshot.has_backlog() {
            true => node.pacing.until_backlog(),
            false => Duration::MAX,
        };
        let until_updates = match (waiting.is_empty(), was_idle) {
            (true, _) => Duration::MAX,
            (false, true) => LOOK_AGAIN,
            (false, false) => Duration::ZERO,
        };
        let patience = until_updates.min(until_tick()).min(until_backlog());
        for proposal in proposals.recv_timeout(patience).into_iter().chain(proposals.try_iter()) {
            match proposal {
                Proposal::Update(update) => waiting.push_back(update),
                Proposal::Alone(body) => _ = append(node, &body),
                Proposal::Wake => {}
                Proposal::Stop => return,
            }
        }
        let turns =
            if until_backlog().is_zero() { Vec::new() } else { take_turns(node, &mut waiting) };
        was_idle = turns.is_empty() && !until_tick().min(until_backlog()).is_zero();
        if was_idle {
            continue;
        }
        let (updates, senders): (Vec<_>, Vec<_>) =
            turns.into_iter().map(|it| (it.update, (it.appended, it._held))).unzip();
        let appended = append(node, &Body::Updates(updates));
        senders.into_iter().for_each(|(sender, _)| _ = sender.send(appended.clone()));
        tried_at = Instant::now();
        if appended.is_err() {
            node.pacing.note_backlog(AFTER_FAILURE, 1.0);
        }
        // Meanwhile updates wait, unacknowledged and in a bounded queue. So the log cannot run away
        // from the state.
        let is_applied = || appended.as_ref().ok().is_none_or(|height| node.height() >= *height);
        while !is_applied() && node.wait(Duration::from_secs(1), is_applied) {}
    }
}

/// The updates of the next block, oldest first. Nothing can cut a block short once it is in the log,
/// so each canister gets only a few. Those that wait behind its long message count among them.
fn take_turns(node: &Node, waiting: &mut VecDeque<Waiting>) -> Vec<Waiting> {
    let held = |it: LongMessage| {
        let room = BLOCK_CALLS_PER_CANISTER.saturating_sub(it.waiting_calls);
        (it.canister, room)
    };
    let mut turns: HashMap<_, _> =
        node.head.load().state.snapshot.long_messages().map(held).collect();
    let (mut block, mut bytes) = (Vec::new(), 0);
    for next in std::mem::take(waiting).into_iter().filter(|it| !it.appended.is_closed()) {
        let canister = next.update.canister.0;
        let turns = turns.entry(canister).or_insert_with(|| node.pacing.share(canister));
        if *turns == 0 || block.len() == BLOCK_CALLS || bytes >= BLOCK_BYTES {
            waiting.push_back(next);
            continue;
        }
        *turns -= 1;
        bytes += next.update.method.len() + next.update.arg.len();
        block.push(next);
    }
    block
}

pub fn append(node: &Node, body: &Body) -> Result<u64, LogError> {
    if let Some(cause) = node.health.get(Concern::Halted) {
        return Err(LogError::Damaged(cause));
    }
    let receipt = node.head.load().state.receipt();
    let entropy = secret::random().map_err(|cause| LogError::Unavailable(cause.to_string()))?;
    let (bytes, applied) = (body.to_bytes(Header { entropy, receipt }), receipt.height);
    let result = node.log.append(&bytes).and_then(|height| match height > applied {
        true => Ok(height),
        false => Err(LogError::Damaged(format!(
            "the log has lost blocks: it gave out height {height} again, after height {applied}"
        ))),
    });
    match &result {
        Ok(height) => {
            node.acknowledged.note_appended(*height);
            node.log_end.fetch_max(*height, Relaxed);
            node.health.set(Concern::Writing, None);
        }
        Err(LogError::Damaged(cause)) => {
            node.health.set(Concern::Halted, Some(format!("the replica has halted: {cause}")));
        }
        Err(error) => node.health.set(Concern::Writing, Some(error.to_string())),
    }
    result
}
