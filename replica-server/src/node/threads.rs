//! Starts a node, and stops it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use super::follower::Follower;
use super::recording::Recorder;
use super::sequencer::{self, Proposal};
use super::{Concern, Head, Health, Node, keeper, monitor, recovery, rules, spawn, warmer};
use crate::acknowledged::Acknowledged;
use crate::builder::Settings;
use crate::error::Error;
use crate::genesis::Genesis;
use crate::limits::SHUTDOWN_WAIT;
use crate::log::Log;
use crate::memory;
use crate::secret;

/// On a shared log, for the other replicas to vote. An upload that has begun is then awaited.
const LAST_CHECKPOINT_WAIT: Duration = Duration::from_secs(5);
/// A replica has caught up once it gets to the log's end within this time. One that cannot starts all
/// the same, and reports its lag.
const CAUGHT_UP: Duration = Duration::from_millis(50);
const CATCH_UP_PASSES: usize = 30;

pub struct Threads {
    pub node: Arc<Node>,
    sequencer: JoinHandle<()>,
    follower: JoinHandle<()>,
    keeper: JoinHandle<()>,
    monitor: JoinHandle<()>,
    warmer: JoinHandle<()>,
}

impl Threads {
    /// Returns once the node has applied every block that the log had.
    pub fn start(
        log: Box<dyn Log>,
        acknowledged: Acknowledged,
        settings: Settings,
        genesis: Option<Genesis>,
    ) -> Result<Self, Error> {
        let (recovered, receiver) = mpsc::channel();
        let (proposals, proposed) = mpsc::channel();
        // glibc reuses freed memory only within a thread's arena. So the thread that will replace the
        // state's pages is the one that restores them.
        let follower = spawn("follower", move || {
            match recover(log, acknowledged, settings, genesis, proposals) {
                Ok((node, follower, has_started)) => {
                    let _ = recovered.send(Ok((Arc::clone(&node), has_started)));
                    guarded(&node, |_| follower.run())();
                }
                Err(error) => _ = recovered.send(Err(error)),
            }
        })?;
        let (node, has_started) =
            receiver.recv().map_err(|_| Error::new("recovering the state has panicked"))??;
        Ok(Self {
            follower,
            sequencer: spawn("sequencer", guarded(&node, move |it| sequencer::run(it, &proposed)))?,
            keeper: spawn("keeper", guarded(&node, keeper::run))?,
            monitor: spawn("monitor", guarded(&node, move |it| monitor::run(it, has_started)))?,
            warmer: spawn("warmer", guarded(&node, warmer::run))?,
            node,
        })
    }

    /// Leaves a checkpoint, so that a restart replays as little as can be.
    pub fn stop(self) -> Result<(), Error> {
        let node = Arc::clone(&self.node);
        self.stop_threads()?;
        node.recording_flaw.lock().take().map_or(Ok(()), |flaw| Err(Error::new(flaw)))
    }

    fn stop_threads(self) -> Result<(), Error> {
        let node = &*self.node;
        if node.log.is_shared() && node.health.causes().is_empty() {
            let previous = node.head.load().state.checkpoint_height;
            node.propose_checkpoint(previous);
            wait_until(Instant::now() + LAST_CHECKPOINT_WAIT, || {
                node.sound_checkpoint.load(Relaxed) > previous
            });
        }
        let deadline = Instant::now() + SHUTDOWN_WAIT;
        let _ = node.proposals.send(Proposal::Stop);
        wait_until(deadline, || self.sequencer.is_finished());
        node.is_stopping.store(true, Relaxed);
        drop(node.moved_at.lock());
        node.changed.notify_all();

        wait_until(deadline, || {
            [&self.follower, &self.monitor, &self.warmer].into_iter().all(JoinHandle::is_finished)
        });
        // A checkpoint that is being written takes as long as it takes.
        let _ = self.keeper.join();
        keeper::save_cache(node);
        if let Some(cause) = node.health.get(Concern::Halted) {
            return Err(Error::new(cause));
        }
        if node.log.is_shared() {
            return Ok(());
        }
        let state = &node.head.load().state;
        let stored =
            keeper::store(node, state).and_then(|()| match node.log.end()? > state.height {
                true => Err(Error::new("a block is still executing")),
                false => Ok(()),
            });
        stored.map_err(|error| {
            Error::new(format!("{error}; nothing is lost, and the next start replays the log"))
        })
    }
}

