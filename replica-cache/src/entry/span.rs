//! The values of an input for which an answer holds.

use std::ops::RangeInclusive;

use crate::call::{Cycles, Time, Tracking};

/// An inclusive range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Span<T>(pub T, pub T);

impl Span<Time> {
    pub const TIMES: Self = Self(Time::MIN, Time::MAX);
}

impl Span<u64> {
    pub const HEIGHTS: Self = Self(0, u64::MAX);
}

impl Span<Cycles> {
    pub const BALANCES: Self = Self(Cycles(0), Cycles(u128::MAX));
}

impl<T: Ord + Copy> Span<T> {
    /// The span for an execution that saw `now` and says that it holds throughout `range`. Below level
    /// `full`, the span is only `now`.
    pub fn promised(now: T, range: RangeInclusive<T>, level: Tracking) -> Self {
        match level == Tracking::Full && range.contains(&now) {
            true => Self(*range.start(), *range.end()),
            false => Self::only(now),
        }
    }

    pub fn only(value: T) -> Self {
        Self(value, value)
    }

    /// Gives true if this span is only `seen`, false if it is `all`, and `None` for any other span.
    pub fn is_exact_read(self, seen: T, all: Self) -> Option<bool> {
        (self == all || self == Self::only(seen)).then_some(self != all)
    }

    #[inline]
    pub fn contains(&self, value: T) -> bool {
        self.0 <= value && value <= self.1
    }

    pub fn narrow(&mut self, to: Self) {
        *self = Self(self.0.max(to.0), self.1.min(to.1));
    }
}
