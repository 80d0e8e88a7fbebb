//! One LRU list, bounded in bytes.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use lru::LruCache;

use crate::call::{MaxAge, Time, Value, allocated};
use crate::entry::Entry;

/// An entry, with the facts about it that can change while it is stored.
pub(crate) struct Slot<V> {
    /// This is never swapped. `ArcSwap` is used because a load writes no reference count.
    pub entry: ArcSwap<Entry<V>>,
    pub bytes: usize,
    pub max_age: MaxAge,
    pub invalidated: bool,
    /// Whether the entry has been asked for since it last moved to the front.
    marked: AtomicBool,
    asked_at: AtomicU64,
}

impl<V: Value> Slot<V> {
    /// One list node, and four buckets in each of the two maps. A busy map can be only a quarter full.
    const BOOKKEEPING: usize = allocated(24) + 4 * (size_of::<(u64, Self)>() + 16 + 2);

    pub fn new(entry: Arc<Entry<V>>, asked_at: Time) -> Self {
        Self {
            bytes: entry.bytes().saturating_add(Self::BOOKKEEPING),
            entry: ArcSwap::new(entry),
            max_age: MaxAge::NONE,
            invalidated: false,
            marked: AtomicBool::new(false),
            asked_at: AtomicU64::new(asked_at.0),
        }
    }
}

impl<V> Slot<V> {
    /// Records a use. It writes only what differs, so that a hot entry's cache line stays shared between cores.
    #[inline]
    pub fn touch(&self, now: Time) {
        if !self.marked.load(Relaxed) {
            self.marked.store(true, Relaxed);
        }
        if self.asked_at.load(Relaxed) < now.0 {
            self.asked_at.store(now.0, Relaxed);
        }
    }

    pub fn asked_at(&self) -> Time {
        Time(self.asked_at.load(Relaxed))
    }
}

/// Slots that have left a shard. They are dropped after its lock is released, since dropping runs
/// the embedder's code.
pub(crate) type Discarded<V> = Vec<Slot<V>>;

type Keep<'a, V> = dyn FnMut(&mut Slot<V>) -> bool + 'a;

pub(crate) struct Shard<V> {
    slots: HashMap<u64, Slot<V>, BuildHasherDefault<Prehashed>>,
    /// The order of eviction. The slots are in a separate map, so that a hit visits no list node.
    order: LruCache<u64, (), BuildHasherDefault<Prehashed>>,
    /// The highest number of slots since the map was last shrunk.
    peak: usize,
    pub bytes: usize,
    pub capacity: usize,
    pub evictions: u64,
}

impl<V> Shard<V> {
    pub fn new(capacity: usize) -> Self {
        let order = LruCache::unbounded_with_hasher(BuildHasherDefault::default());
        Self { slots: HashMap::default(), order, peak: 0, bytes: 0, capacity, evictions: 0 }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub fn get(&self, hash: u64) -> Option<&Slot<V>> {
        self.slots.get(&hash)
    }

    /// Moves a slot to the front, and clears its mark.
    pub fn promote(&mut self, hash: u64) {
        if let Some(slot) = self.slots.get_mut(&hash) {
            *slot.marked.get_mut() = false;
            self.order.promote(&hash);
        }
    }

    /// The slots, from the most recently used to the least.
    pub fn iter(&self) -> impl Iterator<Item = &Slot<V>> {
        self.order.iter().map(|(hash, ())| &self.slots[hash])
    }

    /// Stores `slot`, unless a newer entry is under its hash. The slot must fit the capacity.
    pub fn insert(&mut self, hash: u64, mut slot: Slot<V>, discarded: &mut Discarded<V>) -> bool {
        if let Some(old) = self.slots.get(&hash) {
            // A query that began on an older view can finish last. Keep the newer entry.
            if !old.invalidated && old.entry.load().order > slot.entry.load().order {
                discarded.push(slot);
                return false;
            }
            *slot.asked_at.get_mut() = slot.asked_at().max(old.asked_at()).0;
            self.discard(hash, discarded);
        }
        self.evict_down_to(self.capacity - slot.bytes, discarded);
        self.bytes += slot.bytes;
        self.slots.insert(hash, slot);
        self.order.push(hash, ());
        self.peak = self.peak.max(self.slots.len());
        true
    }

    /// Lets `keep` change a slot, and removes the slot if it returns false.
    pub fn edit(&mut self, hash: u64, discarded: &mut Discarded<V>, keep: &mut Keep<'_, V>) {
        if self.slots.get_mut(&hash).is_some_and(|slot| !keep(slot)) {
            self.discard(hash, discarded);
        }
    }

    /// Like [`Shard::edit`], for every slot.
    pub fn edit_all(&mut self, discarded: &mut Discarded<V>, keep: &mut Keep<'_, V>) {
        let unwanted = self.slots.iter_mut().filter_map(|(hash, it)| (!keep(it)).then_some(*hash));
        for hash in unwanted.collect::<Vec<_>>() {
            self.discard(hash, discarded);
        }
    }

    pub fn evict_down_to(&mut self, bytes: usize, discarded: &mut Discarded<V>) {
        while self.bytes > bytes
            && let Some((&oldest, ())) = self.order.peek_lru()
        {
            if self.slots[&oldest].marked.load(Relaxed) {
                self.promote(oldest);
            } else {
                self.evictions += 1;
                self.discard(oldest, discarded);
            }
        }
    }

    fn discard(&mut self, hash: u64, discarded: &mut Discarded<V>) {
        let Some(slot) = self.slots.remove(&hash) else { return };
        self.order.pop(&hash);
        self.bytes -= slot.bytes;
        discarded.push(slot);
        if self.peak > 64 && self.slots.len() < self.peak / 8 * 7 {
            self.slots.shrink_to_fit();
            // Any change of limit makes `lru` give back the map's spare buckets.
            self.order.resize(NonZeroUsize::new(usize::MAX - 1).unwrap_or(NonZeroUsize::MAX));
            self.order.resize(NonZeroUsize::MAX);
            self.peak = self.slots.len();
        }
    }
}

#[derive(Default)]
struct Prehashed(u64);

impl Hasher for Prehashed {
    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }

    #[inline]
    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }

    fn write(&mut self, _: &[u8]) {
        unreachable!("a shard's keys are u64");
    }
}
