//! Decides whether extra work on a method's misses is repaid by the hits that it gains. Following the
//! time and recording read sets each have such an account for each method.
//!
//! All amounts are in instructions and none is measured, so a trace gets the same hits on every machine.

use std::num::NonZeroUsize;

use candid::Principal;
use lru::LruCache;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use crate::ic::module::{Export, Module};

/// A miss takes about as long as this many instructions, beside the canister's own.
const MISS_OVERHEAD: u64 = 8_000;
/// So many plain misses' worth may be spent before any hit.
const LOAN: i64 = 256;
/// So many can be saved up, but never fewer instructions than these.
const MOST: i64 = 2_048;
const MOST_AT_LEAST: i64 = 1 << 28;
/// Each miss adds this fraction of its own cost, so a method that does not pay is tried now and then.
const ALLOWANCE_DIVISOR: i64 = 32;

const REMEMBERED_METHODS: NonZeroUsize = NonZeroUsize::new(4_096).unwrap();

/// What a miss costs with no extra work, and so what a hit saves.
pub fn plain_cost(instructions: u64) -> u64 {
    instructions + MISS_OVERHEAD
}

#[derive(Default)]
pub struct Payback {
    /// `None` until the first miss has shown how large the loan is to be.
    balance: Option<i64>,
    has_run_out: bool,
}

impl Payback {
    /// Whether to do the extra work for the next miss.
    pub fn is_due(&self) -> bool {
        self.balance.is_none_or(|balance| balance >= 0)
    }

    /// False from when the loan is spent until hits have earned one again.
    pub fn pays(&self) -> bool {
        !self.has_run_out
    }

    /// Counts a miss, with or without extra work.
    pub fn note_miss(&mut self, plain: u64) {
        let plain = plain as i64;
        let balance = self.balance.unwrap_or(LOAN * plain) + plain / ALLOWANCE_DIVISOR;
        self.balance = Some(balance.min(MOST_AT_LEAST.max(MOST * plain)));
        self.has_run_out = balance < 0 || self.has_run_out && balance < LOAN * plain / 8;
    }

    pub fn spend(&mut self, extra: u64) {
        self.balance = self.balance.map(|balance| balance.saturating_sub_unsigned(extra));
    }

    pub fn earn(&mut self, saved: u64) {
        self.balance =
            self.balance.map(|balance| balance.saturating_add_unsigned(saved).min(i64::MAX / 2));
    }
}

type Records<T> = LruCache<(Principal, usize), (blake3::Hash, T)>;

/// A record for each method that has missed lately. It starts anew with another module.
pub struct ByMethod<T>(Mutex<Records<T>>);

impl<T: Default> ByMethod<T> {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::sparse(REMEMBERED_METHODS)))
    }

    pub fn get(&self, id: Principal, module: &Module, export: Export) -> MappedMutexGuard<'_, T> {
        MutexGuard::map(self.0.lock(), |records| {
            let record =
                records.get_or_insert_mut((id, export.0), || (module.hash(), T::default()));
            if record.0 != module.hash() {
                *record = (module.hash(), T::default());
            }
            &mut record.1
        })
    }

    /// Visits each with its canister, the hash of its module, and its method.
    pub fn for_each(&self, mut visit: impl FnMut(Principal, blake3::Hash, Export, &T)) {
        for (&(id, export), (module, record)) in self.0.lock().iter() {
            visit(id, *module, Export(export), record);
        }
    }
}
