//! What an execution read, and the check that a view still agrees with it.

use std::sync::Arc;

use super::canister::CanisterRead;
use super::saving::Saving;
use super::span::Span;
use crate::call::{ARC_COUNTS, Cause, Time, Version, View, allocated};

/// A canister's id or a tag's name, and what was read of it.
pub(crate) type Named<T> = (Box<[u8]>, T);

/// Reads of other canisters, of tags and of the height. Most entries have none.
#[derive(Clone, Debug)]
pub(crate) struct ExtraReads {
    canisters: Box<[Named<CanisterRead>]>,
    tags: Box<[Named<Option<Version>>]>,
    height: Span<u64>,
    savings: Box<[Arc<Saving>]>,
}

impl ExtraReads {
    /// Drops duplicates. Returns `None` if there are no reads.
    pub fn new(
        mut canisters: Vec<Named<CanisterRead>>,
        mut tags: Vec<Named<Option<Version>>>,
        height: Span<u64>,
        savings: Vec<Arc<Saving>>,
    ) -> Option<Box<Self>> {
        if canisters.is_empty() && tags.is_empty() && height == Span::HEIGHTS && savings.is_empty()
        {
            return None;
        }
        canisters.sort_unstable_by(|a, b| (&a.0, a.1.identity()).cmp(&(&b.0, b.1.identity())));
        canisters.dedup_by(|a, b| a.0 == b.0 && a.1.identity() == b.1.identity());
        tags.sort_unstable();
        tags.dedup();
        let (canisters, tags, savings) = (canisters.into(), tags.into(), savings.into());
        Some(Box::new(Self { canisters, tags, height, savings }))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Dependencies {
    pub made_at: Time,
    pub time: Span<Time>,
    pub receiver: CanisterRead,
    pub extra: Option<Box<ExtraReads>>,
}

/// Bit flags for the inputs that have changed since an execution, though its entry still holds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Moved(pub usize);

impl Moved {
    pub const TIME: usize = 1;
    pub const BALANCE: usize = 2;
    /// The state has changed, and only tags or a read set say that the answer has not.
    pub const STATE: usize = 4;
    pub const COMBINATIONS: usize = 8;

    #[inline]
    pub fn new(time: bool, balance: bool) -> Self {
        Self(if time { Self::TIME } else { 0 } | if balance { Self::BALANCE } else { 0 })
    }

    #[inline]
    pub fn state(self) -> bool {
        self.0 & Self::STATE != 0
    }
}

impl Dependencies {
    /// Checks that executing on `view` would give the same answer. An error is the first reason why not.
    #[inline(never)]
    pub fn check(&self, receiver: &[u8], view: &(impl View + ?Sized)) -> Result<Moved, Cause> {
        let (mut moved, mut has_balance_left) = (Moved::default(), false);
        let (mut id, mut read, mut others) = (receiver, &self.receiver, self.canisters().iter());
        loop {
            // With `ok_or`, the compiler copies the whole state into a `Result`.
            let Some(now) = view.canister(id) else { return Err(Cause::State) };
            if now.version != read.version {
                moved.0 |= read.check_new_state(id, &now, view)?.0;
            }
            if now.balance != read.seen_balance {
                moved.0 |= Moved::BALANCE;
                has_balance_left |= !read.balance.contains(now.balance);
            }
            let Some(next) = others.next() else { break };
            (id, read) = (&next.0, &next.1);
        }
        if self.tags().iter().any(|(name, seen)| view.tag(name) != *seen) {
            Err(Cause::Tag)
        } else if !self.height().contains(view.height()) {
            Err(Cause::Height)
        } else if !self.time.contains(view.time()) {
            Err(Cause::Time)
        } else if has_balance_left {
            Err(Cause::Balance)
        } else {
            self.savings().iter().for_each(|saving| saving.count(view.time()));
            Ok(Moved(moved.0 | if view.time() == self.made_at { 0 } else { Moved::TIME }))
        }
    }

    /// Whether the time, and a balance, are now outside their ranges, whatever else has changed.
    pub fn out_of_range(&self, receiver: &[u8], view: &(impl View + ?Sized)) -> Moved {
        let has_balance_left = self.all_canisters(receiver).any(|(id, read)| {
            view.canister(id).is_some_and(|now| !read.balance.contains(now.balance))
        });
        Moved::new(!self.time.contains(view.time()), has_balance_left)
    }

    /// Whether a stale answer with these reads may be served on `view`. Every canister must have
    /// the setup that it had. On a chain, the reads must also come from the view's own branch.
    pub fn is_from_past_of(&self, receiver: &[u8], view: &(impl View + ?Sized)) -> bool {
        self.all_canisters(receiver).all(|(id, read)| {
            view.canister(id).is_some_and(|now| {
                now.setup == read.setup
                    && view
                        .write_log()
                        .is_none_or(|log| log.descends_from(read.version, now.version))
            })
        })
    }

    /// The receiver, and then the other canisters.
    pub fn all_canisters<'a>(
        &'a self,
        receiver: &'a [u8],
    ) -> impl Iterator<Item = (&'a [u8], &'a CanisterRead)> {
        let others = self.canisters().iter().map(|(id, read)| (&**id, read));
        [(receiver, &self.receiver)].into_iter().chain(others)
    }

    /// The canisters besides the receiver.
    #[inline]
    pub fn canisters(&self) -> &[Named<CanisterRead>] {
        self.extra.as_ref().map_or(&[], |extra| &extra.canisters)
    }

    #[inline]
    pub fn tags(&self) -> &[Named<Option<Version>>] {
        self.extra.as_ref().map_or(&[], |extra| &extra.tags)
    }

    #[inline]
    pub fn savings(&self) -> &[Arc<Saving>] {
        self.extra.as_ref().map_or(&[], |extra| &extra.savings)
    }

    #[inline]
    pub fn height(&self) -> Span<u64> {
        self.extra.as_ref().map_or(Span::HEIGHTS, |extra| extra.height)
    }

    /// The memory that the reads of keys and ranges take.
    pub fn key_bytes(&self) -> usize {
        let reads = self.all_canisters(&[]).map(|(_, read)| read);
        reads.filter(|read| read.keys().is_some()).map(CanisterRead::part_bytes).sum()
    }

    pub fn heap_bytes(&self) -> usize {
        fn list<T>(items: &[Named<T>]) -> usize {
            let names = items.iter().map(|(name, _)| allocated(name.len()));
            allocated(size_of_val(items)) + names.sum::<usize>()
        }
        let extra = self.extra.as_ref().map_or(0, |extra| {
            let savings = allocated(size_of_val(&*extra.savings))
                + extra.savings.len() * allocated(ARC_COUNTS + size_of::<Saving>());
            allocated(size_of::<ExtraReads>())
                + list(&extra.canisters)
                + list(&extra.tags)
                + savings
        });
        extra + self.all_canisters(&[]).map(|(_, read)| read.part_bytes()).sum::<usize>()
    }
}
