//! The ceiling: the share of queries whose true answer equals that of the previous query with the
//! same key. No cache that keeps the latest answers and never errs can hit more often.

use std::num::NonZeroUsize;

use host_runtime::{Key, Response};
use lru::LruCache;

/// A key that has been forgotten counts as new.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1_000_000).unwrap();

pub type Digest = [u8; 16];

/// How a query compares with the previous one that had its key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repeat {
    First,
    SameAnswer,
    OtherAnswer,
}

#[derive(Clone, Copy)]
pub struct Repeats {
    pub by_caller: Repeat,
    pub by_anyone: Repeat,
}

impl Repeats {
    pub fn could_hit(self) -> bool {
        self.by_caller == Repeat::SameAnswer
    }

    /// For a cache that shares answers between callers.
    pub fn could_hit_shared(self) -> bool {
        self.could_hit() || self.by_anyone == Repeat::SameAnswer
    }
}

pub struct LatestAnswers {
    by_caller: LruCache<Digest, Digest>,
    by_anyone: LruCache<Digest, Digest>,
}

impl LatestAnswers {
    pub fn new() -> Self {
        Self { by_caller: key_table(), by_anyone: key_table() }
    }

    pub fn observe(&mut self, key: Key<'_>, response: &Response) -> Repeats {
        let answer = match response.reply() {
            Ok(reply) => digest(&[reply]),
            Err(reject) => {
                digest(&[&reject.code().number().to_le_bytes(), reject.message().as_bytes()])
            }
        };
        let compare = |previous| match previous {
            None => Repeat::First,
            Some(previous) if previous == answer => Repeat::SameAnswer,
            Some(_) => Repeat::OtherAnswer,
        };
        let question = digest(&[key.receiver(), key.method(), key.payload()]);
        Repeats {
            by_caller: compare(self.by_caller.put(key_digest(key), answer)),
            by_anyone: compare(self.by_anyone.put(question, answer)),
        }
    }
}

/// Something for each recent key, in bounded memory.
pub fn key_table<V>() -> LruCache<Digest, V> {
    // Unlike `new`, this does not allocate for the whole capacity.
    let mut table = LruCache::unbounded();
    table.resize(REMEMBERED);
    table
}

pub fn key_digest(key: Key<'_>) -> Digest {
    digest(&[key.source(), key.receiver(), key.method(), key.payload()])
}

fn digest(parts: &[&[u8]]) -> Digest {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(&part.len().to_le_bytes()).update(part);
    }
    let mut digest = Digest::default();
    hasher.finalize_xof().fill(&mut digest);
    digest
}
