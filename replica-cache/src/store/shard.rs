//! One part of the table: an LRU list that is bounded in bytes.

use std::sync::atomic::Ordering::Relaxed;

use super::ordered_map::OrderedMap;
use crate::entry::{Entry, in_place};

/// Entries that have left a shard. They are dropped after its lock is released, since dropping runs
/// the embedder's code.
pub(crate) type Discarded<V> = Vec<Entry<V>>;

/// What a shard needs to choose between the answers for one key.
#[derive(Clone, Copy)]
pub(crate) struct Placement {
    /// How many answers the key may have.
    pub places: u8,
    /// The height of the chain's head.
    pub head: u64,
}

pub(super) struct Shard<V> {
    pub entries: OrderedMap<V>,
    pub bytes: usize,
    pub capacity: usize,
    pub evictions: u64,
}

impl<V> Shard<V> {
    pub fn new(capacity: usize) -> Self {
        Self { entries: OrderedMap::new(), bytes: 0, capacity, evictions: 0 }
    }

    /// Makes an entry the newest, and clears its mark.
    pub fn promote(&mut self, hash: u64) {
        if let Some(entry) = self.entries.get(hash) {
            entry.slot.marked.store(false, Relaxed);
            self.entries.make_newest(hash);
        }
    }

    /// Stores `entry`, which must fit the capacity. The newest answer for a key is under `hash`. An
    /// older one is kept only if there is a spare place for it. Returns whether `entry` was stored.
    pub fn insert(
        &mut self,
        hash: u64,
        entry: Entry<V>,
        placement: Placement,
        discarded: &mut Discarded<V>,
    ) -> bool {
        if let Some(old) = self.entries.get(hash) {
            let old_is_newer = match (old.order, entry.order) {
                (Some(old), Some(new)) => old.is_after(new, placement.head),
                (old, _) => old.is_some(),
            };
            // A query that began on an older view can finish last. Keep the newer entry.
            if old_is_newer && !old.slot.status().invalidated {
                return self.insert_spare(hash, entry, placement.places, 0, discarded);
            }
            entry.slot.note_asked_at(old.slot.asked_at());
            if let Some(old) = self.take(hash) {
                old.slot.marked.store(false, Relaxed);
                // The replaced answer is probably outdated, so it displaces none that is in use.
                self.insert_spare(hash, old, placement.places, 1, discarded);
            }
        }
        self.push(hash, entry, discarded);
        true
    }

    /// Puts `entry` in the spare place that has gone unused for longest. It is discarded if that
    /// place was used within the last `min_unused` answers for the key.
    fn insert_spare(
        &mut self,
        hash: u64,
        entry: Entry<V>,
        places: u8,
        min_unused: u8,
        discarded: &mut Discarded<V>,
    ) -> bool {
        const EMPTY: u8 = u8::MAX;
        let mut unused = |hash| {
            let spare = self.entries.get(hash).map(|entry| &entry.slot);
            let Some(spare) = spare.filter(|it| !it.status().invalidated) else { return EMPTY };
            let unused = match spare.marked.load(Relaxed) {
                true => 0,
                false => (spare.unused.load(Relaxed) + 1).min(EMPTY - 1),
            };
            spare.unused.store(unused, Relaxed);
            if unused == 0 {
                self.promote(hash);
            }
            unused
        };
        // An entry from a file takes only an empty place.
        let min_unused = if entry.order.is_none() { EMPTY } else { min_unused };
        let spares = (1..places).map(|place| in_place(hash, place));
        match spares.map(|hash| (unused(hash), hash)).max() {
            Some((unused, hash)) if unused >= min_unused && !entry.slot.status().invalidated => {
                entry.slot.unused.store(0, Relaxed);
                discarded.extend(self.take(hash));
                self.push(hash, entry, discarded);
                true
            }
            _ => {
                discarded.push(entry);
                false
            }
        }
    }

    fn push(&mut self, hash: u64, entry: Entry<V>, discarded: &mut Discarded<V>) {
        let bytes = entry.slot.bytes.load(Relaxed) as usize;
        self.evict_down_to(self.capacity - bytes, discarded);
        self.bytes += bytes;
        self.entries.push(hash, entry);
    }

    pub fn evict_down_to(&mut self, bytes: usize, discarded: &mut Discarded<V>) {
        while self.bytes > bytes
            && let Some((hash, oldest)) = self.entries.oldest()
        {
            if oldest.slot.marked.load(Relaxed) {
                self.promote(hash);
            } else {
                self.evictions += 1;
                discarded.extend(self.take(hash));
            }
        }
    }

    pub fn take(&mut self, hash: u64) -> Option<Entry<V>> {
        let entry = self.entries.remove(hash)?;
        self.bytes -= entry.slot.bytes.load(Relaxed) as usize;
        Some(entry)
    }
}
