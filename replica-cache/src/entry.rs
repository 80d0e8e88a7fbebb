//! An answer together with what it depends on.

use std::sync::Arc;

use crate::dependencies::{Dependencies, Drift};
use crate::key::{Address, StoredKey};
use crate::policy::MaxAge;
use crate::{Cause, Cost, Options, View};

/// What a query answers. Errors that every retry would repeat belong here too.
pub trait Value {
    /// The bytes that this value holds on the heap, beyond its own `size_of`.
    fn weight(&self) -> usize;

    /// Whether the value may be stored and reused.
    fn is_storable(&self) -> bool {
        true
    }

    /// Whether [`Policy::stale_on_error`](crate::Policy::stale_on_error) prefers an older answer.
    fn is_error(&self) -> bool {
        false
    }
}

macro_rules! weigh {
    ($($type:ty: $weight:expr),* $(,)?) => {$(
        impl Value for $type {
            fn weight(&self) -> usize {
                let weight: fn(&Self) -> usize = $weight;
                weight(self)
            }
        }
    )*};
}

weigh! {
    Vec<u8>: Vec::capacity,
    String: String::capacity,
    Box<[u8]>: |bytes| bytes.len(),
    Arc<[u8]>: |bytes| bytes.len() + ARC_COUNTS,
    u64: |_| 0,
    bool: |_| 0,
}

impl<T: Value, E: Value> Value for Result<T, E> {
    fn weight(&self) -> usize {
        self.as_ref().map_or_else(E::weight, T::weight)
    }

    fn is_storable(&self) -> bool {
        self.as_ref().map_or_else(E::is_storable, T::is_storable)
    }

    fn is_error(&self) -> bool {
        self.is_err()
    }
}

/// Orders executions: by the height of their view, then by when they began.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Birth {
    pub height: u64,
    pub ticket: u64,
}

pub(crate) struct Entry<V> {
    pub key: StoredKey,
    pub value: V,
    pub dependencies: Dependencies,
    pub cost: Cost,
    /// `None` for an entry that was loaded from a file, which any other displaces.
    pub birth: Option<Birth>,
    /// Whether another call may take this answer.
    pub reusable: bool,
}

/// What the cache's controls have decided about an entry.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    pub max_age: MaxAge,
    pub invalidated: bool,
}

impl<V> Entry<V> {
    /// Whether this entry, whose key matches, may answer the call; if not, the first reason why.
    #[inline(always)]
    pub fn check(
        &self,
        standing: Standing,
        address: &Address<'_>,
        view: &impl View,
        options: &Options,
    ) -> Result<Drift, Cause> {
        let drift = self.dependencies.check(address.key.receiver(), view)?;
        if options.never_outlived && drift.state() {
            return Err(Cause::State);
        }
        if standing.invalidated {
            return Err(Cause::Invalidated);
        }
        let max_age = options.policy.map_or(standing.max_age, |policy| policy.max_age);
        if max_age.has_passed(self.dependencies.made_at, view.time()) {
            return Err(Cause::Expired);
        }
        if !self.cost.fits(options.budget) {
            return Err(Cause::Budget);
        }
        Ok(drift)
    }
}

impl<V: Value> Entry<V> {
    pub fn bytes(&self) -> usize {
        let own = allocated(ARC_COUNTS + size_of::<Self>()) + allocated(self.key.parts.len());
        (own + self.dependencies.heap_bytes()).saturating_add(allocated(self.value.weight()))
    }
}

const ARC_COUNTS: usize = 2 * size_of::<usize>();

/// What a common `malloc` spends on `bytes`: a word of header, and padding to 16.
pub(crate) const fn allocated(bytes: usize) -> usize {
    if bytes == 0 { 0 } else { bytes.saturating_add(8 + 15) & !15 }
}
