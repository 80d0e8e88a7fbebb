//! A map from hashes to entries, which also keeps them in the order of eviction.

use std::num::NonZeroUsize;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashTable;
use lru::LruCache;

use crate::call::allocated;
use crate::entry::Entry;

/// A bucket of the map takes 9 bytes, and a map that has just grown is about a third full.
const MAP_BYTES: usize = 26;
/// `lru` has a node for each entry, and buckets of 17 bytes that can be only a quarter full.
const ORDER_BYTES: usize = allocated(24) + 4 * 17;
/// What an entry is charged for its place.
pub(super) const BYTES_PER_PLACE: usize = MAP_BYTES + ORDER_BYTES;

pub(super) struct OrderedMap<V> {
    map: HashTable<Entry<V>>,
    /// This is apart from the map, so that a hit visits no list node.
    order: LruCache<u64, ()>,
}

#[inline]
fn hash_of<V>(entry: &Entry<V>) -> u64 {
    entry.slot.hash.load(Relaxed)
}

impl<V> OrderedMap<V> {
    pub fn new() -> Self {
        Self { map: HashTable::new(), order: LruCache::unbounded() }
    }

    pub fn len(&self) -> usize {
        self.map.len()
    }

    #[inline(always)]
    pub fn get(&self, hash: u64) -> Option<&Entry<V>> {
        self.map.find(hash, |entry| hash_of(entry) == hash)
    }

    pub fn oldest(&self) -> Option<(u64, &Entry<V>)> {
        let (&hash, ()) = self.order.peek_lru()?;
        Some((hash, self.get(hash)?))
    }

    pub fn newest_first(&self) -> impl Iterator<Item = &Entry<V>> {
        self.order.iter().filter_map(|(hash, ())| self.get(*hash))
    }

    /// The entries with their hashes, in no order. This is quicker than following the list.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &Entry<V>)> {
        self.map.iter().map(|entry| (hash_of(entry), entry))
    }

    /// Adds `entry` as the newest. No entry may be under `hash` yet.
    pub fn push(&mut self, hash: u64, entry: Entry<V>) {
        if self.map.len() == self.map.capacity() {
            self.rebuild();
        }
        entry.slot.hash.store(hash, Relaxed);
        self.map.insert_unique(hash, entry, hash_of);
        self.order.push(hash, ());
    }

    pub fn make_newest(&mut self, hash: u64) {
        self.order.promote(&hash);
    }

    pub fn remove(&mut self, hash: u64) -> Option<Entry<V>> {
        let (entry, _) = self.map.find_entry(hash, |entry| hash_of(entry) == hash).ok()?.remove();
        self.order.pop(&hash);
        if self.map.allocation_size() > (self.len() + 16) * MAP_BYTES / 4 * 5 {
            self.rebuild();
            // Any change of limit makes `lru` give back its spare buckets.
            self.order.resize(NonZeroUsize::new(usize::MAX - 1).unwrap_or(NonZeroUsize::MAX));
            self.order.resize(NonZeroUsize::MAX);
        }
        Some(entry)
    }

    /// Moves the entries to a map with room for a quarter more. Left alone, a map that sees many
    /// removals would double until it is less than half full, and would never shrink.
    #[cold]
    fn rebuild(&mut self) {
        let room = HashTable::with_capacity(self.len() + self.len() / 4 + 1);
        for entry in std::mem::replace(&mut self.map, room) {
            self.map.insert_unique(hash_of(&entry), entry, hash_of);
        }
    }
}
