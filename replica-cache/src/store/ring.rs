//! A map from hashes to entries, which also keeps them in the order of eviction.
//!
//! The entries link to each other in a ring, so the newest one comes just before the oldest. The
//! links are in the entries, and the map holds only a pointer to each.

use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashTable;

use crate::entry::{Entry, Links};

/// What an entry is charged for its part of the map. A bucket takes 9 bytes, and a map that has just
/// grown is about a third full.
pub(super) const MAP_BYTES_PER_ENTRY: usize = 26;

pub(super) struct Ring<V> {
    map: HashTable<Entry<V>>,
    /// The hash of the oldest entry, if the map is not empty.
    oldest: u64,
}

#[inline]
fn hash_of<V>(entry: &Entry<V>) -> u64 {
    entry.slot.hash.load(Relaxed)
}

impl<V> Ring<V> {
    pub fn new() -> Self {
        Self { map: HashTable::new(), oldest: 0 }
    }

    pub fn len(&self) -> usize {
        self.map.len()
    }

    #[inline(always)]
    pub fn get(&self, hash: u64) -> Option<&Entry<V>> {
        self.map.find(hash, |entry| hash_of(entry) == hash)
    }

    pub fn oldest(&self) -> Option<(u64, &Entry<V>)> {
        Some((self.oldest, self.get(self.oldest)?))
    }

    pub fn newest_first(&self) -> impl Iterator<Item = &Entry<V>> {
        let older = |entry: &&Entry<V>| self.get(entry.links.older.load(Relaxed));
        std::iter::successors(self.get(self.oldest), older).skip(1).take(self.len())
    }

    /// The entries with their hashes, in no order. This is quicker than following the ring.
    pub fn iter(&self) -> impl Iterator<Item = (u64, &Entry<V>)> {
        self.map.iter().map(|entry| (hash_of(entry), entry))
    }

    /// Adds `entry` as the newest. No entry may be under `hash` yet.
    pub fn push(&mut self, hash: u64, entry: Entry<V>) {
        if self.map.len() == self.map.capacity() {
            self.rebuild();
        }
        if self.map.is_empty() {
            self.oldest = hash;
            entry.links.older.store(hash, Relaxed);
        }
        entry.slot.hash.store(hash, Relaxed);
        self.map.insert_unique(hash, entry, hash_of);
        self.link_as_newest(hash);
    }

    pub fn make_newest(&mut self, hash: u64) {
        if hash == self.oldest {
            // The ring only has to turn by one.
            self.oldest = self.links(hash).newer.load(Relaxed);
        } else {
            self.unlink(hash);
            self.link_as_newest(hash);
        }
    }

    pub fn remove(&mut self, hash: u64) -> Option<Entry<V>> {
        self.get(hash)?;
        self.unlink(hash);
        let (entry, _) = self.map.find_entry(hash, |entry| hash_of(entry) == hash).ok()?.remove();
        if self.map.allocation_size() > (self.len() + 16) * MAP_BYTES_PER_ENTRY / 4 * 5 {
            self.rebuild();
        }
        Some(entry)
    }

    fn links(&self, hash: u64) -> &Links {
        &self.get(hash).expect("the ring links only stored entries").links
    }

    fn link_as_newest(&self, hash: u64) {
        let (own, oldest) = (self.links(hash), self.links(self.oldest));
        let newest = oldest.older.load(Relaxed);
        own.older.store(newest, Relaxed);
        own.newer.store(self.oldest, Relaxed);
        self.links(newest).newer.store(hash, Relaxed);
        oldest.older.store(hash, Relaxed);
    }

    fn unlink(&mut self, hash: u64) {
        let own = self.links(hash);
        let (older, newer) = (own.older.load(Relaxed), own.newer.load(Relaxed));
        self.links(older).newer.store(newer, Relaxed);
        self.links(newer).older.store(older, Relaxed);
        if self.oldest == hash {
            self.oldest = newer;
        }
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
