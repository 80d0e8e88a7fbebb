//! Bounds the memory that running executions take together. It makes an execution wait, and never
//! changes what it does.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Condvar, Mutex};

use crate::limits::UNBUDGETED_BYTES;

pub struct MemoryBudget {
    bytes: AtomicU64,
    /// The bytes of each share that has drawn on the budget, oldest first.
    taken: Mutex<BTreeMap<u64, u64>>,
    freed: Condvar,
}

/// One query's or message's part of a budget. It only grows, and is given back when it is dropped.
/// One thread uses it at a time.
pub struct Share {
    budget: Arc<MemoryBudget>,
    /// Its key in the budget, or zero before it has drawn on that.
    key: AtomicU64,
    covered: AtomicU64,
    /// What earlier executions have left for later ones.
    held: AtomicU64,
}

impl MemoryBudget {
    pub fn new(bytes: u64) -> Arc<Self> {
        Arc::new(Self { bytes: bytes.into(), taken: Mutex::default(), freed: Condvar::new() })
    }

    pub fn resize(&self, bytes: u64) {
        self.bytes.store(bytes, Relaxed);
    }

    pub fn share(self: &Arc<Self>) -> Arc<Share> {
        let (budget, covered) = (Arc::clone(self), UNBUDGETED_BYTES.into());
        Arc::new(Share { budget, key: 0.into(), covered, held: 0.into() })
    }
}

impl Share {
    /// Waits until the running execution may take this many bytes in all.
    #[inline]
    pub fn cover(&self, bytes: u64) {
        let needed = self.held.load(Relaxed) + bytes;
        if needed > self.covered.load(Relaxed) {
            self.grow_to(needed);
        }
    }

    pub fn hold(&self, bytes: u64) {
        self.held.fetch_add(bytes, Relaxed);
    }

    fn grow_to(&self, bytes: u64) {
        let mut taken = self.budget.taken.lock();
        if self.key.load(Relaxed) == 0 {
            self.key.store(taken.keys().next_back().map_or(1, |last| last + 1), Relaxed);
        }
        let key = self.key.load(Relaxed);
        let own = *taken.entry(key).or_default();
        // The oldest share never waits, so shares that each need more cannot block one another.
        self.budget.freed.wait_while(&mut taken, |taken| {
            taken.keys().next() != Some(&key)
                && taken.values().sum::<u64>() - own + bytes > self.budget.bytes.load(Relaxed)
        });
        taken.insert(key, bytes);
        self.covered.store(bytes, Relaxed);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        if *self.key.get_mut() != 0 {
            self.budget.taken.lock().remove(self.key.get_mut());
            self.budget.freed.notify_all();
        }
    }
}
