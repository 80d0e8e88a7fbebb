//! The hashes of the keys that were evicted lately. A key that comes back soon was evicted too early.
//!
//! Whole hashes are kept. They are seeded at random, so with shorter ones, which collide, the same
//! trace would not always evict the same entries.

use hashbrown::HashTable;

use crate::entry::List;

/// Two generations, so that forgetting needs no order. The lowest bit of each hash is replaced by
/// whether the entry had left probation.
#[derive(Default)]
pub(super) struct Ghosts {
    young: HashTable<u64>,
    old: HashTable<u64>,
}

impl Ghosts {
    /// Remembers an eviction from `list`. Between half of `most` and all of that many are kept.
    pub fn add(&mut self, hash: u64, list: List, most: usize) {
        if self.young.len() > most / 2 {
            self.old = std::mem::take(&mut self.young);
        }
        let ghost = hash & !1 | u64::from(list != List::Probation);
        self.young.entry(hash >> 1, |it| it >> 1 == hash >> 1, |it| it >> 1).insert(ghost);
    }

    /// The list that this key's entry was last evicted from.
    pub fn get(&self, hash: u64) -> Option<List> {
        let find =
            |ghosts: &HashTable<u64>| ghosts.find(hash >> 1, |it| it >> 1 == hash >> 1).copied();
        let ghost = find(&self.young).or_else(|| find(&self.old))?;
        Some(if ghost & 1 == 0 { List::Probation } else { List::Main })
    }
}
