//! The ceiling: the share of queries whose true answer equals that of the previous query with the
//! same key. No cache that keeps the latest answers and never errs can hit more often.

use std::num::NonZeroUsize;

use lru::LruCache;
use replica_cache::Key;

use crate::message::Response;

/// A key that has been forgotten counts as new.
pub const REMEMBERED_KEYS: NonZeroUsize = NonZeroUsize::new(1_000_000).unwrap();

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
    pub fn new(keys: NonZeroUsize) -> Self {
        Self { by_caller: LruCache::sparse(keys), by_anyone: LruCache::sparse(keys) }
    }

    pub fn observe(&mut self, key: Key<'_>, response: &Response) -> Repeats {
        let answer = answer_digest(response);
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

pub fn answer_digest(response: &Response) -> Digest {
    match response.reply() {
        Ok(reply) => digest(&[reply]),
        Err(it) => digest(&[&it.code().number().to_le_bytes(), it.message().as_bytes()]),
    }
}

pub fn key_digest(key: Key<'_>) -> Digest {
    digest(&[key.source(), key.receiver(), key.method(), key.payload()])
}

fn digest(parts: &[&[u8]]) -> Digest {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(&part.len().to_le_bytes()).update(part);
    }
    *hasher.finalize().as_bytes().first_chunk().expect("a hash has 32 bytes")
}
