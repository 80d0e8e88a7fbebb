//! The recorder that an execution reads the world through.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::address::Audience;
use super::answer::Answer;
use super::canister::{CanisterRead, KeysRead};
use super::dependencies::{Dependencies, ExtraReads};
use super::recorded::{Gaps, KeysByCanister, Recorded};
use super::recorder::Recorder;
use super::span::Span;
use super::stored_reads::FullReads;
use crate::call::{CanisterState, Cost, Cycles, Key, Time, Tracking, Value, Version, View};

/// Gives an execution its inputs, and records them. The answer depends on every input that it took.
///
/// The receiver's whole state counts as read, unless the execution records which of its keys it
/// read. Use [`Reads::recorder`] for that, and for [sub-calls](Recorder::sub_call).
pub struct Reads<'a> {
    view: &'a dyn View,
    key: Key<'a>,
    tracking: Tracking,
    receiver: CanisterRead,
    receiver_has_setup: bool,
    recorded: Recorded,
    recorder: Option<Recorder>,
}

/// The result of an execution.
pub(crate) struct Executed<V> {
    pub value: V,
    pub reads: FullReads,
    pub audience: Audience,
    pub outlived_update: bool,
    pub gaps: Gaps,
}

impl<'a> Reads<'a> {
    #[inline]
    pub(crate) fn new(view: &'a dyn View, key: Key<'a>, tracking: Tracking) -> Self {
        let receiver = view.canister(key.receiver());
        let absent = CanisterState::new(Version::default());
        let mut recorded = Recorded::default();
        if receiver.is_none() {
            recorded.add_unknown(key.receiver());
        }
        Self {
            view,
            key,
            tracking,
            receiver: CanisterRead::new(receiver.unwrap_or(absent)),
            receiver_has_setup: receiver.is_some_and(|state| state.has_setup()),
            recorded,
            recorder: None,
        }
    }

    /// A handle that records storage keys and ranges for this execution. It can be moved into a
    /// virtual machine. What it has recorded when the execution returns counts as read.
    pub fn recorder(&mut self) -> Recorder {
        let new = || Recorder::new(self.key.source(), self.view, self.tracking);
        self.recorder.get_or_insert_with(new).clone()
    }

