//! Makes blocks of the updates that wait, and an empty one when the time has to move.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::body::{Body, Update};
use super::{Concern, Node};
use crate::limits::{BLOCK_BYTES, BLOCK_CALLS, BLOCK_CALLS_PER_CANISTER};
use crate::log::LogError;

pub enum Proposal {
    Update(Waiting),
    /// It gets a block of its own.
    Alone(Body),
    Stop,
}

pub struct Waiting {
    pub update: Update,
    pub appended: oneshot::Sender<Result<u64, LogError>>,
    pub _held: Box<dyn Send>,
}

pub fn run(node: &Node, proposals: &Receiver<Proposal>) {
    // Replicas on one log wait for different times, so that mostly one of them makes the block.
    let tick = match node.log.is_shared() {
        true => node.settings.tick.mul_f64(1.0 + (node.id % 256) as f64 / 1024.0),
        false => node.settings.tick,
    };
    let (mut tried_at, mut waiting) = (Instant::now(), VecDeque::new());
    loop {
        let until_tick = || tick.saturating_sub(tried_at.max(*node.moved_at.lock()).elapsed());
        let patience = if waiting.is_empty() { until_tick() } else { Duration::ZERO };
        for proposal in proposals.recv_timeout(patience).into_iter().chain(proposals.try_iter()) {
            match proposal {
                Proposal::Update(update) => waiting.push_back(update),
                Proposal::Alone(body) => _ = append(node, &body),
                Proposal::Stop => return,
            }
        }
        let (updates, senders): (Vec<_>, Vec<_>) = (take_turns(node, &mut waiting).into_iter())
            .map(|it| (it.update, (it.appended, it._held)))
            .unzip();
        if updates.is_empty() && !until_tick().is_zero() {
            continue;
        }
        let appended = append(node, &Body::Updates(updates));
        senders.into_iter().for_each(|(sender, _)| _ = sender.send(appended.clone()));
        tried_at = Instant::now();
        // Meanwhile updates wait, unacknowledged and in a bounded queue. So the log cannot run away
        // from the state.
        let is_applied = || appended.as_ref().ok().is_none_or(|height| node.height() >= *height);
        while !is_applied() && node.wait(Duration::from_secs(1), is_applied) {}
    }
}

/// The updates of the next block, oldest first. Nothing can cut a block short once it is in the log,
/// so each canister gets only a few, and one that has been slow gets one.
fn take_turns(node: &Node, waiting: &mut VecDeque<Waiting>) -> Vec<Waiting> {
    let (mut block, mut bytes, mut turns) = (Vec::new(), 0, HashMap::new());
    for next in std::mem::take(waiting).into_iter().filter(|it| !it.appended.is_closed()) {
        let canister = next.update.canister.0;
        let share = || if node.slow_canisters.has(canister) { 1 } else { BLOCK_CALLS_PER_CANISTER };
        let turns = turns.entry(canister).or_insert_with(share);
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
    let applied = node.height();
    let result = node.log.append(&body.to_bytes()).and_then(|height| match height > applied {
        true => Ok(height),
        false => Err(LogError::Damaged(format!(
            "the log has lost blocks: it gave out height {height} again, after height {applied}"
        ))),
    });
    match &result {
        Ok(height) => {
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
