//! An answer together with what it depends on.

mod address;
mod answer;
mod dependencies;
mod reads;
mod selection;

pub(crate) use self::{address::*, dependencies::*};
pub use self::{answer::*, reads::*, selection::*};

use crate::call::{ARC_COUNTS, Cause, Cost, MaxAge, Options, Value, View, allocated};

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
