//! What the cache allocates. The counting allocator is kept out of the binaries that take times.

mod allocator;

use benches::workload::{self, Block, KEYS, RECEIVER, REPLY_BYTES};
use benches::{Target, report, row};
use replica_cache::{Cache, CacheBuilder, Key, Reads, Tracking};

const STORES: usize = 300_000;

fn store(cache: &Cache<Vec<u8>>, view: &Block, key: Key<'_>, bytes: usize, read: fn(&mut Reads)) {
    let execute = |reads: &mut Reads| {
        read(reads);
        Ok::<_, ()>(vec![1; bytes])
    };
    cache.get_or_execute(key, view, execute).expect("an answer");
}

fn read_much(reads: &mut Reads) {
    reads.source();
    reads.canister(RECEIVER);
    reads.tag(b"balance of an owner");
}

/// Covers every way to a hit: both levels, shared and private entries, long payloads, and forks.
fn allocations_per_hit() {
    let (queries, view) = (Vec::from_iter(workload::queries().take(KEYS)), Block::at(1));
    let mut keys: Vec<_> = queries.iter().map(|query| query.key()).collect();
    keys.push(Key::new("alice", RECEIVER, "upload", &[0; 100_000]));
    let (mut hits, mut allocations) = (0, 0);
    for level in [Tracking::Environment, Tracking::Full] {
        let settings = CacheBuilder::new(32 << 20).tracking(level);
        let cache = settings.clone().build();
        for (index, key) in keys.iter().enumerate() {
            store(&cache, &view, *key, REPLY_BYTES, [|_: &mut Reads| {}, read_much][index % 2]);
        }
        for cache in [&cache, &cache.fork(settings)] {
            let hit =
                |key: &Key| drop(cache.get_or_execute(*key, &view, |_| Err(())).expect("a hit"));
            // A thread's first call makes its counters.
            hit(&keys[0]);
            allocations += allocator::allocations(|| keys.iter().for_each(hit));
            hits += keys.len();
        }
    }
    row("Allocations per hit", allocations as f64 / hits as f64, Target::Exactly(0));
}

/// The peak while new keys displace the cache's content many times over. A hash table's load
/// depends on the capacity, so this takes the worst of eight that span one doubling.
fn memory_when_full(entries: &str, reply_bytes: fn(usize) -> usize, read: fn(&mut Reads)) {
    let view = Block::at(1);
    let ratio = |capacity: usize| {
        let peak = allocator::peak_bytes(|| {
            let cache = Cache::new(capacity);
            for (index, query) in workload::queries().enumerate().take(STORES) {
                store(&cache, &view, query.key(), reply_bytes(index), read);
            }
            assert!(cache.stats().evictions > 10 * cache.stats().entries as u64);
        });
        peak as f64 / capacity as f64
    };
    let worst = (8..16).map(|halves| ratio(halves << 19)).fold(0.0, f64::max);
    let measure = format!("Peak memory of a full cache against its capacity: {entries}");
    row(&measure, worst, Target::AtMost(1.2));
}

/// What a full cache holds for each entry, beyond the bytes of its key. The replies are empty, so
/// they hold nothing. Each entry has its own block, and the keys' lengths cover every padding. Like
/// the peak, this is the worst of eight capacities. `pick` gives the number of each request's key.
fn bookkeeping(pick: fn(usize) -> usize, read: fn(&mut Reads)) -> f64 {
    let queries = Vec::from_iter(workload::queries().take(STORES));
    let per_entry = |capacity: usize| {
        let before = allocator::held_bytes();
        let cache = Cache::new(capacity);
        let mut key_bytes = 0;
        for index in (0..STORES).map(pick) {
            let key = queries[index].key();
            let parts = [key.source(), key.receiver(), key.method(), &key.payload()[index % 16..]];
            key_bytes += parts.concat().len();
            let key = Key::new(parts[0], parts[1], parts[2], parts[3]);
            store(&cache, &Block::at(index as u64), key, 0, read);
        }
        let held = allocator::held_bytes() - before;
        held as f64 / cache.stats().entries as f64 - key_bytes as f64 / STORES as f64
    };
    (8..16).map(|halves| per_entry(halves << 19)).fold(0.0, f64::max)
}

fn main() {
    allocations_per_hit();
    row("Bookkeeping for each entry", bookkeeping(|index| index, |_| {}), Target::Bytes(329));
    // Each key comes back at two distances, so every list turns over.
    let returning = |index: usize| (index / 3).saturating_sub([0, 1_000, 4_000][index % 3]);
    row("The same, with keys that come back", bookkeeping(returning, |_| {}), Target::Bytes(329));
    let much = bookkeeping(|index| index, read_much);
    report("The same, with a tag and a sub-call", format!("{much:.0} bytes"));
    memory_when_full("empty replies", |_| 0, |_| {});
    memory_when_full("256-byte replies", |_| REPLY_BYTES, |_| {});
    memory_when_full("with a tag and a sub-call", |_| REPLY_BYTES, read_much);
    memory_when_full(
        "empty, then 16 KiB",
        |index| if index < STORES / 2 { 0 } else { 16 << 10 },
        |_| {},
    );
}
