//! The stored entries, in shards.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::shard::{Placement, Shard, Slot};
use super::stats::Stats;
use crate::call::{Policy, Time};
use crate::entry::{Audience, Entry, EntryGuard, Hashes, SlotStatus, in_place};
use crate::sync::{ReadMostlyLock, unpoisoned};

/// A shard is locked while its maps grow, so a large cache needs many.
const MAX_SHARDS: usize = 256;
const MIN_SHARD_BYTES: usize = 16 << 20;

#[derive(PartialEq, Eq)]
pub(crate) enum Insertion {
    Stored,
    TooLarge,
    Declined,
}

pub(crate) struct Table<V> {
    /// Their number is a power of two.
    shards: Box<[ReadMostlyLock<Shard<V>>]>,
    strict_lru: bool,
    /// How many answers a key may have.
    pub places: u8,
    /// Whether a method's latest entry was shared, by the method's hash. It only says where to look first.
    shared_methods: Box<[AtomicBool; 1024]>,
}

impl<V> Table<V> {
    pub fn new(capacity: usize, strict_lru: bool, places: u8) -> Self {
        let most = if strict_lru { 1 } else { (capacity / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS) };
        let count = 1 << most.ilog2();
        Self {
            shards: (0..count).map(|_| ReadMostlyLock::new(Shard::new(capacity / count))).collect(),
            strict_lru,
            places,
            shared_methods: Box::new([const { AtomicBool::new(true) }; 1024]),
        }
    }

    /// Picks a shard by bits 48 to 55. A shard's map uses the low bits and the top seven.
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

    /// Finds the entry under `hash`. The caller must still compare its key.
    #[inline(always)]
    pub fn find(&self, hash: u64, used_at: Option<Time>) -> Option<(EntryGuard<V>, SlotStatus)> {
        let shard = unpoisoned(self.shard(hash).read());
        let slot = shard.get(hash)?;
        if let Some(now) = used_at {
            slot.touch(now);
        }
        let status = SlotStatus { max_age: slot.max_age, invalidated: slot.invalidated };
        let entry = slot.entry.load();
        drop(shard);
        if self.strict_lru && used_at.is_some() {
            self.promote(hash);
        }
        Some((entry, status))
    }

    #[inline(never)]
    fn promote(&self, hash: u64) {
        unpoisoned(self.shard(hash).write()).promote(hash);
    }

    /// The hashes under which a key's answers can be, whether they are shared or not.
    pub fn places_of(&self, hashes: Hashes) -> impl Iterator<Item = u64> + use<V> {
        (0..self.places).flat_map(move |place| hashes.both().map(|hash| in_place(hash, place)))
    }

    /// When the entry under this hash was last asked for.
    pub fn asked_at(&self, hash: u64) -> Option<Time> {
        unpoisoned(self.shard(hash).read()).get(hash).map(Slot::asked_at)
    }

    /// Stores `slot`. `policy` is called under the shard's lock, so a change of policy cannot miss it.
    pub fn insert(
        &self,
        hash: u64,
        mut slot: Slot<V>,
        placement: Placement,
        discarded: &mut Vec<Slot<V>>,
        policy: impl FnOnce() -> Policy,
    ) -> Insertion {
        let mut shard = unpoisoned(self.shard(hash).write());
        let policy = policy();
        slot.max_age = policy.max_age;
        let refusal = match policy.caches {
            false => Insertion::Declined,
            true if slot.bytes > shard.capacity => Insertion::TooLarge,
            true if shard.insert(hash, slot, placement, discarded) => return Insertion::Stored,
            true => return Insertion::Declined,
        };
        discarded.push(slot);
        refusal
    }

    /// Lets `keep` change the slots under `hashes`, or every slot if that is `None`. Removes those
    /// for which it returns false.
    pub fn edit(&self, hashes: Option<&[u64]>, mut keep: impl FnMut(&mut Slot<V>) -> bool) {
        let Some(hashes) = hashes else {
            return self.change_shards(|shard, discarded| shard.edit_all(discarded, &mut keep));
        };
        let mut discarded = Vec::new();
        for &hash in hashes {
            unpoisoned(self.shard(hash).write()).edit(hash, &mut discarded, &mut keep);
        }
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

    /// The entries that are not invalidated, and when each was last asked for. One shard is locked
    /// at a time, and its most recent entry comes first.
    pub fn entries(&self) -> impl Iterator<Item = (Arc<Entry<V>>, Time)> {
        self.shards.iter().flat_map(|shard| {
            let shard = unpoisoned(shard.read());
            let valid = shard.iter().filter(|slot| !slot.invalidated);
            valid.map(|slot| (slot.entry.load_full(), slot.asked_at())).collect::<Vec<_>>()
        })
    }

    pub fn add_to(&self, stats: &mut Stats) {
        for shard in self.shards.iter().map(|shard| unpoisoned(shard.read())) {
            stats.entries += shard.len();
            stats.bytes += shard.bytes;
            stats.capacity += shard.capacity;
            stats.evictions += shard.evictions;
        }
    }
}
