//! The stored entries, in shards.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::Guard;

use super::shard::{Shard, Slot};
use crate::call::{Policy, Time};
use crate::entry::{Address, Audience, Entry, Hashes, SlotStatus};
use crate::sync::{ReadMostlyLock, unpoisoned};

/// A shard is locked while its maps grow, so a large cache needs many.
const MAX_SHARDS: usize = 256;
const MIN_SHARD_BYTES: usize = 16 << 20;

/// Whether a lookup counts as a use of the entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Visit {
    Use,
    Peek,
}

/// An entry, lent without counting a reference.
pub(crate) type EntryGuard<V> = Guard<Arc<Entry<V>>>;

#[derive(PartialEq, Eq)]
pub(crate) enum Insertion {
    Stored,
    TooLarge,
    Declined,
}

pub(crate) struct Table<V> {
    /// A power of two of them.
    shards: Box<[ReadMostlyLock<Shard<V>>]>,
    strict_lru: bool,
    /// By hash of the method: whether its latest entry was shared. Only a guess at where to look first.
    shared_methods: Box<[AtomicBool; 1024]>,
}

impl<V> Table<V> {
    pub fn new(capacity: usize, strict_lru: bool) -> Self {
        let most = if strict_lru { 1 } else { (capacity / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS) };
        let count = 1 << most.ilog2();
        Self {
            shards: (0..count).map(|_| ReadMostlyLock::new(Shard::new(capacity / count))).collect(),
            strict_lru,
            shared_methods: Box::new([const { AtomicBool::new(true) }; 1024]),
        }
    }

    /// The map within a shard uses the low bits and the top seven.
    #[inline]
    fn shard(&self, hash: u64) -> &ReadMostlyLock<Shard<V>> {
        &self.shards[(hash >> 48) as usize & (self.shards.len() - 1)]
    }

    #[inline]
    fn shared_method(&self, hashes: Hashes) -> &AtomicBool {
        &self.shared_methods[hashes.method as usize % self.shared_methods.len()]
    }

    #[inline]
    pub fn likely_audience(&self, hashes: Hashes) -> Audience {
        if self.shared_method(hashes).load(Relaxed) { Audience::Anyone } else { Audience::Source }
    }

    pub fn expect_audience(&self, hashes: Hashes, audience: Audience) {
        if self.likely_audience(hashes) != audience {
            self.shared_method(hashes).store(audience == Audience::Anyone, Relaxed);
        }
    }

    /// The entry under `hash`, whose key is yet to be compared.
    #[inline(always)]
    pub fn find(&self, hash: u64, visit: Visit, now: Time) -> Option<(EntryGuard<V>, SlotStatus)> {
        let shard = unpoisoned(self.shard(hash).read());
        let slot = shard.get(hash)?;
        if visit == Visit::Use {
            slot.touch(now);
        }
        let status = SlotStatus { max_age: slot.max_age, invalidated: slot.invalidated };
        let entry = slot.entry.load();
        drop(shard);
        if self.strict_lru && visit == Visit::Use {
            self.promote(hash);
        }
        Some((entry, status))
    }

    #[inline(never)]
    fn promote(&self, hash: u64) {
        unpoisoned(self.shard(hash).write()).promote(hash);
    }

    /// When the entry under this hash was last asked for.
    pub fn asked_at(&self, hash: u64) -> Option<Time> {
        unpoisoned(self.shard(hash).read()).get(hash).map(Slot::asked_at)
    }

    /// `policy` is asked under the lock, so a sweep for a new policy cannot miss this slot.
    pub fn insert(
        &self,
        hash: u64,
        mut slot: Slot<V>,
        discarded: &mut Vec<Slot<V>>,
        policy: impl FnOnce() -> Policy,
    ) -> Insertion {
        let mut shard = unpoisoned(self.shard(hash).write());
        let policy = policy();
        slot.max_age = policy.max_age;
        let refusal = match policy.caches {
            false => Insertion::Declined,
            true if slot.bytes > shard.capacity => Insertion::TooLarge,
            true if shard.insert(hash, slot, discarded) => return Insertion::Stored,
            true => return Insertion::Declined,
        };
        discarded.push(slot);
        refusal
    }

    /// Lets `keep` change the slots that could answer `address`, or every slot, and removes those
    /// for which it returns false.
    pub fn edit(&self, address: Option<&Address<'_>>, mut keep: impl FnMut(&mut Slot<V>) -> bool) {
        match address {
            Some(address) => {
                for hash in [Audience::Source, Audience::Anyone].map(|whom| address.hashes.of(whom))
                {
                    self.edit_one(hash, &mut keep);
                }
            }
            None => self.change_shards(|shard, discarded| shard.edit_all(discarded, &mut keep)),
        }
    }

    pub fn edit_one(&self, hash: u64, keep: impl FnOnce(&mut Slot<V>) -> bool) {
        let mut discarded = Vec::new();
        unpoisoned(self.shard(hash).write()).edit(hash, &mut discarded, keep);
    }

    pub fn resize(&self, capacity: usize) {
        self.change_shards(|shard, discarded| {
            shard.capacity = capacity / self.shards.len();
            shard.evict_down_to(shard.capacity, discarded);
        });
    }

    fn change_shards(&self, mut change: impl FnMut(&mut Shard<V>, &mut Vec<Slot<V>>)) {
        for shard in &self.shards {
            let mut discarded = Vec::new();
            let mut shard = unpoisoned(shard.write());
            change(&mut shard, &mut discarded);
        }
    }

    /// What `inspect` makes of each shard, which is locked only meanwhile.
    pub fn map_shards<T>(&self, inspect: impl Fn(&Shard<V>) -> T) -> impl Iterator<Item = T> {
        self.shards.iter().map(move |shard| inspect(&*unpoisoned(shard.read())))
    }
}
