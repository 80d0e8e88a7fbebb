//! An entry's reads, in a narrow form if they fit it and otherwise in full. Nothing is lost either way.

use std::borrow::Cow;
use std::sync::Arc;

use super::canister::{CanisterRead, KeysRead};
use super::dependencies::{Dependencies, Moved, Named};
use super::span::Span;
use crate::call::{Cause, Cost, Cycles, Time, Version, View, allocated};

/// All that an execution recorded.
pub(crate) struct FullReads {
    pub dependencies: Dependencies,
    pub cost: Cost,
    /// Whether another call may take the answer.
    pub reusable: bool,
}

/// The usual reads: the receiver's state or some of its keys, and perhaps the exact time or balance.
// A hit on the same state does not need the setup, so that comes first, next to other such fields.
#[repr(C)]
pub(crate) struct NarrowReads {
    setup: Version,
    version: Version,
    keys: Option<Arc<KeysRead>>,
    made_at: Time,
    seen_balance: u64,
    work: u32,
    read_time: bool,
    read_balance: bool,
    reusable: bool,
}

impl NarrowReads {
    fn new(reads: &FullReads) -> Option<Self> {
        let FullReads { ref dependencies, cost: Cost { work, depth: 0 }, reusable } = *reads else {
            return None;
        };
        let Dependencies { made_at, time, ref receiver, extra: None } = *dependencies else {
            return None;
        };
        let CanisterRead { version, setup, seen_balance, balance, trusts_tags: false, ref keys } =
            *receiver
        else {
            return None;
        };
        Some(Self {
            read_time: time.is_exact_read(made_at, Span::TIMES)?,
            read_balance: balance.is_exact_read(seen_balance, Span::BALANCES)?,
            seen_balance: seen_balance.0.try_into().ok()?,
            work: work.try_into().ok()?,
            keys: keys.clone(),
            setup,
            version,
            made_at,
            reusable,
        })
    }

    fn widen(&self) -> Dependencies {
        let (made_at, seen_balance) = (self.made_at, Cycles(self.seen_balance.into()));
        let receiver = CanisterRead {
            version: self.version,
            setup: self.setup,
            seen_balance,
            balance: if self.read_balance { Span::only(seen_balance) } else { Span::BALANCES },
            trusts_tags: false,
            keys: self.keys.clone(),
        };
        let time = if self.read_time { Span::only(made_at) } else { Span::TIMES };
        Dependencies { made_at, time, receiver, extra: None }
    }

    /// Gives what [`Dependencies::check`] would give for the same reads.
    #[inline(always)]
    fn check(&self, receiver: &[u8], view: &(impl View + ?Sized)) -> Result<Moved, Cause> {
        let Some(now) = view.canister(receiver) else { return Err(Cause::State) };
        if now.version != self.version {
            match &self.keys {
                Some(keys) if now.setup == self.setup => {
                    keys.check(receiver, &self.version, &now, view)?;
                }
                _ => return Err(Cause::State),
            }
        }
        let time_moved = view.time() != self.made_at;
        if self.read_time && time_moved {
            return Err(Cause::Time);
        }
        let balance_moved = now.balance.0 != self.seen_balance.into();
        if self.read_balance && balance_moved {
            return Err(Cause::Balance);
        }
        let flag = |moved, flag| if moved { flag } else { 0 };
        Ok(Moved(flag(time_moved, Moved::TIME) | flag(balance_moved, Moved::BALANCE)))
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

    pub fn dependencies(&self) -> Cow<'_, Dependencies> {
        match self {
            Self::Narrow(reads) => Cow::Owned(reads.widen()),
            Self::Full(reads) => Cow::Borrowed(&reads.dependencies),
        }
    }

    /// The canisters besides the receiver.
    pub fn canisters(&self) -> &[Named<CanisterRead>] {
        match self {
            Self::Narrow(_) => &[],
            Self::Full(reads) => reads.dependencies.canisters(),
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

    /// The memory that the reads of keys and ranges take.
    #[inline]
    pub fn key_bytes(&self) -> usize {
        match self {
            Self::Narrow(reads) => reads.keys.as_deref().map_or(0, KeysRead::bytes),
            Self::Full(reads) => reads.dependencies.key_bytes(),
        }
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Narrow(_) => self.key_bytes(),
            Self::Full(reads) => {
                allocated(size_of::<FullReads>()) + reads.dependencies.heap_bytes()
            }
        }
    }
}