    /// The caller. At [`Tracking::Full`], an execution that does not call this serves all callers.
    pub fn source(&mut self) -> &'a [u8] {
        self.recorded.read_source = true;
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
        self.recorded.time.narrow(Span(Time(start), Time(start.saturating_add(period - 1))));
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
        self.recorded.time.narrow(Span::promised(now, range(now), self.tracking));
        now
    }

    /// The [block height](View::height). The answer holds at this height only.
    pub fn height(&mut self) -> u64 {
        self.height_within(|now| now..=now)
    }

    /// The block height, with a promise like that of [`Reads::time_within`].
    pub fn height_within(&mut self, range: impl FnOnce(u64) -> RangeInclusive<u64>) -> u64 {
        let now = self.view.height();
        self.recorded.height.narrow(Span::promised(now, range(now), self.tracking));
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
        let now = self.receiver.seen_balance;
        self.receiver.balance.narrow(Span::promised(now, range(now), self.tracking));
        now
    }

    /// Makes the answer depend on another canister's state. If there is no such canister, the
    /// answer is not stored.
    pub fn canister(&mut self, id: &[u8]) -> Option<Version> {
        self.other_canister(id).map(|read| read.version)
    }

    /// Makes the answer depend on another canister's state and exact balance.
    pub fn balance_of(&mut self, id: &[u8]) -> Option<Cycles> {
        let read = self.other_canister(id)?;
        read.balance = Span::only(read.seen_balance);
        Some(read.seen_balance)
    }

    fn other_canister(&mut self, id: &[u8]) -> Option<&mut CanisterRead> {
        let Some(state) = self.view.canister(id) else {
            self.recorded.add_unknown(id);
            return None;
        };
        self.recorded.canisters.push((id.into(), CanisterRead::new(state)));
        self.recorded.canisters.last_mut().map(|(_, read)| read)
    }

    /// The version of a [named input](View::tag). The answer holds until the view gives another.
    pub fn tag(&mut self, name: &[u8]) -> Option<Version> {
        let version = self.view.tag(name);
        self.recorded.tags.push((name.into(), version));
        version
    }

    /// Declares that the tags that were read cover everything that this execution used of the
    /// receiver's state. The answer then outlives an update that bumps none of those tags.
    ///
    /// The cache cannot check this, so such an answer [says so](Answer::outlived_update). It has no
    /// effect at [`Tracking::Untracked`]. It needs [`CanisterState::with_setup`]: each execution
    /// without that is counted in [`Stats::whole_state_fallbacks`](crate::Stats).
    pub fn trust_tags(&mut self) {
        self.receiver.trusts_tags = self.tracking != Tracking::Untracked;
        self.recorded.gaps.fell_back |= !self.receiver_has_setup;
    }

    #[doc(hidden)]
    #[deprecated(note = "this knows no budget; use `reads.recorder().sub_call(..)`")]
    pub fn include<V>(&mut self, sub_call: Key<'_>, answer: &Answer<V>) {
        self.recorded.add_sub_call(self.key.source(), sub_call, answer);
    }

    /// Adds to the work that this execution has cost, in your own unit.
    pub fn charge(&mut self, work: u64) {
        self.recorded.cost.work = self.recorded.cost.work.saturating_add(work);
    }

    /// What this execution has cost so far, sub-calls included.
    pub fn cost(&self) -> Cost {
        self.recorded.cost.plus(self.recorder.as_ref().map(Recorder::cost).unwrap_or_default())
    }

    /// Keeps this answer out of the cache, along with any answer that includes it. Call this when a
    /// retry might give another answer.
    pub fn do_not_store(&mut self) {
        self.recorded.reusable = false;
    }

    /// An execution that took its whole budget may have run out, and given the error as its value.
    pub(crate) fn check_budget(&mut self, budget: Cost) {
        let cost = self.cost();
        self.recorded.reusable &= cost.fits(budget) && cost.work != budget.work;
    }

    #[inline]
    pub(crate) fn finish<V: Value>(mut self, value: V) -> Executed<V> {
        if self.recorder.is_some() || !self.recorded.canisters.is_empty() {
            let (recorded, keys) = self.recorder.take().map(|it| it.take()).unwrap_or_default();
            self.recorded.merge(recorded);
            self.attach_keys(keys);
        }
        let Self { view, mut receiver, recorded, tracking, .. } = self;
        let Recorded { mut time, height, mut canisters, tags, cost, gaps, .. } = recorded;
        let made_at = view.time();
        if tracking == Tracking::Untracked {
            time = Span::only(made_at);
            for read in canisters.iter_mut().map(|(_, read)| read).chain([&mut receiver]) {
                read.balance = Span::only(read.seen_balance);
                read.trusts_tags &= read.keys.take().is_none();
            }
        }
        let extra = ExtraReads::new(canisters, tags, height);
        let reads = FullReads {
            dependencies: Dependencies { made_at, time, receiver, extra },
            cost,
            reusable: recorded.reusable && value.is_storable(),
        };
        let is_shared = tracking == Tracking::Full && !recorded.read_source;
        let audience = if is_shared { Audience::Anyone } else { Audience::Source };
        Executed { value, reads, audience, outlived_update: recorded.outlived_update, gaps }
    }

    /// Merges the recorded `keys` with the keys that sub-calls read, into one set for each canister.
    fn attach_keys(&mut self, mut keys: KeysByCanister) {
        // A sub-call may have recorded keys of the receiver. Unless this execution recorded some too,
        // it still depends on the receiver's whole state.
        let recorded_own_keys = keys.contains_key(self.key.receiver());
        let is_only_keys = |(_, read): &mut (_, CanisterRead)| {
            read.keys.is_some() && !read.trusts_tags && read.balance == Span::BALANCES
        };
        for (id, read) in self.recorded.canisters.extract_if(.., is_only_keys) {
            // The sub-call's entry may be from an earlier block. Its keys now count as read on this
            // view, which is right only if they have not changed.
            self.recorded.reusable &= self.view.canister(&id).is_some_and(|now| {
                now.version == read.version || read.check_new_state(&id, &now, self.view).is_ok()
            });
            let ranges = read.keys.iter().flat_map(|read| read.keys.ranges());
            keys.entry(id).or_default().extend(ranges.cloned());
        }
        for (id, keys) in keys {
            let Some(state) = self.view.canister(&id) else {
                self.recorded.gaps.fell_back = true;
                return self.recorded.add_unknown(&id);
            };
            let is_checkable = state.has_setup() && self.view.write_log().is_some();
            self.recorded.gaps.fell_back |= !is_checkable;
            let keys = is_checkable.then(|| KeysRead::new(keys.build(), state.version));
            if recorded_own_keys && *id == *self.key.receiver() {
                self.receiver.trusts_tags &= is_checkable;
                self.receiver.keys = keys;
            } else {
                self.recorded
                    .canisters
                    .push((id, CanisterRead { keys, ..CanisterRead::new(state) }));
            }
        }
    }
}
