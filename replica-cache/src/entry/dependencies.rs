//! What an execution read, and the check that a view still agrees with it.

use super::canister::CanisterRead;
use super::span::Span;
use crate::call::{Cause, Time, Version, View, allocated};

/// A canister's id or a tag's name, and what was read of it.
pub(crate) type Named<T> = (Box<[u8]>, T);

/// Reads of other canisters, of tags and of the height. Most entries have none.
#[derive(Clone, Debug)]
pub(crate) struct ExtraReads {
    canisters: Box<[Named<CanisterRead>]>,
    tags: Box<[Named<Option<Version>>]>,
    height: Span<u64>,
}

impl ExtraReads {
    /// Drops duplicates. Returns `None` if there are no reads.
    pub fn new(
        mut canisters: Vec<Named<CanisterRead>>,
        mut tags: Vec<Named<Option<Version>>>,
        height: Span<u64>,
    ) -> Option<Box<Self>> {
        if canisters.is_empty() && tags.is_empty() && height == Span::HEIGHTS {
            return None;
        }
        canisters.sort_unstable_by(|a, b| (&a.0, a.1.identity()).cmp(&(&b.0, b.1.identity())));
        canisters.dedup_by(|a, b| a.0 == b.0 && a.1.identity() == b.1.identity());
        tags.sort_unstable();
        tags.dedup();
        Some(Box::new(Self { canisters: canisters.into(), tags: tags.into(), height }))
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
    /// The state has changed, and only tags say that the answer has not.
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
    fn add(
        &mut self,
        id: &[u8],
        read: &CanisterRead,
        view: &(impl View + ?Sized),
    ) -> Result<(), Cause> {
        // With `ok_or`, the compiler copies the whole state into a `Result`.
        let Some(now) = view.canister(id) else { return Err(Cause::State) };
        if now.version != read.version {
            read.check_new_state(id, &now, view)?;
            self.moved.0 |= if read.trusts_tags { Moved::STATE } else { 0 };
        }
        if now.balance != read.seen_balance {
            self.moved.0 |= Moved::BALANCE;
            self.balance_left_its_range |= !read.balance.contains(now.balance);
        }
        Ok(())
    }

    fn with_extra(
        mut self,
        extra: &ExtraReads,
        view: &(impl View + ?Sized),
    ) -> Result<Self, Cause> {
        for (id, read) in &extra.canisters {
            self.add(id, read, view)?;
        }
        if extra.tags.iter().any(|(name, seen)| view.tag(name) != *seen) {
            return Err(Cause::Tag);
        }
        if extra.height.contains(view.height()) { Ok(self) } else { Err(Cause::Height) }
    }
}

impl Dependencies {
    /// Checks that executing on `view` would give the same answer. An error is the first reason why not.
    #[inline(never)]
    pub fn check(&self, receiver: &[u8], view: &(impl View + ?Sized)) -> Result<Moved, Cause> {
        let mut verdict = Verdict::default();
        verdict.add(receiver, &self.receiver, view)?;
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

    /// Whether a balance that was read is now outside its range, whatever else has changed.
    pub fn has_balance_left(&self, receiver: &[u8], view: &(impl View + ?Sized)) -> bool {
        self.all_canisters(receiver).any(|(id, read)| {
            view.canister(id).is_some_and(|now| !read.balance.contains(now.balance))
        })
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
    pub fn canisters(&self) -> &[Named<CanisterRead>] {
        self.extra.as_ref().map_or(&[], |extra| &extra.canisters)
    }

    pub fn tags(&self) -> &[Named<Option<Version>>] {
        self.extra.as_ref().map_or(&[], |extra| &extra.tags)
    }

    pub fn height(&self) -> Span<u64> {
        self.extra.as_ref().map_or(Span::HEIGHTS, |extra| extra.height)
    }

    /// The memory that the reads of keys and ranges take.
    pub fn key_bytes(&self) -> usize {
        let others = self.canisters().iter().map(|(_, read)| read.key_bytes());
        self.receiver.key_bytes() + others.sum::<usize>()
    }

    pub fn heap_bytes(&self) -> usize {
        fn list<T>(items: &[Named<T>]) -> usize {
            let names = items.iter().map(|(name, _)| allocated(name.len()));
            allocated(size_of_val(items)) + names.sum::<usize>()
        }
        let extra = self.extra.as_ref().map_or(0, |extra| {
            allocated(size_of::<ExtraReads>()) + list(&extra.canisters) + list(&extra.tags)
        });
        extra + self.key_bytes()
    }
}
