//! The caches that a hit is compared with. None of them validates anything.

use std::hash::{Hash, Hasher};
use std::hint::black_box;
use std::sync::{Arc, Mutex};

use benches::workload::{Query, REPLY_BYTES};
use lru::LruCache;
use quick_cache::{DefaultHashBuilder, Equivalent, Weighter};
use replica_cache::Key;

use crate::{CAPACITY, Hit, glance};

/// A key in one allocation.
#[derive(Clone, PartialEq, Eq)]
struct Packed {
    bytes: Box<[u8]>,
    lengths: [u32; 3],
}

/// Looks a [`Packed`] up without allocating.
#[derive(PartialEq)]
struct Parts<'a>([&'a [u8]; 4]);

impl<'a> Parts<'a> {
    #[inline]
    fn of(key: Key<'a>) -> Self {
        Self([key.payload(), key.source(), key.receiver(), key.method()])
    }
}

impl Packed {
    fn new(query: &Query) -> Self {
        let Parts(parts) = Parts::of(query.key());
        Self { bytes: parts.concat().into(), lengths: [0, 1, 2].map(|i| parts[i].len() as u32) }
    }

    #[inline]
    fn parts(&self) -> Parts<'_> {
        let (first, rest) = self.bytes.split_at(self.lengths[0] as usize);
        let (second, rest) = rest.split_at(self.lengths[1] as usize);
        let (third, fourth) = rest.split_at(self.lengths[2] as usize);
        Parts([first, second, third, fourth])
    }
}

impl Hash for Parts<'_> {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.iter().for_each(|part| hasher.write(part));
    }
}

impl Hash for Packed {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.parts().hash(hasher);
    }
}

impl Equivalent<Packed> for Parts<'_> {
    #[inline]
    fn equivalent(&self, stored: &Packed) -> bool {
        *self == stored.parts()
    }
}

type Reply = Arc<[u8]>;

#[derive(Clone)]
struct Bytes;

impl Weighter<Packed, Reply> for Bytes {
    fn weight(&self, key: &Packed, reply: &Reply) -> u64 {
        (key.bytes.len() + reply.len()) as u64
    }
}

pub struct QuickCache(quick_cache::sync::Cache<Packed, Reply, Bytes>);

impl QuickCache {
    pub fn filled(queries: &[Query]) -> Self {
        let cache = quick_cache::sync::Cache::with_weighter(queries.len(), CAPACITY as u64, Bytes);
        for query in queries {
            cache.insert(Packed::new(query), [1; REPLY_BYTES].into());
        }
        Self(cache)
    }
}

impl Hit for QuickCache {
    #[inline]
    fn hit(&self, query: &Query) -> usize {
        glance(&self.0.get(&Parts::of(query.key())).expect("a hit"))
    }
}

pub struct Moka(moka::sync::Cache<Packed, Reply, DefaultHashBuilder>);

impl Moka {
    pub fn filled(queries: &[Query]) -> Self {
        let cache = moka::sync::Cache::builder()
            .max_capacity(CAPACITY as u64)
            .weigher(|key, reply| Bytes.weight(key, reply) as u32)
            // Its default policy also updates a frequency sketch for each hit.
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .build_with_hasher(DefaultHashBuilder::default());
        for query in queries {
            cache.insert(Packed::new(query), [1; REPLY_BYTES].into());
        }
        cache.run_pending_tasks();
        Self(cache)
    }
}

impl Hit for Moka {
    #[inline]
    fn hit(&self, query: &Query) -> usize {
        glance(&self.0.get(&Parts::of(query.key())).expect("a hit"))
    }
}

/// Principals are inline, as on the IC, so a clone allocates only for the method and the payload.
#[derive(PartialEq, Eq, Hash)]
struct IcKey {
    source: [u8; 29],
    receiver: [u8; 10],
    method: Vec<u8>,
    payload: Vec<u8>,
}

impl IcKey {
    #[inline]
    fn new(key: Key<'_>) -> Self {
        Self {
            source: key.source().try_into().expect("a user's principal"),
            receiver: key.receiver().try_into().expect("a canister's principal"),
            method: key.method().into(),
            payload: key.payload().into(),
        }
    }
}

/// The design of the IC's query cache: one mutex around an LRU, with key and reply cloned.
pub struct IcDesign(Mutex<LruCache<IcKey, Vec<u8>>>);

impl IcDesign {
    pub fn filled(queries: &[Query]) -> Self {
        let mut cache = LruCache::unbounded();
        for query in queries {
            cache.put(IcKey::new(query.key()), vec![1; REPLY_BYTES]);
        }
        Self(Mutex::new(cache))
    }
}

impl Hit for IcDesign {
    #[inline]
    fn hit(&self, query: &Query) -> usize {
        let key = IcKey::new(query.key());
        let reply = self.0.lock().expect("no panic").get(&key).expect("a hit").clone();
        // Or the compiler could skip the copy.
        glance(&black_box(reply))
    }
}
