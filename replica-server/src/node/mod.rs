//! The replica behind the HTTP interface, and the threads that keep it going:
//!
//! - the [`sequencer`] appends blocks to the log;
//! - the [`follower`] applies them, and publishes each new [`Head`];
//! - the [`keeper`] stores checkpoints and the cache, and trims the log;
//! - the [`monitor`] sees how far behind the follower is, and what the log still lacks;
//! - [`rehearsals`] run long messages beside the blocks;
//! - the [`warmer`] keeps large heaps ready.

mod ballots;
mod body;
mod calls;
mod checkpoint;
mod follower;
mod health;
mod keeper;
mod machine;
mod monitor;
mod observer;
mod pacing;
mod recording;
mod recovery;
mod rehearsals;
mod replay;
mod rules;
mod sequencer;
mod state;
mod threads;
mod warmer;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use host_runtime::Distrust;
use parking_lot::{Condvar, Mutex};
use tokio::sync::{oneshot, watch};

use self::body::{Body, LoggedDistrust, ReplicaId};
pub use self::body::{Id, RequestId, Update};
pub use self::calls::{Remembered, Status};
pub use self::health::{Concern, Health};
use self::pacing::Pacing;
use self::recording::Tap;
use self::sequencer::{Proposal, Waiting};
pub use self::state::NodeState;
pub use self::threads::Threads;
use crate::acknowledged::Acknowledged;
use crate::audit::AuditSchedule;
use crate::builder::Settings;
use crate::error::Error;
use crate::limits::STACK_BYTES;
use crate::log::{Log, LogError};
use crate::metrics::Metrics;

/// What requests are answered from. Hold it no longer than one request takes.
pub struct Head {
    pub state: NodeState,
    /// Takes the queries that were answered at this height.
    pub recording: Option<Tap>,
}

pub struct Node {
    pub settings: Settings,
    pub metrics: Arc<Metrics>,
    pub health: Health,
    pub head: ArcSwap<Head>,
    /// The head's height, for tasks that wait for it.
    pub heights: watch::Sender<u64>,
    /// The last height that the log is known to have.
    pub log_end: AtomicU64,
    pub audits: AuditSchedule,
    id: ReplicaId,
    acknowledged: Acknowledged,
    /// The declarations that this replica has switched off, until the log has them.
    unlogged_distrusts: Mutex<Vec<Distrust>>,
    /// Why the recording lacks some of the traffic.
    recording_flaw: Mutex<Option<String>>,
    log: Box<dyn Log>,
    proposals: mpsc::Sender<Proposal>,
    pacing: Pacing,
    inbox: keeper::Inbox,
    /// The height of the last checkpoint that this process has restored or stored.
    sound_checkpoint: AtomicU64,
    /// When the head last moved.
    moved_at: Mutex<Instant>,
    /// Tells threads that the head has moved, or that they are to stop.
    changed: Condvar,
    is_stopping: AtomicBool,
}

impl Node {
    /// Resolves to the height of the update's block, once that is durable. `held` is dropped then.
    /// An update whose receiver is dropped before its turn never reaches the log.
    pub fn propose(
        &self,
        update: Update,
        held: impl Send + 'static,
    ) -> oneshot::Receiver<Result<u64, LogError>> {
        let (appended, receiver) = oneshot::channel();
        let waiting = Waiting { update, appended, _held: Box::new(held) };
        let _ = self.proposals.send(Proposal::Update(waiting));
        receiver
    }

    /// Takes tags or read sets that are switched off here, and has the log switch them off on all replicas
    /// and for good. `finder` is what found them wrong.
    pub fn spread_distrust(&self, distrust: Distrust, finder: &str) {
        let Distrust { canister, query, .. } = &distrust;
        let (what, advice) = match self.head.load().state.snapshot.is_for_tags(&distrust) {
            Some(true) => ("tags", "correct them, and set them again"),
            _ => {
                ("read sets", "an address, or the order of a new hash map, may show in its answers")
            }
        };
        tracing::error!(
            "{finder}: the {what} of query {query:?} of canister {canister} are now switched off; {advice}"
        );
        self.metrics.count_distrusted(*canister, query);
        self.propose_distrust(&distrust);
        self.unlogged_distrusts.lock().push(distrust);
    }

    fn propose_distrust(&self, distrust: &Distrust) {
        let _ = self.proposals.send(Proposal::Alone(Body::Distrust(LoggedDistrust::of(distrust))));
    }

    /// Asks for the checkpoint that follows the one at height `previous`.
    fn propose_checkpoint(&self, previous: u64) {
        let body = Body::Checkpoint { previous, proposer: self.id };
        let _ = self.proposals.send(Proposal::Alone(body));
    }

    pub fn height(&self) -> u64 {
        self.head.load().state.height
    }

    /// Replicas on one log stretch their waits by different factors, so that mostly one of them makes
    /// a block that is due.
    fn stagger(&self) -> f64 {
        if self.log.is_shared() { 1.0 + (self.id % 256) as f64 / 1024.0 } else { 1.0 }
    }

    fn publish(&self, head: Head) {
        let height = head.state.height;
        self.head.store(Arc::new(head));
        self.log_end.fetch_max(height, Relaxed);
        self.heights.send_replace(height);
        *self.moved_at.lock() = Instant::now();
        self.changed.notify_all();
    }

    fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    /// Waits until `is_done`, for at most `patience`. Returns false if the node is stopping.
    fn wait(&self, patience: Duration, is_done: impl Fn() -> bool) -> bool {
        let is_waiting = |_: &mut Instant| !is_done() && !self.is_stopping();
        self.changed.wait_while_for(&mut self.moved_at.lock(), is_waiting, patience);
        !self.is_stopping()
    }

    fn sleep(&self, time: Duration) -> bool {
        self.wait(time, || false)
    }
}

fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, Error> {
    let thread = thread::Builder::new().name(name.to_owned()).stack_size(STACK_BYTES);
    thread.spawn(run).map_err(|cause| Error::new(format!("cannot start a thread: {cause}")))
}
