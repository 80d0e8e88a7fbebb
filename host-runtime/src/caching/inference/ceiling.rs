//! The ceiling: the share of queries whose true answer equals that of the previous query with the
//! same key. No cache that keeps the latest answers and never errs can hit more often.

use std::collections::HashMap;

use replica_cache::Key;

use crate::message::Response;

/// A key that has been forgotten counts as new. This many just fill a hash table.
pub const REMEMBERED_KEYS: usize = 917_504;

pub type Digest = u64;

/// A value for each of the latest keys, in a third of the memory that a list would take.
pub struct Recent<V> {
    new: HashMap<Digest, V>,
    old: HashMap<Digest, V>,
    keys: usize,
}

impl<V: Copy> Recent<V> {
    /// It remembers at least this many keys, and at most twice as many.
    pub fn new(keys: usize) -> Self {
        Self { new: HashMap::new(), old: HashMap::new(), keys }
    }

    pub fn get(&self, key: Digest) -> Option<V> {
        self.new.get(&key).or_else(|| self.old.get(&key)).copied()
    }

    /// Returns the value before.
    pub fn put(&mut self, key: Digest, value: V) -> Option<V> {
        let before = self.get(key);
        if self.new.len() == self.keys {
            self.old = std::mem::take(&mut self.new);
        }
        self.new.insert(key, value);
        before
    }
}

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
    by_caller: Recent<Digest>,
    by_anyone: Recent<Digest>,
}

impl LatestAnswers {
    pub fn new(keys: usize) -> Self {
        Self { by_caller: Recent::new(keys), by_anyone: Recent::new(keys) }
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
    u64::from_le_bytes(*hasher.finalize().as_bytes().first_chunk().expect("a hash has 32 bytes"))
}
