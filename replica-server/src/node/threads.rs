//! Starts a node, and stops it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use super::body::Body;
use super::follower::Follower;
use super::keeper::{self, Inbox};
use super::sequencer::{self, Proposal};
use super::{Concern, Head, Health, Node, monitor, recovery};
use crate::builder::{Genesis, Settings};
use crate::limits::SHUTDOWN_WAIT;
use crate::log::Log;
use crate::record::Recorder;
use crate::{Error, secret};

pub struct Threads {
    pub node: Arc<Node>,
    sequencer: JoinHandle<()>,
    follower: JoinHandle<()>,
    keeper: JoinHandle<()>,
    monitor: JoinHandle<()>,
}

impl Threads {
    /// Returns once the node has applied every block that the log had.
    pub fn start(
        log: Box<dyn Log>,
        settings: Settings,
        genesis: Option<Genesis>,
    ) -> Result<Self, Error> {
        recovery::begin(&*log, &settings, genesis)?;
        let machine = recovery::restore(&*log, &settings)?;
        let (proposals, proposed) = mpsc::channel();
        let [a, b, c, d, e, f, g, h, ..] = secret::random()?;
        let node = Arc::new(Node {
            settings,
            metrics: Arc::default(),
            health: Health::default(),
            head: ArcSwap::from_pointee(Head { state: machine.state.clone(), recording: None }),
            heights: watch::Sender::new(machine.state.height),
            log_end: log.end()?.into(),
            id: u64::from_le_bytes([a, b, c, d, e, f, g, h]),
            log,
            proposals,
            moved_at: Mutex::new(Instant::now()),
            changed: Condvar::new(),
            is_stopping: false.into(),
        });

        let inbox = Arc::new(Inbox::default());
        let mut follower = Follower::new(Arc::clone(&node), machine, Arc::clone(&inbox));
        follower.catch_up(node.log_end.load(Relaxed))?;
        // Clients want a recent time. If the log takes no block, queries are answered all the same.
        if let Ok(height) = sequencer::append(&node, &Body::TICK) {
            follower.catch_up(height)?;
        }
        if let Some((path, bytes)) = &node.settings.record {
            follower.record(Recorder::start(path, *bytes, &node.head.load().state)?);
        }

        Ok(Self {
            sequencer: spawn(&node, "sequencer", move |node| sequencer::run(node, &proposed))?,
            follower: spawn(&node, "follower", |_| follower.run())?,
            keeper: spawn(&node, "keeper", move |node| keeper::run(node, &inbox))?,
            monitor: spawn(&node, "monitor", monitor::run)?,
            node,
        })
    }

    /// Appends and applies what waits, and leaves a checkpoint, so that a restart replays nothing.
    pub fn stop(self) -> Result<(), Error> {
        let node = &*self.node;
        let deadline = Instant::now() + SHUTDOWN_WAIT;
        let _ = node.proposals.send(Proposal::Stop);
        let has_appended = finish(self.sequencer, deadline);
        node.is_stopping.store(true, Relaxed);
        drop(node.moved_at.lock());
        node.changed.notify_all();

        let has_applied = finish(self.follower, deadline);
        finish(self.monitor, deadline);
        // A checkpoint that is being written takes as long as it takes.
        let _ = self.keeper.join();
        keeper::save_cache(node);
        if let Some(cause) = node.health.get(Concern::Halted) {
            return Err(Error::new(cause));
        }
        if node.log.is_shared() {
            return Ok(());
        }
        if !(has_appended && has_applied) {
            tracing::warn!("a block is still executing, so the next start will apply it again");
        }
        keeper::store(node, &node.head.load().state).map_err(|error| {
            Error::new(format!("{error}; nothing is lost, and the next start replays the log"))
        })
    }
}

fn spawn(
    node: &Arc<Node>,
    name: &'static str,
    run: impl FnOnce(&Node) + Send + 'static,
) -> Result<JoinHandle<()>, Error> {
    let node = Arc::clone(node);
    let guarded = move || {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run(&node))).is_err() {
            let cause = format!("the replica has halted: its {name} has panicked");
            node.health.set(Concern::Halted, Some(cause));
        }
    };
    let thread = thread::Builder::new().name(name.to_owned()).stack_size(crate::STACK_BYTES);
    thread.spawn(guarded).map_err(|cause| Error::new(format!("cannot start a thread: {cause}")))
}

/// Returns whether the thread has ended in time.
fn finish(thread: JoinHandle<()>, deadline: Instant) -> bool {
    while !thread.is_finished() && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(5));
    }
    thread.is_finished()
}
