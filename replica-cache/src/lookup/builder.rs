//! A cache's settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::{Cache, NO_HEAD};
use crate::call::Tracking;
use crate::entry::Seed;
use crate::store::{Flights, RefreshAhead, Table, Wanted, Watches};

/// The settings of a [`Cache`].
#[derive(Clone)]
#[must_use]
pub struct CacheBuilder {
    pub(crate) capacity: usize,
    pub(crate) tracking: Tracking,
    pub(crate) strict_lru: bool,
    pub(crate) entry_limit: usize,
    pub(crate) answers_per_key: u8,
    pub(crate) lease: Duration,
    pub(crate) idle_expiry: Option<Duration>,
    pub(crate) refresh_ahead: Option<RefreshAhead>,
    pub(crate) on_work: Option<Arc<dyn Fn() + Send + Sync>>,
}

impl CacheBuilder {
    /// Starts from a capacity in bytes.
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            tracking: Tracking::default(),
            strict_lru: false,
            entry_limit: usize::MAX,
            answers_per_key: 1,
            lease: Duration::from_secs(10),
            idle_expiry: None,
            refresh_ahead: None,
            on_work: None,
        }
    }

    /// Sets the capacity in bytes.
    pub fn capacity(mut self, bytes: usize) -> Self {
        self.capacity = bytes;
        self
    }

    /// Sets the level. The default is [`Tracking::Environment`].
    pub fn tracking(mut self, level: Tracking) -> Self {
        self.tracking = level;
        self
    }

    /// Uses one shard and evicts in exact LRU order, whatever an entry cost. Every hit then takes an
    /// exclusive lock, and a flood of new keys flushes the cache.
    pub fn strict_lru(mut self) -> Self {
        self.strict_lru = true;
        self
    }

    /// Returns but does not store a value that [weighs](crate::Value::weight) more than `bytes`. The
    /// keys and ranges that its execution [recorded](crate::Recorder) count toward that weight.
    pub fn entry_limit(mut self, bytes: usize) -> Self {
        self.entry_limit = bytes;
        self
    }

    /// Keeps up to this many answers for one key, from 1 to 64, so that queries on old blocks or on
    /// several branches do not replace each other's entries. The default is 1.
    ///
    /// The newest answer is the quickest to find. Of the others, the least recently used goes first.
    pub fn answers_per_key(mut self, answers: usize) -> Self {
        self.answers_per_key = answers.clamp(1, 64) as u8;
        self
    }

    /// Sets how long calls wait for another call's execution, by the wall clock. After that, one of
    /// them executes too. The default is 10 seconds. With zero, calls never wait.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.lease = lease;
        self
    }

    /// Lets [`Cache::expire_idle`] free entries that nobody has asked for in this long.
    pub fn idle_expiry(mut self, idle: Duration) -> Self {
        self.idle_expiry = Some(idle);
        self
    }

    /// Lets [`Cache::refresh`] execute recently asked keys before anyone asks again.
    pub fn refresh_ahead(mut self, refresh: RefreshAhead) -> Self {
        self.refresh_ahead = Some(refresh);
        self
    }

    /// Calls `wake` whenever there is new work for [`Cache::catch_up`]. It must not block.
    pub fn on_work(mut self, wake: impl Fn() + Send + Sync + 'static) -> Self {
        self.on_work = Some(Arc::new(wake));
        self
    }

    /// Makes an empty cache.
    pub fn build<V>(self) -> Cache<V> {
        Cache {
            seed: Seed::random(),
            table: Arc::new(Table::new(self.capacity, self.strict_lru, self.answers_per_key)),
            ancestors: Default::default(),
            policies: Default::default(),
            flights: Flights::new(),
            wanted: Wanted::new(),
            watches: Watches::new(),
            counters: Default::default(),
            next_idle_sweep: Default::default(),
            head: NO_HEAD.into(),
            settings: self,
        }
    }
}

impl fmt::Debug for CacheBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder")
            .field("capacity", &self.capacity)
            .field("tracking", &self.tracking)
            .finish_non_exhaustive()
    }
}
