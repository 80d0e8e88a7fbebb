//! The cache itself. `query.rs` shows the way of a query through it.

mod builder;
mod miss;
mod query;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use arc_swap::ArcSwap;

pub use self::builder::*;
pub(crate) use self::query::*;

use crate::call::{Key, Options, Tracking};
use crate::store::{Counters, Flights, Policies, Stats, Table, Wanted, Watches};

/// A fork looks this many generations back, so a long line of forks pins a bounded amount.
const MAX_ANCESTORS: usize = 4;

/// A thread-safe cache of answers of type `V`. See the [crate's documentation](crate).
pub struct Cache<V> {
    pub(crate) settings: CacheBuilder,
    pub(crate) seed: ahash::RandomState,
    pub(crate) table: Arc<Table<V>>,
    /// The tables that this cache was forked from. It only peeks at them.
    pub(crate) ancestors: ArcSwap<Vec<Arc<Table<V>>>>,
    pub(crate) policies: ArcSwap<Policies>,
    pub(crate) flights: Flights<V>,
    pub(crate) wanted: Wanted,
    pub(crate) watches: Watches<V>,
    pub(crate) counters: Counters,
    /// The time before which no sweep for idle entries is due.
    pub(crate) next_idle_sweep: AtomicU64,
}

impl<V> Cache<V> {
    /// A cache of at most `capacity` bytes, with the default [settings](CacheBuilder).
    pub fn new(capacity: usize) -> Self {
        CacheBuilder::new(capacity).build()
    }

    /// The level that the cache was built with.
    pub fn tracking(&self) -> Tracking {
        self.settings.tracking
    }

    /// Changes the capacity, and evicts what no longer fits. The number of shards stays.
    pub fn resize(&self, capacity: usize) {
        self.table.resize(capacity);
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        let mut stats = self.counters.total();
        self.table.add_to(&mut stats);
        stats
    }

    /// An empty cache, with its own `settings`, that also serves those of this cache's entries that
    /// hold for its views. It starts with the same policies and always has the same level. It takes
    /// constant time, and nothing done to the fork changes this cache. It never serves this cache's
    /// entries as stale.
    pub fn fork(&self, settings: CacheBuilder) -> Self {
        let ancestors = self.ancestors.load();
        let line = [&self.table].into_iter().chain(ancestors.iter()).take(MAX_ANCESTORS);
        Self {
            seed: self.seed.clone(),
            ancestors: ArcSwap::from_pointee(line.cloned().collect()),
            policies: ArcSwap::new(self.policies.load_full()),
            ..settings.tracking(self.tracking()).build()
        }
    }

    /// Queues a key for the embedder's worker. Returns whether the key is now in the queue.
    pub(crate) fn enqueue(&self, key: Key<'_>, options: &Options) -> bool {
        self.tracking() != Tracking::Off
            && self.wanted.enqueue(key, options, || self.announce_work())
    }

    pub(crate) fn announce_work(&self) {
        if let Some(wake) = &self.settings.on_work {
            wake();
        }
    }
}

impl<V> fmt::Debug for Cache<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("tracking", &self.tracking())
            .field("stats", &self.stats())
            .finish()
    }
}
