//! The keys that wait for the embedder's worker.

use std::collections::HashMap;
use std::time::Duration;

use lru::LruCache;

use crate::call::{Key, Options, Time};
use crate::entry::{Address, Audience, Matcher, OwnedKey};
use crate::sync::{Mutex, MutexGuard, unpoisoned};

/// Each of the two lists of keys holds at most this much.
pub(crate) const MAX_LIST_BYTES: usize = 16 << 20;
const LIST_ITEM_BYTES: usize = 256;

/// The settings of refresh ahead.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct RefreshAhead {
    pub(crate) lifetime: Duration,
    pub(crate) max_keys: usize,
    pub(crate) budget: u64,
}

impl RefreshAhead {
    /// Keeps a key warm until nobody has asked for it in `lifetime`, by the view's time, or until
    /// its entry is evicted.
    pub const fn new(lifetime: Duration) -> Self {
        Self { lifetime, max_keys: 1024, budget: u64::MAX }
    }

    /// The most keys to keep warm. Those asked for in the most recent blocks stay. Default: 1,024.
    pub const fn max_keys(mut self, keys: usize) -> Self {
        self.max_keys = keys;
        self
    }

    /// Starts no further execution in a block once this much [work](crate::Reads::charge) is spent.
    /// Each execution counts as at least 1. Default: no limit but the number of keys.
    pub const fn budget(mut self, work: u64) -> Self {
        self.budget = work;
        self
    }
}

pub(crate) struct Interest {
    pub(crate) options: Options,
    pub(crate) asked_at: Time,
    /// A bit for each of the latest blocks, the latest highest: whether the key was asked for.
    pub(crate) history: u32,
}

pub(crate) struct Lists {
    /// Oldest first.
    pub(crate) queue: LruCache<OwnedKey, Options>,
    pub(crate) queue_bytes: usize,
    pub(crate) recent: HashMap<OwnedKey, Interest>,
    recent_bytes: usize,
    /// The key that a pass has taken from either list, until a removal selects it.
    pub(crate) taken: Option<OwnedKey>,
}

pub(crate) struct Wanted {
    lists: Mutex<Lists>,
    /// Held for a whole pass, so that no key is refreshed twice at once.
    pub(crate) pass: Mutex<()>,
}

impl Default for Wanted {
    fn default() -> Self {
        let lists = Lists {
            queue: LruCache::unbounded(),
            queue_bytes: 0,
            recent: HashMap::new(),
            recent_bytes: 0,
            taken: None,
        };
        Self { lists: Mutex::new(lists), pass: Mutex::new(()) }
    }
}

pub(crate) fn listed_bytes(key: &OwnedKey) -> usize {
    key.len() + LIST_ITEM_BYTES
}

impl Lists {
    pub(crate) fn recount(&mut self) {
        self.queue_bytes = self.queue.iter().map(|(key, _)| listed_bytes(key)).sum();
        self.recent_bytes = self.recent.keys().map(listed_bytes).sum();
    }
}

impl Wanted {
    pub(crate) fn lock(&self) -> MutexGuard<'_, Lists> {
        unpoisoned(self.lists.lock())
    }

    /// Queues a key. Returns whether it is new to the queue, or `None` if the queue is full.
    pub fn enqueue(&self, key: Key<'_>, options: &Options) -> Option<bool> {
        let key = OwnedKey::new(key);
        let mut lists = self.lock();
        if lists.queue.contains(&key) {
            return Some(false);
        }
        let bytes = lists.queue_bytes + listed_bytes(&key);
        lists.queue_bytes = (bytes <= MAX_LIST_BYTES).then_some(bytes)?;
        lists.queue.push(key, *options);
        Some(true)
    }

    /// Remembers a key that a caller has missed on. Its hits show in its slot.
    pub fn note(&self, settings: RefreshAhead, key: Key<'_>, options: &Options, asked_at: Time) {
        let key = OwnedKey::new(key);
        let mut lists = self.lock();
        // Newcomers get as much room again, and compete at the next block.
        let has_room = lists.recent.len() < settings.max_keys.saturating_mul(2)
            && lists.recent_bytes + listed_bytes(&key) <= MAX_LIST_BYTES;
        if has_room && !lists.recent.contains_key(&key) {
            lists.recent_bytes += listed_bytes(&key);
            let options = Options { force: false, ..*options };
            lists.recent.insert(key, Interest { options, asked_at, history: u32::MAX / 2 + 1 });
        }
    }

    pub fn forget(&self, seed: &ahash::RandomState, matcher: &Matcher<'_>) {
        let kept = |key: &OwnedKey| {
            !matcher.has_key(&Address::new(seed, key.as_key()).to_stored(Audience::Source))
        };
        let mut lists = self.lock();
        lists.queue.retain(|key, _| kept(key));
        lists.recent.retain(|key, _| kept(key));
        lists.taken.take_if(|key| !kept(key));
        lists.recount();
    }
}
