//! Makes blocks of the updates that wait, and an empty one when the time has to move.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::body::{Body, Update};
use super::{Concern, Node};
use crate::limits::{BLOCK_BYTES, BLOCK_CALLS};
use crate::log::LogError;

pub enum Proposal {
    Update {
        update: Update,
        appended: oneshot::Sender<Result<u64, LogError>>,
        _held: Box<dyn Send>,
    },
    /// It gets a block of its own.
    Alone(Body),
    Stop,
}

pub fn run(node: &Node, proposals: &Receiver<Proposal>) {
    // Replicas on one log wait for different times, so that mostly one of them makes the block.
    let tick = match node.log.is_shared() {
        true => node.settings.tick.mul_f64(1.0 + (node.id % 256) as f64 / 1024.0),
        false => node.settings.tick,
    };
    let (mut tried_at, mut held_over) = (Instant::now(), None);
    let mut latest_heights = [0; 2];
    loop {
        // One block is appended while the one before it executes. Further updates wait, in a
        // bounded queue, so the log cannot run away from the state.
        while node.height() < latest_heights[0]
            && node.wait(Duration::from_secs(1), || node.height() >= latest_heights[0])
        {}
        let until_tick = || tick.saturating_sub(tried_at.max(*node.moved_at.lock()).elapsed());
        let appended = match held_over.take().or_else(|| proposals.recv_timeout(until_tick()).ok())
        {
            Some(Proposal::Stop) => return,
            Some(Proposal::Alone(body)) => append(node, &body),
            Some(first) => append_updates(node, first, proposals, &mut held_over),
            None if until_tick().is_zero() => append(node, &Body::TICK),
            None => continue,
        };
        tried_at = Instant::now();
        if let Ok(height) = appended {
            latest_heights = [latest_heights[1], height];
        }
    }
}

fn append_updates(
    node: &Node,
    first: Proposal,
    proposals: &Receiver<Proposal>,
    held_over: &mut Option<Proposal>,
) -> Result<u64, LogError> {
    let (mut updates, mut waiting, mut bytes) = (Vec::new(), Vec::new(), 0);
    for proposal in [first].into_iter().chain(proposals.try_iter()) {
        let Proposal::Update { update, appended, _held } = proposal else {
            *held_over = Some(proposal);
            break;
        };
        bytes += update.method.len() + update.arg.len();
        updates.push(update);
        waiting.push((appended, _held));
        if updates.len() == BLOCK_CALLS || bytes >= BLOCK_BYTES {
            break;
        }
    }
    let result = append(node, &Body::Updates(updates));
    waiting.into_iter().for_each(|(appended, _)| _ = appended.send(result.clone()));
    result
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
