//! An entry: an answer together with its key and what it depends on.

mod address;
mod answer;
mod canister;
mod dependencies;
mod hashes;
mod read_set;
mod reads;
mod recorded;
mod recorder;
mod saving;
mod selection;
mod slot;
mod span;
mod stored_key;
mod stored_reads;

pub(crate) use self::{address::*, canister::*, dependencies::*, hashes::*, slot::*, span::*};
pub use self::{answer::*, read_set::*, reads::*, recorder::*, selection::*};
pub(crate) use self::{recorded::Gaps, stored_key::*, stored_reads::*};

use std::num::NonZeroU64;

use crate::call::{Cause, Cost, MaxAge, Options, Value, View, allocated};
use crate::sync::{Counted, Loan};

const COST_MARGIN: u64 = 4;

/// Orders executions: by the height of their view, then by when they began.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ExecutionOrder {
    pub height: u64,
    pub flight: NonZeroU64,
}

impl ExecutionOrder {
    /// Whether this execution is newer than `other`. A height above the chain's `head` is on a branch
    /// that a reorg left. Then only the order in which the two began counts.
    pub fn is_after(self, other: Self, head: u64) -> bool {
        if self.height > head { self.flight > other.flight } else { self > other }
    }
}

/// An entry is one allocation: a reference count, an [`EntryHead`], and then the key's bytes.
pub(crate) type Entry<V> = Counted<EntryHead<V>>;

/// An entry that a lookup has borrowed, usually without writing its reference count.
pub(crate) type EntryGuard<V> = Loan<EntryHead<V>>;

// The fields that a hit does not read come first, so that a hit loads fewer cache lines.
#[repr(C)]
pub(crate) struct EntryHead<V> {
    /// `None` if the entry was loaded from a file. Any other entry can then replace it.
    pub order: Option<ExecutionOrder>,
    pub reads: StoredReads,
    pub slot: Slot,
    pub value: V,
}

impl<V> Entry<V> {
    /// `key` is the bytes of a [`StoredKey`]. It is empty if the answer is not for the table.
    #[inline(always)]
    pub fn new(key: &[u8], value: V, reads: FullReads, order: Option<ExecutionOrder>) -> Self {
        let (reads, slot) = (StoredReads::new(reads), Slot::default());
        Self::with_tail(EntryHead { order, reads, slot, value }, key)
    }

    pub fn key(&self) -> StoredKey<'_> {
        StoredKey::from_bytes(self.tail())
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
        let moved = self.reads.check(address.key.receiver(), view)?;
        if options.is_sub_call && moved.state() && !self.has_room_to_differ(options.budget) {
            return Err(Cause::State);
        }
        if status.invalidated {
            return Err(Cause::Invalidated);
        }
        let max_age = options.policy.map_or(status.max_age, |policy| policy.max_age);
        if max_age != MaxAge::NONE && max_age.has_passed(self.reads.made_at(), view.time()) {
            return Err(Cause::Expired);
        }
        if !self.reads.cost().fits(options.budget) {
            return Err(Cause::Budget);
        }
        Ok(moved)
    }

    /// Whether executing would surely fit the budget, though the state has changed. With the same read
    /// set it takes nearly the same steps. Tags promise nothing of the cost.
    #[cold]
    fn has_room_to_differ(&self, budget: Cost) -> bool {
        self.reads.cost().work <= budget.work / COST_MARGIN
            && self.reads.dependencies().all_canisters(&[]).all(|(_, read)| !read.trusts_tags)
    }
}

impl<V: Value> Entry<V> {
    /// What counts toward the entry limit. A read set must not keep an entry out that fits without one.
    pub fn weight(&self) -> usize {
        self.value.weight().saturating_add(self.reads.dependencies().key_bytes())
    }

    /// The memory that the entry and its value take.
    pub fn bytes(&self) -> usize {
        (allocated(self.size()) + self.reads.heap_bytes())
            .saturating_add(allocated(self.value.weight()))
    }
}
