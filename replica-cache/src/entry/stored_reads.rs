//! An entry's reads, in a narrow form if they fit it and otherwise in full. Nothing is lost either way.

use std::borrow::Cow;
use std::sync::Arc;

use super::canister::{CanisterRead, PartRead};
use super::dependencies::{Dependencies, Moved};
use super::span::Span;
use crate::call::{Cause, Cost, Cycles, Time, Version, View, allocated};

/// All that an execution recorded.
pub(crate) struct FullReads {
    pub dependencies: Dependencies,
    pub cost: Cost,
    /// Whether another call may take the answer.
    pub reusable: bool,
}

/// The usual reads: the receiver's state or a part of it, and perhaps the exact time or balance.
// Most hits read neither the setup nor the part. Those come first, next to the other fields they skip.
#[repr(C)]
pub(crate) struct NarrowReads {
    setup: Version,
    part: Option<Arc<PartRead>>,
    version: Version,
    made_at: Time,
    seen_balance: u64,
    work: u32,
    read_time: bool,
    read_balance: bool,
    reusable: bool,
}

impl NarrowReads {
    /// Returns `None` if the reads do not fit.
    #[inline]
    fn new(reads: &FullReads) -> Option<Self> {
        let FullReads { ref dependencies, cost: Cost { work, depth: 0 }, reusable } = *reads else {
            return None;
        };
        let Dependencies { made_at, time, ref receiver, extra: None } = *dependencies else {
            return None;
        };
        let CanisterRead { version, setup, seen_balance, balance, trusts_tags: false, ref part } =
            *receiver
        else {
            return None;
        };
        Some(Self {
            read_time: time.is_exact_read(made_at, Span::TIMES)?,
            read_balance: balance.is_exact_read(seen_balance, Span::BALANCES)?,
            seen_balance: seen_balance.0.try_into().ok()?,
            work: work.try_into().ok()?,
            part: part.clone(),
            setup,
            version,
            made_at,
            reusable,
        })
    }

    #[inline]
    fn widen(&self) -> Dependencies {
        let (made_at, seen_balance) = (self.made_at, Cycles(self.seen_balance.into()));
        let receiver = CanisterRead {
            version: self.version,
            setup: self.setup,
            seen_balance,
            balance: if self.read_balance { Span::only(seen_balance) } else { Span::BALANCES },
            trusts_tags: false,
            part: self.part.clone(),
        };
        let time = if self.read_time { Span::only(made_at) } else { Span::TIMES };
        Dependencies { made_at, time, receiver, extra: None }
    }

    /// Gives what [`Dependencies::check`] would give for the same reads.
    #[inline(always)]
    fn check(&self, receiver: &[u8], view: &(impl View + ?Sized)) -> Result<Moved, Cause> {
        let Some(now) = view.canister(receiver) else { return Err(Cause::State) };
        let state = match &self.part {
            _ if now.version.is(self.version) => Moved::default(),
            Some(part) if now.setup.is(self.setup) => {
                part.check(receiver, &self.version, &now, view)?
            }
            _ => return Err(Cause::State),
        };
        let time_moved = view.time() != self.made_at;
        if self.read_time && time_moved {
            return Err(Cause::Time);
        }
        let balance_moved = now.balance.0 != self.seen_balance.into();
        if self.read_balance && balance_moved {
            return Err(Cause::Balance);
        }
        Ok(Moved(state.0 | Moved::new(time_moved, balance_moved).0))
    }
}

pub(crate) enum StoredReads {
    Narrow(NarrowReads),
    Full(Box<FullReads>),
}

impl StoredReads {
    #[inline]
    pub fn new(reads: FullReads) -> Self {
        NarrowReads::new(&reads).map_or_else(|| Self::Full(Box::new(reads)), Self::Narrow)
    }

    /// Checks that executing on `view` would give the same answer. An error is the first reason why not.
    #[inline(always)]
    pub fn check(&self, receiver: &[u8], view: &(impl View + ?Sized)) -> Result<Moved, Cause> {
        match self {
            Self::Narrow(reads) => reads.check(receiver, view),
            Self::Full(reads) => reads.dependencies.check(receiver, view),
        }
    }

    #[inline]
    pub fn dependencies(&self) -> Cow<'_, Dependencies> {
        match self {
            Self::Narrow(reads) => Cow::Owned(reads.widen()),
            Self::Full(reads) => Cow::Borrowed(&reads.dependencies),
        }
    }

    #[inline]
    pub fn made_at(&self) -> Time {
        match self {
            Self::Narrow(reads) => reads.made_at,
            Self::Full(reads) => reads.dependencies.made_at,
        }
    }

    #[inline]
    pub fn cost(&self) -> Cost {
        match self {
            Self::Narrow(reads) => Cost::new(reads.work.into(), 0),
            Self::Full(reads) => reads.cost,
        }
    }

    #[inline]
    pub fn reusable(&self) -> bool {
        match self {
            Self::Narrow(reads) => reads.reusable,
            Self::Full(reads) => reads.reusable,
        }
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Narrow(reads) => reads.part.as_deref().map_or(0, PartRead::bytes),
            Self::Full(reads) => {
                allocated(size_of::<FullReads>()) + reads.dependencies.heap_bytes()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::call::CanisterState;

    struct Block(Time, CanisterState);

    impl View for Block {
        fn time(&self) -> Time {
            self.0
        }

        fn canister(&self, _: &[u8]) -> Option<CanisterState> {
            Some(self.1)
        }
    }

    fn state(version: u64, balance: u128) -> CanisterState {
        CanisterState::new(version.into()).with_setup(9.into()).with_balance(Cycles(balance))
    }

    fn assert_nothing_is_lost(dependencies: &Dependencies, cost: Cost) -> StoredReads {
        let full = FullReads { dependencies: dependencies.clone(), cost, reusable: true };
        let stored = StoredReads::new(full);
        assert_eq!(format!("{:?}", stored.dependencies()), format!("{dependencies:?}"));
        assert_eq!((stored.cost(), stored.made_at()), (cost, dependencies.made_at));
        for (time, version) in [(5, 1), (6, 1), (9, 1), (5, 2), (6, 2)] {
            for balance in [7, 8, 7 + (1 << 64)] {
                let view = Block(Time(time), state(version, balance));
                let results = [stored.check(b"", &view), dependencies.check(b"", &view)];
                let [narrow, full] = results.map(|result| result.map(|moved| moved.0));
                assert_eq!(narrow, full, "{dependencies:?} at {time}, {version}, {balance}");
            }
        }
        stored
    }

    #[test]
    fn either_form_keeps_every_read_and_checks_alike() {
        let mut narrow = 0;
        for time in [Span::TIMES, Span::only(Time(5)), Span(Time(5), Time(6))] {
            for seen in [Cycles(7), Cycles(7 + (1 << 64))] {
                for balance in [Span::BALANCES, Span::only(seen), Span(Cycles(0), seen)] {
                    for (work, depth, trusts_tags) in
                        [(3, 0, false), (1 << 32, 0, false), (3, 1, false), (3, 0, true)]
                    {
                        let receiver = CanisterRead::new(state(1, seen.0));
                        let receiver = CanisterRead { balance, trusts_tags, ..receiver };
                        let reads = Dependencies { made_at: Time(5), time, receiver, extra: None };
                        let stored = assert_nothing_is_lost(&reads, Cost::new(work, depth));
                        narrow += usize::from(matches!(stored, StoredReads::Narrow(_)));
                    }
                }
            }
        }
        assert_eq!(narrow, 4);
    }
}
