//! The recorder that an execution reads the world through.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::Entry;
use super::address::{Audience, StoredKey};
use super::answer::Answer;
use super::dependencies::{CanisterRead, Dependencies, ExtraReads, Span};
use crate::call::{
    CanisterState, Cost, Cycles, Key, Outcome, Time, Tracking, Value, Version, View,
};

/// Gives an execution its inputs, and records them. The answer depends on every input that it took.
///
/// The receiver's state always counts as read.
pub struct Reads<'a> {
    view: &'a dyn View,
    key: Key<'a>,
    tracking: Tracking,
    time: Span<Time>,
    receiver: CanisterRead,
    extra: ExtraReads,
    cost: Cost,
    read_source: bool,
    reusable: bool,
    /// A sub-call's answer had outlived an update.
    pub(crate) outlived_update: bool,
}

impl<'a> Reads<'a> {
    pub(crate) fn new(view: &'a dyn View, key: Key<'a>, tracking: Tracking) -> Self {
        let receiver = view.canister(key.receiver());
        let absent = CanisterState::new(Version::default());
        Self {
            view,
            key,
            tracking,
            time: Span(Time::MIN, Time::MAX),
            receiver: CanisterRead::new(receiver.unwrap_or(absent)),
            extra: ExtraReads::default(),
            cost: Cost::default(),
            read_source: false,
            reusable: receiver.is_some(),
            outlived_update: false,
        }
    }

