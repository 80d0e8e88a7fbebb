//! The caches that are compared, each with room for the same number of entries.

use std::collections::hash_map::DefaultHasher;
use std::hash::BuildHasherDefault;

use benches::workload::{Block, METHOD, RECEIVER};
use quick_cache::UnitWeighter;
use quick_cache::unsync::DefaultLifecycle;
use replica_cache::{Cache, CacheBuilder, Key, Reads};

/// With a fixed hasher, a peer's figures are the same in each run.
type Fixed = BuildHasherDefault<DefaultHasher>;

/// Asks for a key whose execution takes this much work, and says whether it hit.
pub type Ask = Box<dyn FnMut(u64, u64) -> bool>;

/// Makes a cache with room for this many entries.
type Make = fn(usize) -> Ask;

/// Ours first, and then the peers.
pub const CACHES: [(&str, Make); 3] =
    [("replica-cache", ours), ("quick_cache", quick_cache), ("moka", moka)];

fn ours(entries: usize) -> Ask {
    let ask = |cache: &Cache<u64>, view: &Block, key: u64, work: u64| {
        let payload = key.to_le_bytes();
        let execute = |reads: &mut Reads| {
            reads.charge(work);
            Ok::<_, ()>(key)
        };
        let answer = cache.get_or_execute(Key::new("", RECEIVER, METHOD, &payload), view, execute);
        answer.expect("an answer").outcome().is_hit()
    };
    let (view, probe) = (Block::at(1), Cache::new(1 << 20));
    ask(&probe, &view, 0, 1);
    let cache = CacheBuilder::new(entries * probe.stats().bytes).build();
    Box::new(move |key, work| ask(&cache, &view, key, work))
}

/// It has one shard, so that no room is lost to an uneven split.
fn quick_cache(entries: usize) -> Ask {
    let (hasher, lifecycle) = (Fixed::default(), DefaultLifecycle::default());
    let mut cache =
        quick_cache::unsync::Cache::with(entries as u64, UnitWeighter, hasher, lifecycle);
    Box::new(move |key, _| {
        let is_hit = cache.get(&key).is_some();
        if !is_hit {
            cache.insert(key, ());
        }
        is_hit
    })
}

/// It has its default policy, TinyLFU. It evicts after each miss, or it would outgrow its room.
fn moka(entries: usize) -> Ask {
    let cache = moka::sync::Cache::builder().max_capacity(entries as u64);
    let cache = cache.build_with_hasher(Fixed::default());
    Box::new(move |key, _| {
        let is_hit = cache.get(&key).is_some();
        if !is_hit {
            cache.insert(key, ());
            cache.run_pending_tasks();
        }
        is_hit
    })
}
