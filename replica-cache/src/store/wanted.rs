//! The keys that wait for the embedder's worker.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use lru::LruCache;

use crate::call::{Key, Options, Time};
use crate::entry::{Matcher, OwnedKey};
use crate::sync::{Mutex, MutexGuard, Signal, Wait, unpoisoned};

/// Each of the two lists of keys holds at most this many bytes.
const MAX_LIST_BYTES: usize = 16 << 20;
const LIST_ITEM_BYTES: usize = 256;

/// The settings of refresh ahead.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct RefreshAhead {
    lifetime: Duration,
    max_keys: usize,
    pub(crate) budget: u64,
}

impl RefreshAhead {
    /// Keeps a key warm until nobody has asked for it in `lifetime`, by the view's time, or until
    /// its entry is evicted.
    pub const fn new(lifetime: Duration) -> Self {
        Self { lifetime, max_keys: 1024, budget: u64::MAX }
    }

    /// Sets how many keys are kept warm. The most recently asked keys stay. The default is 1,024.
    pub const fn max_keys(mut self, keys: usize) -> Self {
        self.max_keys = keys;
        self
    }

    /// Stops a block's refreshing once this much [work](crate::Reads::charge) is spent. Each
    /// execution counts as at least 1. By default, only the number of keys is limited.
    pub const fn budget(mut self, work: u64) -> Self {
        self.budget = work;
        self
    }
}

/// A key that refresh ahead keeps warm.
#[derive(Clone, Copy)]
struct Interest {
    options: Options,
    asked_at: Time,
    /// One bit for each recent block, set if the key was asked for in it. The latest block is highest.
    history: u32,
}

struct Lists {
    /// Keys to prefetch or revalidate, oldest first.
    queue: LruCache<OwnedKey, Options>,
    queue_bytes: usize,
    /// Keys to refresh ahead.
    recent: HashMap<OwnedKey, Interest>,
    recent_bytes: usize,
    /// The key that the worker has taken from either list. A removal of that key clears this.
    taken: Option<OwnedKey>,
}

pub(crate) struct Wanted {
    lists: Mutex<Lists>,
    /// Whether a worker has the [turn](Wanted::turn).
    is_working: Signal<bool>,
}

fn listed_bytes(key: &OwnedKey) -> usize {
    key.0.len() + LIST_ITEM_BYTES
}

impl Wanted {
    pub fn new() -> Self {
        let (queue, recent) = (LruCache::unbounded(), HashMap::new());
        let lists = Lists { queue, queue_bytes: 0, recent, recent_bytes: 0, taken: None };
        Self { lists: Mutex::new(lists), is_working: Signal::new(false) }
    }

    /// A worker holds the result for a whole pass, so that two workers never refresh one key at once.
    /// Unlike a lock's guard, it can be held across an `await`.
    pub async fn turn(&self, wait: Wait) -> impl Sized {
        let claim = |is_working: &mut bool| (!std::mem::replace(is_working, true)).then_some(());
        while self.is_working.wait(wait, Duration::MAX, claim).await.is_none() {}
        scopeguard::guard((), |()| self.is_working.update(|is_working| *is_working = false))
    }

    fn lock(&self) -> MutexGuard<'_, Lists> {
        unpoisoned(self.lists.lock())
    }

    /// Queues a key, and calls `wake` if it was not queued already. Returns false if the queue is full.
    pub fn enqueue(&self, key: Key<'_>, options: &Options, wake: impl FnOnce()) -> bool {
        let (key, mut lists) = (OwnedKey::new(key), self.lock());
        if !lists.queue.contains(&key) {
            if lists.queue_bytes + listed_bytes(&key) > MAX_LIST_BYTES {
                return false;
            }
            lists.queue_bytes += listed_bytes(&key);
            lists.queue.push(key, *options);
            drop(lists);
            wake();
        }
        true
    }

    pub fn queued(&self) -> usize {
        self.lock().queue.len()
    }

    /// Takes the oldest queued key for the worker.
    pub fn take_queued(&self) -> Option<(OwnedKey, Options)> {
        let mut lists = self.lock();
        let (key, options) = lists.queue.pop_lru()?;
        lists.queue_bytes -= listed_bytes(&key);
        lists.taken = Some(key.clone());
        Some((key, options))
    }

    /// Lists a key that a caller has missed on, for refresh ahead. Its entry records later hits.
    pub fn note(&self, settings: RefreshAhead, key: Key<'_>, options: &Options, asked_at: Time) {
        let (key, mut lists) = (OwnedKey::new(key), self.lock());
        // The list may grow to twice its limit. At the next block, ranking cuts it back.
        let has_room = lists.recent.len() < settings.max_keys.saturating_mul(2)
            && lists.recent_bytes + listed_bytes(&key) <= MAX_LIST_BYTES;
        if has_room && !lists.recent.contains_key(&key) {
            lists.recent_bytes += listed_bytes(&key);
            let options = Options { force: false, ..*options };
            lists.recent.insert(key, Interest { options, asked_at, history: 1 << 31 });
        }
    }

    /// Drops the least wanted keys of refresh ahead, and returns the rest, most wanted first.
    /// `last_asked` says when a key's entry was last asked for.
    pub fn rank_recent(
        &self,
        settings: RefreshAhead,
        now: Time,
        last_asked: impl Fn(Key<'_>) -> Option<Time>,
    ) -> Vec<OwnedKey> {
        let mut lists = self.lock();
        let still_wanted = lists.recent.drain().filter_map(|(key, old)| {
            // An entry that was removed, evicted or freed stays gone until somebody asks again.
            let asked_at = last_asked(key.as_key())?.max(old.asked_at);
            let history = old.history >> 1 | u32::from(asked_at > old.asked_at) << 31;
            let interest = Interest { asked_at, history, ..old };
            (now.since(asked_at) < settings.lifetime).then_some((key, interest))
        });
        let mut ranked: Vec<_> = still_wanted.collect();
        ranked.sort_by_key(|(_, interest)| Reverse((interest.history, interest.asked_at)));
        lists.recent_bytes = 0;
        let kept = ranked.into_iter().take(settings.max_keys).map_while(|(key, interest)| {
            let bytes = lists.recent_bytes + listed_bytes(&key);
            lists.recent_bytes = (bytes <= MAX_LIST_BYTES / 2).then_some(bytes)?;
            lists.recent.insert(key.clone(), interest);
            Some(key)
        });
        kept.collect()
    }

    /// Takes a ranked key for the worker, unless it has been removed since it was ranked.
    pub fn take_recent(&self, key: &OwnedKey) -> Option<(Options, Time)> {
        let mut lists = self.lock();
        let interest = *lists.recent.get(key)?;
        lists.taken = Some(key.clone());
        Some((interest.options, interest.asked_at))
    }

    /// Whether the key that the worker took last has been removed since.
    pub fn taken_is_removed(&self) -> bool {
        self.lock().taken.is_none()
    }

    pub fn forget(&self, matcher: &Matcher<'_>) {
        let mut lists = self.lock();
        lists.queue.retain(|key, _| !matcher.has_call(key.as_key()));
        lists.recent.retain(|key, _| !matcher.has_call(key.as_key()));
        lists.taken.take_if(|key| matcher.has_call(key.as_key()));
        lists.queue_bytes = lists.queue.iter().map(|(key, _)| listed_bytes(key)).sum();
        lists.recent_bytes = lists.recent.keys().map(listed_bytes).sum();
    }
}
