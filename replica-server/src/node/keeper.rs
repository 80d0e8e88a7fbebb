//! Stores checkpoints and the cache, and trims the log.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Node, NodeState, recovery};
use crate::error::Error;
use crate::limits::CACHE_SAVE_INTERVAL;

/// How long other replicas have to object to a state before it is stored.
const VOTING_TIME: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_secs(5);
const LAST_RETRY: Duration = Duration::from_secs(600);
const LOOK_INTERVAL: Duration = Duration::from_millis(50);

/// The newest state that is to be stored.
#[derive(Default)]
pub struct Inbox {
    state: Mutex<Option<NodeState>>,
    is_busy: AtomicBool,
}

impl Inbox {
    pub fn put(&self, state: NodeState) {
        *self.state.lock() = Some(state);
    }

    pub fn is_idle(&self) -> bool {
        self.state.lock().is_none() && !self.is_busy.load(Relaxed)
    }
}

pub fn run(node: &Node) {
    let (mut cache_saved_at, mut misses_when_saved) = (Instant::now(), 0);
    let (inbox, mut retry) = (&node.inbox, FIRST_RETRY);
    while node.sleep(LOOK_INTERVAL) {
        let state = inbox.state.lock().take_if(|_| !inbox.is_busy.swap(true, Relaxed));
        let misses = || node.head.load().state.replica.stats().misses;
        let is_due = state.is_some() || cache_saved_at.elapsed() > CACHE_SAVE_INTERVAL;
        let began = Instant::now();
        if let Some(state) = state {
            keep(node, state, &mut retry);
        }
        if is_due {
            let misses = misses();
            if std::mem::replace(&mut misses_when_saved, misses) != misses {
                save_cache(node);
            }
            cache_saved_at = Instant::now();
            // However large the state is, at most half of the time goes to writing it.
            node.sleep(began.elapsed());
            inbox.is_busy.store(false, Relaxed);
        }
    }
}

fn keep(node: &Node, state: NodeState, retry: &mut Duration) {
    if node.log.is_shared() && !node.sleep(VOTING_TIME) || node.health.refusal().is_some() {
        return;
    }
    if let Err(error) = store(node, &state) {
        tracing::error!("the checkpoint at height {} failed: {error}", state.height);
        node.metrics.checkpoint_failures.inc();
        node.inbox.state.lock().get_or_insert(state);
        node.sleep(std::mem::replace(retry, LAST_RETRY.min(*retry * 2)));
    } else {
        *retry = FIRST_RETRY;
    }
}

/// The checkpoint before this one stays, with the blocks since, in case this one gets damaged.
pub fn store(node: &Node, state: &NodeState) -> Result<(), Error> {
    recovery::store(&*node.log, state)?;
    node.metrics.checkpoints.inc();
    tracing::debug!("stored the checkpoint at height {}", state.height);
    let own = node.sound_checkpoint.swap(state.height, Relaxed);
    let older = match node.log.is_shared() {
        true => node.log.checkpoints()?.iter().map(|it| it.height).find(|it| *it < state.height),
        // One in between is damaged, or it would have been restored.
        false => Some(own).filter(|own| *own < state.height),
    };
    Ok(older.map_or(Ok(()), |height| node.log.trim(height))?)
}

/// The answers of a replica in doubt are not kept, since a sound one would trust them.
pub fn save_cache(node: &Node) {
    let Some(path) = &node.settings.cache_file else { return };
    let replica = node.head.load().state.replica.clone();
    let result = match node.health.refusal() {
        Some(_) if path.exists() => std::fs::remove_file(path),
        Some(_) => Ok(()),
        None => replica.save_cache(path).map(drop),
    };
    if let Err(error) = result {
        tracing::warn!("cannot write {}: {error}", path.display());
    }
}
