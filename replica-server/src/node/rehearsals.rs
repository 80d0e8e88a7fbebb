//! Runs long messages beside the blocks, each on a thread of its own, and asks for the block that
//! commits each.
//!
//! Every replica of a log does this. The first block that names a message counts, and later ones
//! do nothing.

use std::collections::HashMap;
use std::sync::{Arc, Weak, mpsc};
use std::time::{Duration, Instant};

use host_runtime::{LongMessage, Rehearsal, Snapshot};

use super::body::{Body, Id};
use super::sequencer::Proposal;
use super::{Node, spawn};
use crate::limits::LONG_MESSAGES_AT_ONCE;

/// A proposal can be lost, and a fault of the host may pass.
const TRY_AGAIN: Duration = Duration::from_secs(2);

/// With the time that it took.
type Rehearsed = (Rehearsal, Duration);

#[derive(Default)]
pub struct Rehearsals {
    /// By the message's id.
    started: HashMap<u64, mpsc::Receiver<Rehearsed>>,
    /// Each thread holds a clone. One may run on after another replica has committed its message.
    threads: Arc<()>,
}

impl Rehearsals {
    /// Starts on the oldest messages that have no thread yet. `snapshot` must have been published.
    pub fn start_missing(&mut self, node: &Arc<Node>, snapshot: &Snapshot) {
        let mut missing: Vec<_> =
            snapshot.long_messages().filter(|it| !self.started.contains_key(&it.id)).collect();
        missing.sort_unstable_by_key(|message| message.id);
        let room = LONG_MESSAGES_AT_ONCE + 1 - Arc::strong_count(&self.threads);
        for message in missing.into_iter().take(room) {
            let (sender, receiver) = mpsc::channel();
            let (node, snapshot) = (Arc::downgrade(node), snapshot.clone());
            let counted = Arc::clone(&self.threads);
            let run = move || {
                let _counted = counted;
                lower_priority();
                rehearse(&node, snapshot, message, &sender);
            };
            match spawn("long message", run) {
                Ok(_) => drop(self.started.insert(message.id, receiver)),
                Err(error) => return tracing::error!("{error}"),
            }
        }
    }

    /// The rehearsal of a message that is being committed. If it has begun and `is_needed`, this waits
    /// for its end.
    pub fn take(&mut self, message: u64, is_needed: bool) -> Option<Rehearsed> {
        let receiver = self.started.remove(&message)?;
        if is_needed { receiver.recv().ok() } else { receiver.try_recv().ok() }
    }

    /// They are of no use to a state that was restored since.
    pub fn forget(&mut self) {
        self.started.clear();
    }
}

/// Only on Linux does a thread have a priority of its own.
pub fn lower_priority() {
    #[cfg(target_os = "linux")]
    if !host_runtime::acts_as_macos() {
        let _ = rustix::process::nice(10);
    }
}

/// It holds the node only between executions, so that a server can stop without waiting for one.
fn rehearse(
    node: &Weak<Node>,
    snapshot: Snapshot,
    message: LongMessage,
    done: &mpsc::Sender<Rehearsed>,
) {
    let LongMessage { canister, id, .. } = message;
    let is_open_after = |patience| {
        node.upgrade().is_some_and(|node| {
            let is_over = || node.head.load().state.snapshot.long_messages().all(|it| it.id != id);
            node.wait(patience, is_over) && !is_over()
        })
    };
    let began = Instant::now();
    let rehearsal = loop {
        match snapshot.rehearse(canister) {
            Ok(rehearsal) => break rehearsal,
            Err(fault) => tracing::error!("cannot run a message of canister {canister}: {fault}"),
        }
        if !is_open_after(TRY_AGAIN) {
            return;
        }
    };
    drop(snapshot);
    let (exhausted, took) = (rehearsal.exhausted(), began.elapsed());
    let _ = done.send((rehearsal, took));

    // A replica that has not finished by the time of the block has to wait for its own rehearsal.
    let is_shared = node.upgrade().is_some_and(|node| node.log.is_shared());
    let mut patience =
        if is_shared && exhausted.first() != Some(&true) { took / 4 } else { Duration::ZERO };
    while is_open_after(patience) {
        let body =
            Body::Resume { canister: Id(canister), message: id, exhausted: exhausted.clone() };
        node.upgrade().inspect(|node| _ = node.proposals.send(Proposal::Alone(body)));
        patience = TRY_AGAIN;
    }
}