    /// The caller. At [`Tracking::Full`], an execution that does not call this serves all callers.
    pub fn source(&mut self) -> &'a [u8] {
        self.read_source = true;
        self.key.source()
    }

    /// The time. The answer holds for this nanosecond only.
    pub fn time(&mut self) -> Time {
        self.time_within(|now| now..=now)
    }

    /// The time, rounded down to a multiple of `period`. The answer holds until the next multiple.
    pub fn time_rounded(&mut self, period: Duration) -> Time {
        let period = u64::try_from(period.as_nanos()).unwrap_or(u64::MAX).max(1);
        let start = self.view.time().0 / period * period;
        self.time.narrow(Span(Time(start), Time(start.saturating_add(period - 1))));
        Time(start)
    }

    /// Whether the time is before `deadline`. At [`Tracking::Full`] the answer holds for as long as
    /// that stays so.
    pub fn time_is_before(&mut self, deadline: Time) -> bool {
        let side = |now| match now < deadline {
            true => Time::MIN..=Time(deadline.0 - 1),
            false => deadline..=Time::MAX,
        };
        self.time_within(side) < deadline
    }

    /// The time, with your promise that the execution goes the same way at any time in `range(now)`.
    ///
    /// Below [`Tracking::Full`], or if the range leaves out `now`, this is an exact read.
    pub fn time_within(&mut self, range: impl FnOnce(Time) -> RangeInclusive<Time>) -> Time {
        let now = self.view.time();
        self.time.narrow(self.span(now, range(now)));
        now
    }

    /// The receiver's balance. The answer holds for this balance only.
    pub fn balance(&mut self) -> Cycles {
        self.balance_within(|now| now..=now)
    }

    /// The receiver's balance, with a promise like that of [`Reads::time_within`].
    pub fn balance_within(
        &mut self,
        range: impl FnOnce(Cycles) -> RangeInclusive<Cycles>,
    ) -> Cycles {
        let now = self.receiver.seen.balance;
        self.receiver.balance.narrow(self.span(now, range(now)));
        now
    }

    fn span<T: Ord + Copy>(&self, now: T, range: RangeInclusive<T>) -> Span<T> {
        match self.tracking == Tracking::Full && range.contains(&now) {
            true => Span(*range.start(), *range.end()),
            false => Span(now, now),
        }
    }

    /// Makes the answer depend on another canister's state. If there is no such canister, the
    /// answer is not stored.
    pub fn canister(&mut self, id: &[u8]) -> Option<Version> {
        self.other_canister(id).map(|read| read.seen.version)
    }

    /// Makes the answer depend on another canister's state and exact balance.
    pub fn balance_of(&mut self, id: &[u8]) -> Option<Cycles> {
        let read = self.other_canister(id)?;
        read.balance = Span(read.seen.balance, read.seen.balance);
        Some(read.seen.balance)
    }

    fn other_canister(&mut self, id: &[u8]) -> Option<&mut CanisterRead> {
        let state = self.view.canister(id);
        self.reusable &= state.is_some();
        self.extra.canisters.push((id.into(), CanisterRead::new(state?)));
        self.extra.canisters.last_mut().map(|(_, read)| read)
    }

    /// The version of a [named input](View::tag). The answer holds until the view gives another.
    pub fn tag(&mut self, name: &[u8]) -> Option<Version> {
        let version = self.view.tag(name);
        self.extra.tags.push((name.into(), version));
        version
    }

    /// Declares that the tags that were read cover everything that this execution used of the
    /// receiver's state. The answer then outlives an update that bumps none of those tags.
    ///
    /// The cache cannot check this, so such an answer [says so](Answer::outlived_update). It needs
    /// [`CanisterState::with_setup`], and has no effect at [`Tracking::Untracked`].
    pub fn trust_tags(&mut self) {
        self.receiver.trusts_tags = self.tracking != Tracking::Untracked;
    }

    /// Adds the reads and the cost of a sub-call that was answered on the same view. Build the
    /// sub-call's key only from this execution's own key and reads.
    ///
    /// If the sub-call fails with `Err` and this execution goes on, call [`Reads::do_not_store`].
    pub fn include<V>(&mut self, sub_call: Key<'_>, answer: &Answer<V>) {
        let entry = answer.entry();
        self.reusable &= entry.reusable && !matches!(answer.outcome(), Outcome::Stale { .. });
        self.outlived_update |= answer.outlived_update();
        self.charge(entry.cost.work);
        self.cost.depth = self.cost.depth.max(entry.cost.depth.saturating_add(1));

        let theirs = &entry.dependencies;
        self.time.narrow(theirs.time);
        self.extra.canisters.push((sub_call.receiver().into(), theirs.receiver));
        self.extra.canisters.extend_from_slice(theirs.canisters());
        self.extra.tags.extend_from_slice(theirs.tags());
    }

    /// Adds to the work that this execution has cost, in your own unit.
    pub fn charge(&mut self, work: u64) {
        self.cost.work = self.cost.work.saturating_add(work);
    }

    /// What this execution has cost so far, sub-calls included.
    pub fn cost(&self) -> Cost {
        self.cost
    }

    /// Keeps this answer out of the cache, along with any answer that includes it. Call this when a
    /// retry might give another answer.
    pub fn do_not_store(&mut self) {
        self.reusable = false;
    }

    pub(crate) fn audience(&self) -> Audience {
        match self.tracking == Tracking::Full && !self.read_source {
            true => Audience::Anyone,
            false => Audience::Source,
        }
    }

    /// Makes an entry for `value`. The entry gets its key when it is stored.
    pub(crate) fn into_entry<V: Value>(self, value: V) -> Entry<V> {
        let Self { view, mut time, mut receiver, mut extra, .. } = self;
        let made_at = view.time();
        if self.tracking == Tracking::Untracked {
            time = Span(made_at, made_at);
            let rest = extra.canisters.iter_mut().map(|(_, read)| read);
            for read in rest.chain([&mut receiver]) {
                read.balance = Span(read.seen.balance, read.seen.balance);
            }
        }
        Entry {
            key: StoredKey::default(),
            reusable: self.reusable && value.is_storable(),
            value,
            dependencies: Dependencies { made_at, time, receiver, extra: extra.boxed() },
            cost: self.cost,
            order: None,
        }
    }
}