/// Also returns whether the log has taken the block that the replica starts with.
fn recover(
    log: Box<dyn Log>,
    acknowledged: Acknowledged,
    settings: Settings,
    genesis: Option<Genesis>,
    proposals: mpsc::Sender<Proposal>,
) -> Result<(Arc<Node>, Follower, bool), Error> {
    recovery::begin(&*log, &settings, genesis)?;
    let machine = recovery::restore(&*log, &settings)?;
    let [a, b, c, d, e, f, g, h, ..] = secret::random()?;
    let node = Arc::new(Node {
        settings,
        metrics: Arc::default(),
        health: Health::default(),
        head: ArcSwap::from_pointee(Head { state: machine.state.clone(), recording: None }),
        heights: watch::Sender::new(machine.state.height),
        log_end: log.end()?.into(),
        id: u64::from_le_bytes([a, b, c, d, e, f, g, h]),
        audits: Default::default(),
        acknowledged,
        unlogged_distrusts: Mutex::default(),
        recording_flaw: Mutex::default(),
        log,
        proposals,
        pacing: Default::default(),
        inbox: Default::default(),
        sound_checkpoint: machine.state.height.into(),
        moved_at: Mutex::new(Instant::now()),
        changed: Condvar::new(),
        is_stopping: false.into(),
    });

    let mut follower = Follower::new(Arc::clone(&node), machine);
    rescue(&node, &mut follower)?;
    follower.catch_up(node.log_end.load(Relaxed))?;
    // It brings the rules, and a recent time. If the log takes no block, queries are answered all the same.
    let state = node.head.load().state.clone();
    let start = rules::start_block(rules::wanted(&node.settings, &state), &state, None);
    drop(state);
    let started = sequencer::append(&node, &start);
    let has_started = started.is_ok();
    started.into_iter().try_for_each(|height| follower.catch_up(height))?;
    let limit = node.head.load().state.replica.rules().memory_limit;
    tracing::info!("canisters may hold {limit} bytes in all");
    if let Some(affordable) = memory::affordable_limit().filter(|it| *it < limit / 2) {
        tracing::warn!("this machine has memory for a limit of {affordable}, so it can run out");
    }
    warmer::warm_up(&node);
    if let Some((path, bytes)) = &node.settings.record {
        follower.record(Recorder::start(path, *bytes, &node.head.load().state)?);
    }
    // Other replicas have gone on meanwhile. Each pass has less to do than the one before.
    for _ in 0..CATCH_UP_PASSES {
        let began = Instant::now();
        follower.catch_up(node.log.end().unwrap_or(0))?;
        if began.elapsed() < CAUGHT_UP {
            break;
        }
    }
    Ok((node, follower, has_started))
}

/// If the last process died in a block, nobody has seen its results. So new limits can hold for it too.
fn rescue(node: &Node, follower: &mut Follower) -> Result<(), Error> {
    let earlier = node.acknowledged.earlier;
    if !earlier.is_in_next_block || node.height() > earlier.height {
        return Ok(());
    }
    follower.catch_up(earlier.height)?;
    let (state, fatal) = (&node.head.load_full().state, earlier.height + 1);
    let stored = state.snapshot.rules();
    let wanted = node.settings.replica.rules_over(stored);
    if wanted == stored {
        tracing::warn!(
            "the last process died in block {fatal}. If that block exhausts the memory, start with a \
             lower --memory-limit, and its update traps instead"
        );
        return Ok(());
    }
    Ok(sequencer::append(node, &rules::start_block(wanted, state, Some(fatal))).map(drop)?)
}

/// A replica that has lost one of its threads must not seem well.
fn guarded<F: FnOnce(&Node) + Send>(node: &Arc<Node>, run: F) -> impl FnOnce() + Send + use<F> {
    let node = Arc::clone(node);
    move || {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run(&node))).is_err() {
            let cause = "the replica has halted: one of its threads has panicked".to_owned();
            node.health.set(Concern::Halted, Some(cause));
        }
    }
}

fn wait_until(deadline: Instant, is_done: impl Fn() -> bool) {
    while !is_done() && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(5));
    }
}
