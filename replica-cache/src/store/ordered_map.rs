//! A map from hashes to entries, which also keeps each of them in one of the LRU lists.

use std::num::NonZeroUsize;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashTable;
use lru::LruCache;

use crate::call::allocated;
use crate::entry::{Entry, List, Standing};

/// A bucket of the map takes 9 bytes, and a map that has just grown is about a third full.
const MAP_BYTES: usize = 26;
/// `lru` has a node for each entry, and buckets of 17 bytes that can be only a third full.
const ORDER_BYTES: usize = allocated(24) + 3 * 17;
/// There is up to one ghost for each entry, in buckets of 9 bytes that are about half full.
const GHOST_BYTES: usize = 17;
/// What an entry is charged for its place.
pub(super) const BYTES_PER_PLACE: usize = MAP_BYTES + ORDER_BYTES + GHOST_BYTES;

pub(super) struct OrderedMap<V> {
    map: HashTable<Entry<V>>,
    /// These are apart from the map, so that a hit visits no list node.
    lists: [Order; List::ALL.len()],
}

struct Order {
    hashes: LruCache<u64, ()>,
    /// What the list's entries count toward the capacity.
    bytes: usize,
    /// How many entries have left the list since its buckets were last trimmed.
    removals: usize,
}

impl Order {
    fn push(&mut self, hash: u64, bytes: u32) {
        self.hashes.push(hash, ());
        self.bytes += bytes as usize;
    }

    fn remove(&mut self, hash: u64, bytes: u32) {
        self.hashes.pop(&hash);
        self.bytes -= bytes as usize;
        self.removals += 1;
        // Removals make `lru` double its buckets. Any change of limit makes it give the spare ones back.
        if self.removals > self.hashes.len() / 2 + 16 {
            self.removals = 0;
            self.hashes.resize(NonZeroUsize::new(usize::MAX - 1).unwrap_or(NonZeroUsize::MAX));
            self.hashes.resize(NonZeroUsize::MAX);
        }
    }
}

#[inline]
fn hash_of<V>(entry: &Entry<V>) -> u64 {
    entry.slot.hash.load(Relaxed)
}

impl<V> OrderedMap<V> {
    pub fn new() -> Self {
        let list = |_| Order { hashes: LruCache::unbounded(), bytes: 0, removals: 0 };
        Self { map: HashTable::new(), lists: List::ALL.map(list) }
    }

    pub fn len(&self) -> usize {
        self.map.len()
    }

    pub fn bytes(&self) -> usize {
        self.lists.iter().map(|list| list.bytes).sum()
    }

    pub fn bytes_in(&self, list: List) -> usize {
        self.lists[list as usize].bytes
    }

    #[inline(always)]
    pub fn get(&self, hash: u64) -> Option<&Entry<V>> {
        self.map.find(hash, |entry| hash_of(entry) == hash)
    }

    pub fn oldest(&self, list: List) -> Option<(u64, &Entry<V>)> {
        let (&hash, ()) = self.lists[list as usize].hashes.peek_lru()?;
        Some((hash, self.get(hash)?))
    }

    /// The highest list comes first, and the newest entry of each.
    pub fn safest_first(&self) -> impl Iterator<Item = &Entry<V>> {
        self.lists
            .iter()
            .rev()
            .flat_map(|list| &list.hashes)
            .filter_map(|(hash, ())| self.get(*hash))
    }

    /// The entries with their hashes, in no order. This is quicker than following the list.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &Entry<V>)> {
        self.map.iter().map(|entry| (hash_of(entry), entry))
    }

    /// Adds `entry` as the newest of its list. No entry may be under `hash` yet.
    pub fn push(&mut self, hash: u64, entry: Entry<V>, standing: Standing) {
        if self.map.len() == self.map.capacity() {
            self.rebuild();
        }
        entry.slot.hash.store(hash, Relaxed);
        entry.slot.set_standing(standing);
        self.lists[standing.list as usize].push(hash, entry.slot.bytes.load(Relaxed));
        self.map.insert_unique(hash, entry, hash_of);
    }

    /// Gives an entry this standing, and makes it the newest of that list.
    pub fn requeue(&mut self, hash: u64, standing: Standing) {
        let Some(entry) = self.get(hash) else { return };
        let (from, bytes) = (entry.slot.standing().list, entry.slot.bytes.load(Relaxed));
        entry.slot.set_standing(standing);
        if from == standing.list {
            self.lists[from as usize].hashes.promote(&hash);
        } else {
            self.lists[from as usize].remove(hash, bytes);
            self.lists[standing.list as usize].push(hash, bytes);
        }
    }

    pub fn remove(&mut self, hash: u64) -> Option<Entry<V>> {
        let (entry, _) = self.map.find_entry(hash, |entry| hash_of(entry) == hash).ok()?.remove();
        self.lists[entry.slot.standing().list as usize]
            .remove(hash, entry.slot.bytes.load(Relaxed));
        if self.map.allocation_size() > (self.len() + 16) * MAP_BYTES / 4 * 5 {
            self.rebuild();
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
