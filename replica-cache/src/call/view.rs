//! The embedder's state, as the cache sees it.

use std::fmt;
use std::time::Duration;

use super::write_log::WriteLog;

/// An immutable snapshot of your state. Its methods must return the same values while it is borrowed.
pub trait View: Sync {
    /// The time that executions on this state see.
    fn time(&self) -> Time;

    /// The state of a canister, or `None` if there is no such canister.
    fn canister(&self, id: &[u8]) -> Option<CanisterState>;

    /// The current version of an input that the embedder names, such as a price feed.
    fn tag(&self, _name: &[u8]) -> Option<Version> {
        None
    }

    /// The block height, or any number that grows with each new view. An execution on a lower height
    /// does not replace an entry from a higher one. If your height can go back, as in a reorg,
    /// [`Cache::set_head`](crate::Cache::set_head) lets the entries follow it.
    ///
    /// An answer depends on the height only if its execution [read it](crate::Recorder::height).
    fn height(&self) -> u64 {
        0
    }

    /// The log of recent blocks' writes, if executions [record their keys](crate::Recorder).
    fn write_log(&self) -> Option<&WriteLog> {
        None
    }
}

/// Turns a view that may be unsized into one that can be a `&dyn View`.
pub(crate) struct SizedView<'a, W: ?Sized>(pub &'a W);

impl<W: View + ?Sized> View for SizedView<'_, W> {
    fn time(&self) -> Time {
        self.0.time()
    }

    fn canister(&self, id: &[u8]) -> Option<CanisterState> {
        self.0.canister(id)
    }

    fn tag(&self, name: &[u8]) -> Option<Version> {
        self.0.tag(name)
    }

    fn height(&self) -> u64 {
        self.0.height()
    }

    fn write_log(&self) -> Option<&WriteLog> {
        self.0.write_log()
    }
}

/// Nanoseconds since an epoch of the embedder's choice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub u64);

impl Time {
    /// The earliest time.
    pub const MIN: Self = Self(0);
    /// The latest time.
    pub const MAX: Self = Self(u64::MAX);

    /// The time that many seconds after the epoch, or [`Time::MAX`].
    pub const fn from_secs(seconds: u64) -> Self {
        Self(seconds.saturating_mul(1_000_000_000))
    }

    /// How long after `earlier` this is; zero if it is not later.
    pub const fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A balance, which can move while a canister's state stays the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cycles(pub u128);

/// The identity of a state. Versions are only ever compared for equality.
///
/// One version must never stand for two states of a canister or tag. That includes states after a
/// reinstall, a rollback, a fork, or a restart with a saved cache. A hash over the history is safe.
/// A counter is safe only if it never goes back. So on a chain, use a block's hash and **never its
/// height**: after a reorg, the same height has another state.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(pub [u8; 32]);

impl Version {
    /// The same as `==`, but it works in registers. With `==`, a hit would first copy the canister's
    /// whole state to the stack.
    #[inline(always)]
    pub(crate) fn is(self, other: Self) -> bool {
        let half = |version: Self, index| u128::from_ne_bytes(version.0.as_chunks().0[index]);
        half(self, 0) == half(other, 0) && half(self, 1) == half(other, 1)
    }
}

impl From<u64> for Version {
    fn from(counter: u64) -> Self {
        let mut bytes = [0; 32];
        bytes[..8].copy_from_slice(&counter.to_le_bytes());
        Self(bytes)
    }
}

impl fmt::Debug for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// What the cache needs to know of one canister.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CanisterState {
    pub(crate) version: Version,
    pub(crate) setup: Version,
    pub(crate) balance: Cycles,
    /// This is 0 or 1. If it were a `bool`, the compiler would store the tag of an
    /// `Option<CanisterState>` in it, and that slows a hit.
    has_setup: u8,
}

impl CanisterState {
    /// A canister in the state `version`, with no balance.
    #[inline]
    pub const fn new(version: Version) -> Self {
        Self { version, setup: version, balance: Cycles(0), has_setup: 0 }
    }

    /// Sets the balance.
    #[inline]
    #[must_use]
    pub const fn with_balance(mut self, balance: Cycles) -> Self {
        self.balance = balance;
        self
    }

    /// Sets the version of the canister's *setup*: its code, settings and status. The state version
    /// must change whenever the setup does.
    ///
    /// A stale answer is served only while the setup is the same. So is an answer that
    /// [recorded its keys](crate::Recorder) or [trusts its tags](crate::Reads::trust_tags). Without
    /// a setup, every update ends them.
    #[inline]
    #[must_use]
    pub const fn with_setup(mut self, setup: Version) -> Self {
        self.setup = setup;
        self.has_setup = 1;
        self
    }

    pub(crate) fn has_setup(&self) -> bool {
        self.has_setup == 1
    }
}
