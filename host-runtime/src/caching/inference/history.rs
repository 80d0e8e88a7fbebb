//! A bounded sample of the values that earlier calls held.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::rc::Rc;

use lru::LruCache;
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::scalar::{Kind, Scalar};

const VALUES_PER_KIND: usize = 256;
const VALUES_PER_CALL: usize = 12;
const CALLS_PER_VALUE: usize = 3;
const REMEMBERED_VALUES: NonZeroUsize = NonZeroUsize::new(8192).unwrap();
const MAX_NOTABLE: usize = 12;

/// An even sample of a stream.
pub struct Reservoir<T, const CAPACITY: usize> {
    pub items: Vec<T>,
    pub offered: u64,
}

impl<T, const CAPACITY: usize> Default for Reservoir<T, CAPACITY> {
    fn default() -> Self {
        Self { items: Vec::new(), offered: 0 }
    }
}

impl<T, const CAPACITY: usize> Reservoir<T, CAPACITY> {
    /// Makes the item only if it is kept.
    pub fn offer(&mut self, random: &mut ChaCha8Rng, item: impl FnOnce() -> T) {
        self.offered += 1;
        if self.items.len() < CAPACITY {
            self.items.push(item());
        } else if let Some(slot) = self.items.get_mut(random.random_range(0..self.offered) as usize)
        {
            *slot = item();
        }
    }
}

pub struct History {
    /// Principals that may have a role in the canister: those of its install and of its upgrades.
    /// Each experiment tries all of them.
    pub notable: Vec<Scalar>,
    by_kind: BTreeMap<Kind, Reservoir<Scalar, VALUES_PER_KIND>>,
    /// For a value, the values of some updates that held it.
    holders: LruCache<Scalar, Vec<Rc<[Scalar]>>>,
}

impl History {
    pub fn new() -> Self {
        Self {
            notable: Vec::new(),
            by_kind: BTreeMap::new(),
            holders: LruCache::new(REMEMBERED_VALUES),
        }
    }

    pub fn add_notable(&mut self, values: impl IntoIterator<Item = Scalar>) {
        for value in values.into_iter().filter(|value| value.kind == Kind::Principal) {
            if self.notable.len() < MAX_NOTABLE && !self.notable.contains(&value) {
                self.notable.push(value);
            }
        }
    }

    pub fn add(&mut self, random: &mut ChaCha8Rng, values: impl IntoIterator<Item = Scalar>) {
        for value in values {
            self.by_kind.entry(value.kind).or_default().offer(random, || value);
        }
    }

    pub fn add_update(&mut self, random: &mut ChaCha8Rng, inputs: &[Scalar], reply: &[Scalar]) {
        let reply = &reply[..reply.len().min(2)];
        let all: Rc<[Scalar]> = reply.iter().chain(inputs).take(VALUES_PER_CALL).cloned().collect();
        self.add(random, all.iter().cloned());
        for (position, value) in all.iter().enumerate() {
            let holders = self.holders.get_or_insert_mut(value.clone(), Vec::new);
            // The earliest calls stay, since they made the thing that the value names. A call that
            // replied with the value most likely did, so it comes first.
            holders.truncate(CALLS_PER_VALUE - 1);
            holders.insert(if position < reply.len() { 0 } else { holders.len() }, Rc::clone(&all));
        }
    }

    /// The values of earlier updates that share one with this call. A like names a post, and the call
    /// that made the post names its author.
    pub fn related(&self, values: &[Scalar]) -> Vec<Scalar> {
        let holders = values.iter().take(VALUES_PER_CALL).filter_map(|it| self.holders.peek(it));
        holders.flatten().flat_map(|call| call.iter().cloned()).collect()
    }

    /// This many values of each kind.
    pub fn draw(&self, random: &mut ChaCha8Rng, count: usize) -> Vec<Scalar> {
        let samples = self.by_kind.values();
        samples.flat_map(|it| it.items.choose_multiple(random, count).cloned()).collect()
    }
}
