//! The cache itself. `query.rs` shows the path of a query through it.

mod builder;
mod miss;
mod query;
mod sub_call;

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;

pub use self::builder::*;
pub(crate) use self::query::*;

use crate::call::{Key, Options, Policy, Tracking, View};
use crate::entry::{Matcher, Seed};
use crate::store::{Counters, Flights, Policies, Stats, Table, Wanted, Watches};

/// A fork uses the tables of at most this many ancestors. That bounds the memory that it keeps alive.
const MAX_ANCESTORS: usize = 4;
const NO_HEAD: u64 = u64::MAX;

/// A thread-safe cache of answers of type `V`. See the [crate's documentation](crate).
pub struct Cache<V> {
    pub(crate) settings: CacheBuilder,
    pub(crate) seed: Seed,
    pub(crate) table: Arc<Table<V>>,
    /// The tables of the caches that this one was forked from. It never changes them.
    pub(crate) ancestors: Option<ArcSwap<Vec<Arc<Table<V>>>>>,
    /// Most caches never set one, and their misses then skip the atomic writes of a load.
    pub(crate) policies: OnceLock<ArcSwap<Policies>>,
    pub(crate) flights: Flights<V>,
    pub(crate) wanted: Wanted,
    pub(crate) watches: Watches<V>,
    pub(crate) counters: Counters,
    /// The earliest time for the next sweep for idle entries.
    pub(crate) next_idle_sweep: AtomicU64,
    /// The height of the chain's head, or [`NO_HEAD`].
    head: AtomicU64,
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

    /// Tells the cache the [height](View::height) of your chain's head. Call it for each new head,
    /// before the head is queried.
    ///
    /// Entries and watches then ignore a view of an old block, and still follow the head down after a
    /// reorg. Without it, a watch follows the view that it is given last. It removes nothing, and it
    /// cannot make a hit wrong.
    pub fn set_head(&self, height: u64) {
        self.head.store(height, Relaxed);
    }

    /// The height that [`Cache::set_head`] gave last.
    pub(crate) fn given_head(&self) -> Option<u64> {
        Some(self.head.load(Relaxed)).filter(|head| *head != NO_HEAD)
    }

    /// The height of the chain's head. An entry above it is on a branch that was left.
    pub(crate) fn head(&self, view: &(impl View + ?Sized)) -> u64 {
        // On a chain with no known head, a reorg could leave an entry stuck on the old branch. So none
        // of its heights counts.
        self.given_head().unwrap_or_else(|| if view.write_log().is_some() { 0 } else { u64::MAX })
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        let mut stats = self.counters.total();
        self.table.add_to(&mut stats);
        stats
    }

    /// Makes an empty cache that can also answer from this cache's entries, in constant time.
    ///
    /// The fork has its own `settings`, but keeps this cache's level and starts with its policies.
    /// It uses an inherited entry only if the reads hold, and never as a stale answer. Nothing that
    /// is done to the fork changes this cache.
    pub fn fork(&self, settings: CacheBuilder) -> Self {
        let policies = self.policies.get().map(|it| OnceLock::from(ArcSwap::new(it.load_full())));
        Self {
            seed: self.seed.clone(),
            ancestors: Some(ArcSwap::from_pointee(
                self.tables().into_iter().take(MAX_ANCESTORS).collect(),
            )),
            policies: policies.unwrap_or_default(),
            ..settings.tracking(self.tracking()).build()
        }
    }

    /// This cache's table, and then those of its ancestors.
    pub(crate) fn tables(&self) -> Vec<Arc<Table<V>>> {
        let ancestors = self.ancestors.iter().flat_map(|ancestors| ancestors.load().to_vec());
        [self.table.clone()].into_iter().chain(ancestors).collect()
    }

    /// The policy that is set for `key`.
    #[inline]
    pub(crate) fn policy_of(&self, key: Key<'_>) -> Policy {
        self.policies.get().map_or(Policy::exact(), |policies| policies.load().of(key))
    }

    /// Queues `key` for [`Cache::catch_up`], and never blocks. Returns false if the level is `off`,
    /// or if the queue is full. The queue holds 16 MiB of keys.
    pub fn prefetch(&self, key: Key<'_>) -> bool {
        self.prefetch_with(key, &Options::new())
    }

    /// [`Cache::prefetch`] with options for the execution.
    pub fn prefetch_with(&self, key: Key<'_>, options: &Options) -> bool {
        self.tracking() != Tracking::Off
            && self.wanted.enqueue(key, options, || self.announce_work())
    }

    /// Makes the selected watches ask again.
    pub(crate) fn invalidate_watches(&self, matcher: &Matcher<'_>) {
        if self.watches.invalidate(matcher) {
            self.announce_work();
        }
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
