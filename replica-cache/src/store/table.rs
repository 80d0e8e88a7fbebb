//! The stored entries, in shards.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::ordered_map::BYTES_PER_PLACE;
use super::shard::{Discarded, Placement, Shard};
use super::stats::Stats;
use crate::call::{Policy, Time, Value};
use crate::entry::{Audience, Entry, EntryGuard, EntryHead, Hashes, List, in_place};
use crate::sync::{LendingLock, Reader};

/// A shard is locked while its map grows, so a large cache needs many.
const MAX_SHARDS: usize = 256;
const MIN_SHARD_BYTES: usize = 16 << 20;

#[derive(PartialEq, Eq)]
pub(crate) enum Insertion {
    Stored,
    TooLarge,
    Declined,
}

/// What an entry counts toward the capacity.
pub(crate) fn charged_bytes<V: Value>(entry: &Entry<V>) -> usize {
    entry.bytes().saturating_add(BYTES_PER_PLACE)
}

type LockedShard<V> = LendingLock<Shard<V>, EntryHead<V>>;

pub(crate) struct Table<V> {
    /// Their number is a power of two.
    shards: Box<[LockedShard<V>]>,
    strict_lru: bool,
    /// How many answers a key may have.
    pub places: u8,
    /// For each method's hash, whether its latest entry was shared by all callers. This is only a hint
    /// for which kind of entry to look for first.
    shared_methods: Box<[AtomicBool; 1024]>,
}

impl<V> Table<V> {
    pub fn new(capacity: usize, strict_lru: bool, places: u8) -> Self {
        let most = if strict_lru { 1 } else { (capacity / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS) };
        let count = 1 << most.ilog2();
        Self {
            shards: (0..count)
                .map(|_| LendingLock::new(Shard::new(capacity / count, strict_lru)))
                .collect(),
            strict_lru,
            places,
            shared_methods: Box::new([const { AtomicBool::new(true) }; 1024]),
        }
    }

    /// Picks a shard by bits 48 to 55 of the hash, since a shard's map uses the low and the top bits.
    #[inline]
    fn shard(&self, hash: u64) -> &LockedShard<V> {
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

    /// Finds the entry under `hash`, and notes that it was asked for if `asked_at` is given. The
    /// caller must still compare the entry's key.
    #[inline(always)]
    pub fn find(&self, reader: Reader, hash: u64, asked_at: Option<Time>) -> Option<EntryGuard<V>> {
        let entry = self.shard(hash).lend(reader, move |shard| shard.entries.get(hash))?;
        if let Some(now) = asked_at {
            entry.slot.note_asked_at(now);
            if self.strict_lru {
                self.promote(reader, hash);
            }
        }
        Some(entry)
    }

    #[cold]
    #[inline(never)]
    fn promote(&self, reader: Reader, hash: u64) {
        self.shard(hash).write(Some(reader), |shard| shard.credit(hash));
    }

    /// Every hash that one of a key's answers can be stored under, shared or not.
    pub fn places_of(&self, hashes: Hashes) -> impl Iterator<Item = u64> + use<V> {
        (0..self.places).flat_map(move |place| hashes.both().map(|hash| in_place(hash, place)))
    }

    /// When the entry under this hash was last asked for.
    pub fn asked_at(&self, hash: u64) -> Option<Time> {
        self.shard(hash).read(|shard| Some(shard.entries.get(hash)?.slot.asked_at()))
    }

    /// Stores an entry that has never been in a table. `policy` is called under the shard's lock, so
    /// a change of policy cannot miss the entry.
    pub fn insert(
        &self,
        writer: Reader,
        hash: u64,
        entry: &Entry<V>,
        placement: Placement,
        discarded: &mut Discarded<V>,
        policy: impl FnOnce() -> Policy,
    ) -> Insertion
    where
        V: Value,
    {
        let bytes = u32::try_from(charged_bytes(entry)).ok();
        self.shard(hash).write(Some(writer), |shard| {
            let policy = policy();
            if !policy.caches {
                return Insertion::Declined;
            }
            let Some(bytes) = bytes.filter(|bytes| *bytes as usize <= shard.capacity) else {
                return Insertion::TooLarge;
            };
            entry.slot.bytes.store(bytes, Relaxed);
            entry.slot.max_age.store(policy.max_age.0, Relaxed);
            match shard.insert(hash, entry.clone(), placement, discarded) {
                true => Insertion::Stored,
                false => Insertion::Declined,
            }
        })
    }

    /// Calls `keep` on the entries under `hashes`, or on every entry if that is `None`. It may change
    /// their slots. Removes those for which it returns false.
    pub fn edit(&self, hashes: Option<&[u64]>, mut keep: impl FnMut(&Entry<V>) -> bool) {
        let Some(hashes) = hashes else {
            return self.change_shards(|shard, discarded| {
                let unwanted = shard.entries.iter().filter(|(_, entry)| !keep(entry));
                let unwanted: Vec<_> = unwanted.map(|(hash, _)| hash).collect();
                discarded
                    .extend(unwanted.into_iter().filter_map(|hash| shard.entries.remove(hash)));
            });
        };
        for &hash in hashes {
            let _discarded = self.shard(hash).write(None, |shard| {
                shard.entries.get(hash).filter(|entry| !keep(entry))?;
                shard.entries.remove(hash)
            });
        }
    }

    pub fn resize(&self, capacity: usize) {
        self.change_shards(|shard, discarded| {
            shard.capacity = capacity / self.shards.len();
            shard.make_room(List::Probation, 0, discarded);
        });
    }

    fn change_shards(&self, mut change: impl FnMut(&mut Shard<V>, &mut Discarded<V>)) {
        for shard in &self.shards {
            let mut discarded = Vec::new();
            shard.write(None, |shard| change(shard, &mut discarded));
        }
    }

    /// The entries that are not invalidated. One shard is locked at a time, and the entry that it would
    /// evict last comes first.
    pub fn entries(&self) -> impl Iterator<Item = Entry<V>> {
        let valid = |shard: &Shard<V>| {
            let entries = shard.entries.safest_first();
            entries.filter(|entry| !entry.slot.status().invalidated).cloned().collect::<Vec<_>>()
        };
        self.shards.iter().flat_map(move |shard| shard.read(valid))
    }

    pub fn add_to(&self, stats: &mut Stats) {
        for shard in &self.shards {
            shard.read(|shard| {
                stats.entries += shard.entries.len();
                stats.bytes += shard.entries.bytes();
                stats.capacity += shard.capacity;
                stats.evictions += shard.evictions;
            });
        }
    }
}
