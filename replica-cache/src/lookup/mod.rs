//! The cache, and the way of a query through it.

mod builder;
mod miss;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use arc_swap::ArcSwap;

pub use self::builder::*;
pub(crate) use self::miss::*;

use crate::call::{Key, Options, Outcome, Tracking, Value, View};
use crate::entry::{Address, Answer, Audience, Reads};
use crate::store::{
    Counters, Flights, Policies, Stats, Table, Visit, Wanted, Watches, executing, executing_async,
};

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

    pub(crate) fn with_settings(settings: CacheBuilder) -> Self {
        Self {
            seed: ahash::RandomState::new(),
            table: Arc::new(Table::new(settings.capacity, settings.strict_lru)),
            ancestors: ArcSwap::default(),
            policies: ArcSwap::default(),
            flights: Flights::new(),
            wanted: Wanted::default(),
            watches: Watches::default(),
            counters: Counters::default(),
            next_idle_sweep: AtomicU64::new(0),
            settings,
        }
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
        let shards = self
            .table
            .map_shards(|shard| (shard.len(), shard.bytes, shard.capacity, shard.evictions));
        for (entries, bytes, capacity, evictions) in shards {
            stats.entries += entries;
            stats.bytes += bytes;
            stats.capacity += capacity;
            stats.evictions += evictions;
        }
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
            && self.wanted.enqueue(key, options).is_some_and(|is_new| {
                if is_new {
                    self.announce_work();
                }
                true
            })
    }

    pub(crate) fn announce_work(&self) {
        if let Some(wake) = &self.settings.on_work {
            wake();
        }
    }

    /// Whose entry to look for first.
    #[inline]
    pub(crate) fn likely_audience(&self, address: &Address<'_>) -> Audience {
        match self.tracking() {
            Tracking::Full => self.table.likely_audience(address.hashes),
            _ => Audience::Source,
        }
    }

    /// The common case: the payload is short, this cache's own table has an entry, and it holds.
    #[inline(always)]
    fn hit(&self, key: Key<'_>, view: &impl View, options: &Options) -> Option<Answer<V>> {
        if self.tracking() == Tracking::Off || !options.wants_lookup() {
            return None;
        }
        let address = &Address::if_short(&self.seed, key)?;
        let likely = self.likely_audience(address);
        let mut audience = likely;
        loop {
            let hash = address.hashes.of(audience);
            if let Some((entry, status)) = self.table.find(hash, Visit::Use, view.time())
                && entry.key.serves(address)
                && let Ok(moved) = entry.check(status, address, view, options)
            {
                self.counters.local().hit(moved);
                return Some(Answer::new(entry, Outcome::Hit, moved.state()));
            }
            if self.tracking() != Tracking::Full || audience != likely {
                return None;
            }
            audience = audience.other();
        }
    }
}

impl<V: Value> Cache<V> {
    /// The answer to `key` on `view`: from an entry whose reads hold, or else from `execute`.
    ///
    /// Concurrent misses on one key execute once. `execute` may use the cache itself.
    ///
    /// # Errors
    ///
    /// Whatever `execute` fails with. That is never stored, so it is the place for faults that may
    /// pass on a retry.
    #[inline]
    pub fn get_or_execute<E>(
        &self,
        key: Key<'_>,
        view: &impl View,
        execute: impl FnOnce(&mut Reads<'_>) -> Result<V, E>,
    ) -> Result<Answer<V>, E> {
        self.get_or_execute_with(key, view, &Options::new(), execute)
    }

    /// [`Cache::get_or_execute`] with options for this call.
    #[inline]
    pub fn get_or_execute_with<E>(
        &self,
        key: Key<'_>,
        view: &impl View,
        options: &Options,
        execute: impl FnOnce(&mut Reads<'_>) -> Result<V, E>,
    ) -> Result<Answer<V>, E> {
        match self.hit(key, view, options) {
            Some(answer) => Ok(answer),
            None => self.resolve(key, view, options, Requester::Caller, execute),
        }
    }

    #[inline(never)]
    pub(crate) fn resolve<E>(
        &self,
        key: Key<'_>,
        view: &impl View,
        options: &Options,
        requester: Requester,
        execute: impl FnOnce(&mut Reads<'_>) -> Result<V, E>,
    ) -> Result<Answer<V>, E> {
        let address = Address::new(&self.seed, key);
        let mut miss = Miss::new(self, &address, view, options, requester);
        loop {
            match miss.next() {
                Step::Answer(answer) => return Ok(answer),
                Step::Wait(flight) => miss.offer(flight.wait()),
                Step::Execute => break,
            }
        }
        let mut reads = Reads::new(view, key, self.tracking());
        let result = executing(|| execute(&mut reads));
        miss.finish(reads, result)
    }

    /// [`Cache::get_or_execute_with`] for any async runtime: waiting for another call's execution
    /// blocks no thread. Dropping the future hands its execution over to a waiter.
    pub async fn get_or_execute_async<E>(
        &self,
        key: Key<'_>,
        view: &impl View,
        options: &Options,
        execute: impl AsyncFnOnce(&mut Reads<'_>) -> Result<V, E>,
    ) -> Result<Answer<V>, E> {
        if let Some(answer) = self.hit(key, view, options) {
            return Ok(answer);
        }
        let address = Address::new(&self.seed, key);
        let mut miss = Miss::new(self, &address, view, options, Requester::Caller);
        loop {
            match miss.next() {
                Step::Answer(answer) => return Ok(answer),
                Step::Wait(flight) => miss.offer(flight.wait_async().await),
                Step::Execute => break,
            }
        }
        let mut reads = Reads::new(view, key, self.tracking());
        let result = executing_async(execute(&mut reads)).await;
        miss.finish(reads, result)
    }

    /// The first half of [`Cache::get_or_execute_with`], for a thread that must not execute or wait.
    /// An answer counts as any other does. `None` counts as nothing, so follow it with the whole call.
    #[inline]
    pub fn get(&self, key: Key<'_>, view: &impl View, options: &Options) -> Option<Answer<V>> {
        self.hit(key, view, options).or_else(|| {
            Miss::new(self, &Address::new(&self.seed, key), view, options, Requester::Caller).look()
        })
    }

    /// The answer that a call would get at once, if there is one. It never executes or waits, and
    /// leaves counters and eviction order alone.
    pub fn peek(&self, key: Key<'_>, view: &impl View, options: &Options) -> Option<Answer<V>> {
        let address = Address::new(&self.seed, key);
        Miss::new(self, &address, view, options, Requester::Peek).look()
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
