//! What an execution read, and the check that a view still agrees with it.

use crate::call::{CanisterState, Cause, Cycles, Time, Version, View, allocated};

/// An inclusive range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Span<T>(pub T, pub T);

impl<T: Ord + Copy> Span<T> {
    #[inline]
    pub fn contains(&self, value: T) -> bool {
        self.0 <= value && value <= self.1
    }

    pub fn narrow(&mut self, to: Self) {
        *self = Self(self.0.max(to.0), self.1.min(to.1));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CanisterRead {
    pub seen: CanisterState,
    pub balance: Span<Cycles>,
    /// The tags that were read are checked in place of the state version.
    pub trusts_tags: bool,
}

impl CanisterRead {
    pub fn new(seen: CanisterState) -> Self {
        Self { seen, balance: Span(Cycles(0), Cycles(u128::MAX)), trusts_tags: false }
    }
}

/// Reads of other canisters and of tags. Most entries have none.
#[derive(Clone, Debug, Default)]
pub(crate) struct ExtraReads {
    pub canisters: Vec<(Box<[u8]>, CanisterRead)>,
    pub tags: Vec<(Box<[u8]>, Option<Version>)>,
}

impl ExtraReads {
    /// Drops duplicates and spare capacity. Returns `None` if there are no reads.
    pub fn boxed(self) -> Option<Box<Self>> {
        fn distinct<T: Ord>(mut items: Vec<T>) -> Vec<T> {
            items.sort_unstable();
            items.dedup();
            items.shrink_to_fit();
            items
        }
        let any = !self.canisters.is_empty() || !self.tags.is_empty();
        any.then(|| {
            Box::new(Self { canisters: distinct(self.canisters), tags: distinct(self.tags) })
        })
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
    pub const STATE: usize = 4;
    pub const COMBINATIONS: usize = 8;

    #[inline]
    pub fn state(self) -> bool {
        self.0 & Self::STATE != 0
    }
}

#[derive(Clone, Copy, Default)]
struct Verdict {
    moved: Moved,
    balance_left_its_range: bool,
}

impl Verdict {
    #[inline(always)]
    fn add(&mut self, read: &CanisterRead, now: Option<CanisterState>) -> Result<(), Cause> {
        let now = now.ok_or(Cause::State)?;
        if now.version != read.seen.version {
            if !read.trusts_tags || now.setup != read.seen.setup {
                return Err(Cause::State);
            }
            self.moved.0 |= Moved::STATE;
        }
        if now.balance != read.seen.balance {
            self.moved.0 |= Moved::BALANCE;
            self.balance_left_its_range |= !read.balance.contains(now.balance);
        }
        Ok(())
    }

    #[inline(never)]
    fn with_extra(mut self, extra: &ExtraReads, view: &dyn View) -> Result<Self, Cause> {
        for (id, read) in &extra.canisters {
            self.add(read, view.canister(id))?;
        }
        match extra.tags.iter().all(|(name, seen)| view.tag(name) == *seen) {
            true => Ok(self),
            false => Err(Cause::Tag),
        }
    }
}

impl Dependencies {
    /// Checks that executing on `view` would give the same answer. An error is the first reason why not.
    #[inline(always)]
    pub fn check(&self, receiver: &[u8], view: &impl View) -> Result<Moved, Cause> {
        let mut verdict = Verdict::default();
        verdict.add(&self.receiver, view.canister(receiver))?;
        if let Some(extra) = &self.extra {
            verdict = verdict.with_extra(extra, view)?;
        }
        let now = view.time();
        if !self.time.contains(now) {
            return Err(Cause::Time);
        }
        if verdict.balance_left_its_range {
            return Err(Cause::Balance);
        }
        Ok(Moved(verdict.moved.0 | if now == self.made_at { 0 } else { Moved::TIME }))
    }

    /// Whether every canister still has the code, settings and status that it had.
    pub fn has_same_setup(&self, receiver: &[u8], view: &impl View) -> bool {
        let same = |id: &[u8], read: &CanisterRead| {
            view.canister(id).is_some_and(|now| now.setup == read.seen.setup)
        };
        same(receiver, &self.receiver) && self.canisters().iter().all(|(id, read)| same(id, read))
    }

    /// The canisters besides the receiver.
    pub fn canisters(&self) -> &[(Box<[u8]>, CanisterRead)] {
        self.extra.as_ref().map_or(&[], |extra| &extra.canisters)
    }

    pub fn tags(&self) -> &[(Box<[u8]>, Option<Version>)] {
        self.extra.as_ref().map_or(&[], |extra| &extra.tags)
    }

    pub fn heap_bytes(&self) -> usize {
        fn list<T>(items: &[(Box<[u8]>, T)]) -> usize {
            let names = items.iter().map(|(name, _)| allocated(name.len()));
            allocated(size_of_val(items)) + names.sum::<usize>()
        }
        self.extra.as_ref().map_or(0, |extra| {
            allocated(size_of::<ExtraReads>()) + list(&extra.canisters) + list(&extra.tags)
        })
    }
}
