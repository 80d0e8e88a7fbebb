//! An answer together with what it depends on.

mod address;
mod answer;
mod canister;
mod dependencies;
mod reads;
mod recorded;
mod recorder;
mod selection;
mod span;

pub(crate) use self::{address::*, canister::*, dependencies::*, span::*};
pub use self::{answer::*, reads::*, recorder::*, selection::*};

use std::num::NonZeroU64;

use crate::call::{ARC_COUNTS, Cause, Cost, MaxAge, Options, Value, View, allocated};

/// Orders executions: by the height of their view, then by when they began.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ExecutionOrder {
    pub height: u64,
    pub flight: NonZeroU64,
}

impl ExecutionOrder {
    /// Whether this execution's entry stays when that of `other` arrives. A height above the chain's
    /// `head` belongs to a branch that was left, so it does not count.
    pub fn is_after(self, other: Self, head: u64) -> bool {
        if self.height > head { self.flight > other.flight } else { self > other }
    }
}

pub(crate) struct Entry<V> {
    pub key: StoredKey,
    pub value: V,
    pub dependencies: Dependencies,
    pub cost: Cost,
    /// `None` if the entry was loaded from a file. Any other entry can then replace it.
    pub order: Option<ExecutionOrder>,
    /// Whether another call may take this answer.
    pub reusable: bool,
    /// The canister and key whose write ended the entry before this one.
    pub changed_key: Option<Box<Named<Box<[u8]>>>>,
}

/// What the cache's controls have decided about an entry.
#[derive(Clone, Copy)]
pub(crate) struct SlotStatus {
    pub max_age: MaxAge,
    pub invalidated: bool,
}

impl<V> Entry<V> {
    pub fn without_value(&self) -> Entry<()> {
        let Self { cost, order, reusable, .. } = *self;
        let (key, dependencies) = (self.key.clone(), self.dependencies.clone());
        Entry { key, value: (), dependencies, cost, order, reusable, changed_key: None }
    }

    /// Checks that this entry may answer the call. The caller has already compared the keys.
    #[inline(always)]
    pub fn check(
        &self,
        status: SlotStatus,
        address: &Address<'_>,
        view: &(impl View + ?Sized),
        options: &Options,
    ) -> Result<Moved, Cause> {
        let moved = self.dependencies.check(address.key.receiver(), view)?;
        if options.never_outlived && moved.state() {
            return Err(Cause::State);
        }
        if status.invalidated {
            return Err(Cause::Invalidated);
        }
        let max_age = options.policy.map_or(status.max_age, |policy| policy.max_age);
        if max_age.has_passed(self.dependencies.made_at, view.time()) {
            return Err(Cause::Expired);
        }
        if !self.cost.fits(options.budget) {
            return Err(Cause::Budget);
        }
        Ok(moved)
    }
}

impl<V: Value> Entry<V> {
    /// What counts toward the entry limit.
    pub fn weight(&self) -> usize {
        self.value.weight().saturating_add(self.dependencies.key_bytes())
    }

    pub fn bytes(&self) -> usize {
        let changed_key = self.changed_key.as_deref().map_or(0, |named @ (id, key)| {
            allocated(size_of_val(named)) + allocated(id.len()) + allocated(key.len())
        });
        let own = allocated(ARC_COUNTS + size_of::<Self>()) + allocated(self.key.parts.len());
        (own + changed_key + self.dependencies.heap_bytes())
            .saturating_add(allocated(self.value.weight()))
    }
}
