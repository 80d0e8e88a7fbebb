//! A cache's settings.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use crate::{Cache, RefreshAhead};

/// How much of what an execution read the cache takes into account.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Tracking {
    /// No cache: every query executes.
    Off,
    /// Any change of state, time or balance drops an entry.
    Untracked,
    /// A new state drops an entry; a new time or balance only if its execution read that.
    #[default]
    Environment,
    /// A time or balance drops an entry only outside the range that its execution gave, and callers
    /// share an entry whose execution did not read [the source](crate::Reads::source).
    Full,
}

impl Tracking {
    /// Every level, from the least tracking to the most.
    pub const LEVELS: &'static [Self] =
        &[Self::Off, Self::Untracked, Self::Environment, Self::Full];

    /// The name in lower case, which `parse` accepts.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Untracked => "untracked",
            Self::Environment => "environment",
            Self::Full => "full",
        }
    }
}

impl fmt::Display for Tracking {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// A name that is not a [`Tracking`] level.
#[derive(Debug, thiserror::Error)]
#[error("unknown tracking level {0:?}; use off, untracked, environment or full")]
pub struct UnknownTracking(String);

impl FromStr for Tracking {
    type Err = UnknownTracking;

    fn from_str(name: &str) -> Result<Self, UnknownTracking> {
        let level = Self::LEVELS.iter().find(|level| level.as_str() == name);
        level.copied().ok_or_else(|| UnknownTracking(name.to_owned()))
    }
}

/// The settings of a [`Cache`].
#[derive(Clone)]
#[must_use]
pub struct CacheBuilder {
    pub(crate) capacity: usize,
    pub(crate) tracking: Tracking,
    pub(crate) strict_lru: bool,
    pub(crate) entry_limit: usize,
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

    /// Uses one shard and evicts in exact LRU order. Every hit then takes an exclusive lock.
    pub fn strict_lru(mut self) -> Self {
        self.strict_lru = true;
        self
    }

    /// Returns but does not store a value that [weighs](crate::Value::weight) more than `bytes`.
    pub fn entry_limit(mut self, bytes: usize) -> Self {
        self.entry_limit = bytes;
        self
    }

    /// How long, by the wall clock, an execution may keep others waiting before one of them
    /// executes too. The default is 10 seconds; zero turns single flight off.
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
        Cache::with_settings(self)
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
