//! The recorder that an execution reads the world through.

use std::ops::{Deref, RangeInclusive};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::address::Audience;
use super::canister::{CanisterRead, Part, PartRead};
use super::dependencies::{Dependencies, ExtraReads};
use super::read_set::{ReadSet, ReadSetSlot};
use super::recorded::{Gaps, Recorded};
use super::recorder::Recorder;
use super::span::Span;
use super::stored_reads::FullReads;
use crate::call::{CanisterState, Cost, Cycles, Key, Time, Tracking, Value, Version, View};

/// Gives an execution its inputs, and records them. The answer depends on every input that it took.
///
/// The receiver's whole state counts as read, unless the execution records which of its keys it
/// read. This dereferences to a [`Recorder`], which has the methods for keys, the time, the height
/// and sub-calls.
pub struct Reads<'a> {
    view: &'a dyn View,
    key: Key<'a>,
    tracking: Tracking,
    receiver: CanisterRead,
    /// What the execution itself charged, without its sub-calls.
    work: u64,
    read_source: bool,
    pub(crate) may_outlive: bool,
    is_unproven: bool,
    /// It is made at its first use. Most executions need none, and then allocate nothing here.
    recorder: OnceLock<Recorder>,
}

impl Deref for Reads<'_> {
    type Target = Recorder;

    fn deref(&self) -> &Recorder {
        self.recorder.get_or_init(|| Recorder::new(self.key.source(), self.view, self.tracking))
    }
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
        let state = view.canister(key.receiver());
        let receiver = CanisterRead::new(state.unwrap_or(CanisterState::new(Version::default())));
        let recorder = OnceLock::new();
        let reads = Self {
            view,
            key,
            tracking,
            receiver,
            work: 0,
            read_source: false,
            may_outlive: false,
            is_unproven: false,
            recorder,
        };
        if state.is_none() {
            reads.lock().add_unknown(key.receiver());
        }
        reads
    }

    /// A handle that can be moved into a virtual machine. What it has recorded when the execution
    /// returns counts as read.
    pub fn recorder(&mut self) -> Recorder {
        Recorder::clone(self)
    }

    /// [`Recorder::source`], borrowed from the key.
    pub fn source(&mut self) -> &'a [u8] {
        self.read_source = true;
        self.key.source()
    }

    /// The time, rounded down to a multiple of `period`. The answer holds until the next multiple.
    pub fn time_rounded(&mut self, period: Duration) -> Time {
        let period = u64::try_from(period.as_nanos()).unwrap_or(u64::MAX).max(1);
        let start = self.view.time().0 / period * period;
        self.lock().time.narrow(Span(Time(start), Time(start.saturating_add(period - 1))));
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

    /// The receiver's balance. The answer holds for this balance only.
    pub fn balance(&mut self) -> Cycles {
        self.balance_within(|now| now..=now)
    }

    /// The receiver's balance, with a promise like that of [`Recorder::time_within`].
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
        self.other_canister(id, |_| Span::BALANCES).map(|state| state.version)
    }

    /// Makes the answer depend on another canister's state and exact balance.
    pub fn balance_of(&mut self, id: &[u8]) -> Option<Cycles> {
        self.other_canister(id, Span::only).map(|state| state.balance)
    }

    fn other_canister(&self, id: &[u8], span: fn(Cycles) -> Span<Cycles>) -> Option<CanisterState> {
        let Some(state) = self.view.canister(id) else {
            self.lock().add_unknown(id);
            return None;
        };
        let read = CanisterRead { balance: span(state.balance), ..CanisterRead::new(state) };
        self.lock().canisters.push((id.into(), read));
        Some(state)
    }

    /// The version of a [named input](View::tag). The answer holds until the view gives another.
    pub fn tag(&mut self, name: &[u8]) -> Option<Version> {
        let version = self.view.tag(name);
        self.lock().tags.push((name.into(), version));
        version
    }

    /// Declares that the tags that were read cover everything that this execution used of the
    /// receiver's state. The answer then outlives an update that bumps none of those tags.
    ///
    /// The cache cannot check this, so such an answer [says so](crate::Answer::outlived_update). It has no
    /// effect at [`Tracking::Untracked`]. It needs [`CanisterState::with_setup`]: each execution
    /// without that is counted in [`Stats::whole_state_fallbacks`](crate::Stats).
    pub fn trust_tags(&mut self) {
        self.receiver.trusts_tags = self.tracking != Tracking::Untracked;
        let state = self.view.canister(self.key.receiver());
        self.lock().gaps.fell_back |= !state.is_some_and(|state| state.has_setup());
    }

    /// Whether a read set can be of use: the answer is to be stored, at a level from
    /// [`Tracking::Environment`] up, and the call has not forced this execution.
    pub fn wants_read_set(&self) -> bool {
        self.may_outlive
    }

    /// Makes room for a *read set*: bytes of your own that say which parts of the receiver's state the
    /// answer rests on. Once it is filled, the answer outlives each update after which
    /// [`View::read_set_holds`] agrees, and [says so](crate::Answer::outlived_update).
    ///
    /// The room counts toward the capacity. It needs [`CanisterState::with_setup`].
    pub fn reserve_read_set(&mut self, room: usize) -> ReadSetSlot {
        let read_set = Part::ReadSet(ReadSet { bytes: OnceLock::new(), room });
        let read = PartRead::new(read_set, self.receiver.checked());
        ReadSetSlot(Arc::clone(self.receiver.part.insert(read)))
    }

    /// Gives the entry its read set, and says that the answer itself is only as sure as that is. It is then
    /// marked from the start, as if it had outlived an update.
    pub fn rest_on_read_set(&mut self, bytes: Box<[u8]>) {
        self.reserve_read_set(bytes.len()).fill(bytes);
        self.is_unproven = true;
    }

    /// Adds to the work that this execution has cost, in your own unit. Eviction prefers to keep
    /// an answer that cost more.
    pub fn charge(&mut self, work: u64) {
        self.work = self.work.saturating_add(work);
    }

    /// What this execution has cost so far, sub-calls included.
    pub fn cost(&self) -> Cost {
        let sub_calls = self.recorder.get().map(|recorder| recorder.lock().cost);
        Cost::new(self.work, 0).plus(sub_calls.unwrap_or_default())
    }

    #[inline]
    pub(crate) fn finish<V: Value>(mut self, value: V, budget: Cost) -> Executed<V> {
        let mut recorded = Recorded::default();
        if let Some(recorder) = self.recorder.take() {
            std::mem::swap(&mut recorded, &mut recorder.lock());
            self.attach_keys(&mut recorded);
        }
        let Self { view, mut receiver, tracking, work, read_source, is_unproven, .. } = self;
        let Recorded { mut time, height, mut canisters, tags, savings, gaps, .. } = recorded;
        let made_at = view.time();
        if tracking == Tracking::Untracked {
            time = Span::only(made_at);
            for read in canisters.iter_mut().map(|(_, read)| read).chain([&mut receiver]) {
                read.balance = Span::only(read.seen_balance);
                read.trusts_tags &= read.part.take().is_none();
            }
        }
        if is_unproven {
            // No state has this version, so each lookup goes by the read set, which marks its answer.
            receiver.version.0 = blake3::derive_key("unproven answer", &receiver.version.0);
        }
        let extra = ExtraReads::new(canisters, tags, height, savings);
        let cost = Cost::new(work, 0).plus(recorded.cost);
        // An execution that took its whole budget may have run out, and given the error as its value.
        let is_within_budget = cost.fits(budget) && cost.work != budget.work;
        let reads = FullReads {
            dependencies: Dependencies { made_at, time, receiver, extra },
            cost,
            reusable: !recorded.do_not_store && is_within_budget && value.is_storable(),
        };
        let is_shared = tracking == Tracking::Full && !read_source && !recorded.read_source;
        let audience = if is_shared { Audience::Anyone } else { Audience::Source };
        let outlived_update = recorded.outlived_update || is_unproven;
        Executed { value, reads, audience, outlived_update, gaps }
    }

    /// Merges the recorded keys with the keys that sub-calls read, into one set for each canister.
    fn attach_keys(&mut self, recorded: &mut Recorded) {
        // A scan that is still open counts as its whole range.
        while let Some((_, (id, range))) = recorded.open_scans.pop_first() {
            recorded.add_range(&id, Some(range));
        }
        let mut keys = std::mem::take(&mut recorded.keys);
        // A sub-call may have recorded keys of the receiver. Unless this execution recorded some too,
        // it still depends on the receiver's whole state.
        let recorded_own_keys =
            keys.contains_key(self.key.receiver()) && self.receiver.part.is_none();
        let is_only_keys = |(_, read): &mut (_, CanisterRead)| {
            read.keys().is_some() && !read.trusts_tags && read.balance == Span::BALANCES
        };
        for (id, read) in recorded.canisters.extract_if(.., is_only_keys) {
            // The sub-call's entry may be from an earlier block. Its keys now count as read on this
            // view, which is right only if they have not changed.
            recorded.do_not_store |= !self.view.canister(&id).is_some_and(|now| {
                now.version == read.version || read.check_new_state(&id, &now, self.view).is_ok()
            });
            let ranges = read.keys().into_iter().flat_map(|keys| keys.ranges());
            keys.entry(id).or_default().extend(ranges.cloned());
        }
        for (id, keys) in keys {
            let Some(state) = self.view.canister(&id) else {
                recorded.gaps.fell_back = true;
                return recorded.add_unknown(&id);
            };
            let is_checkable = state.has_setup() && self.view.write_log().is_some();
            recorded.gaps.fell_back |= !is_checkable;
            let part = is_checkable.then(|| PartRead::new(Part::Keys(keys.build()), state.version));
            if recorded_own_keys && *id == *self.key.receiver() {
                self.receiver.trusts_tags &= is_checkable;
                self.receiver.part = part;
            } else {
                recorded.canisters.push((id, CanisterRead { part, ..CanisterRead::new(state) }));
            }
        }
    }
}
