//! One LRU list, bounded in bytes.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use lru::LruCache;

use crate::call::{MaxAge, Time, Value, allocated};
use crate::entry::{Entry, in_place};

/// An entry, with the facts about it that can change while it is stored.
pub(crate) struct Slot<V> {
    /// This is never swapped. `ArcSwap` is used because a load writes no reference count.
    pub entry: ArcSwap<Entry<V>>,
    pub bytes: usize,
    pub max_age: MaxAge,
    pub invalidated: bool,
    /// Whether the entry has been asked for since it last moved to the front.
    marked: AtomicBool,
    /// In a spare place: how many answers for its key have arrived since it was last used.
    unused: u8,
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
            unused: 0,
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

/// What decides between the answers for one key.
#[derive(Clone, Copy)]
pub(crate) struct Placement {
    /// How many answers the key may have.
    pub places: u8,
    /// The height of the chain's head.
    pub head: u64,
}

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

    /// Stores `slot`, which must fit the capacity. The newest answer for a key is under `hash`. An
    /// older one is kept only if there is a spare place for it. Returns whether `slot` was stored.
    pub fn insert(
        &mut self,
        hash: u64,
        mut slot: Slot<V>,
        placement: Placement,
        discarded: &mut Discarded<V>,
    ) -> bool {
        if let Some(old) = self.slots.get(&hash) {
            let is_newer = match (old.entry.load().order, slot.entry.load().order) {
                (Some(old), Some(new)) => old.is_after(new, placement.head),
                (old, _) => old.is_some(),
            };
            // A query that began on an older view can finish last. Keep the newer entry.
            if is_newer && !old.invalidated {
                return self.insert_spare(hash, slot, placement.places, 0, discarded);
            }
            *slot.asked_at.get_mut() = slot.asked_at().max(old.asked_at()).0;
            if let Some(mut old) = self.take(hash) {
                *old.marked.get_mut() = false;
                // The replaced answer is probably outdated, so it displaces none that is in use.
                self.insert_spare(hash, old, placement.places, 1, discarded);
            }
        }
        self.push(hash, slot, discarded);
        true
    }

    /// Puts `slot` in the spare place that has gone unused for longest, but for at least `min_unused`.
    fn insert_spare(
        &mut self,
        hash: u64,
        mut slot: Slot<V>,
        places: u8,
        min_unused: u8,
        discarded: &mut Discarded<V>,
    ) -> bool {
        const EMPTY: u8 = u8::MAX;
        let mut unused = |hash| {
            let Some(spare) = self.slots.get_mut(&hash).filter(|it| !it.invalidated) else {
                return EMPTY;
            };
            spare.unused =
                if *spare.marked.get_mut() { 0 } else { (spare.unused + 1).min(EMPTY - 1) };
            let unused = spare.unused;
            if unused == 0 {
                self.promote(hash);
            }
            unused
        };
        let spares = (1..places).map(|place| in_place(hash, place));
        let chosen = spares.map(|hash| (unused(hash), hash)).max().filter(|(unused, _)| {
            let is_from_file = slot.entry.load().order.is_none();
            !slot.invalidated && *unused >= if is_from_file { EMPTY } else { min_unused }
        });
        let Some((_, hash)) = chosen else {
            discarded.push(slot);
            return false;
        };
        slot.unused = 0;
        self.discard(hash, discarded);
        self.push(hash, slot, discarded);
        true
    }

    fn push(&mut self, hash: u64, slot: Slot<V>, discarded: &mut Discarded<V>) {
        self.evict_down_to(self.capacity - slot.bytes, discarded);
        self.bytes += slot.bytes;
        self.slots.insert(hash, slot);
        self.order.push(hash, ());
        self.peak = self.peak.max(self.slots.len());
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
        discarded.extend(self.take(hash));
    }

    fn take(&mut self, hash: u64) -> Option<Slot<V>> {
        let slot = self.slots.remove(&hash)?;
        self.order.pop(&hash);
        self.bytes -= slot.bytes;
        if self.peak > 64 && self.slots.len() < self.peak / 8 * 7 {
            self.slots.shrink_to_fit();
            // Any change of limit makes `lru` give back the map's spare buckets.
            self.order.resize(NonZeroUsize::new(usize::MAX - 1).unwrap_or(NonZeroUsize::MAX));
            self.order.resize(NonZeroUsize::MAX);
            self.peak = self.slots.len();
        }
        Some(slot)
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
