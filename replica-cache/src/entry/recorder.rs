//! The handle that a virtual machine's storage holds, to record the keys that it reads.

use std::fmt;
use std::ops::{RangeBounds, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::address::Audience;
use super::answer::Answer;
use super::recorded::Recorded;
use super::saving::Saving;
use super::span::Span;
use crate::call::{Cost, Key, KeyRange, Outcome, Time, Tracking, View};
use crate::sync::{Mutex, MutexGuard, unpoisoned};

/// Records what one execution reads: storage keys, the time, the height and the caller. Get it from
/// [`Reads::recorder`](crate::Reads::recorder). It is `'static`, cheap to clone and used through
/// `&self`, so a virtual machine's storage can own one.
///
/// Once an execution records a key of a canister, its answer no longer depends on that canister's
/// whole state. It depends on the canister's [setup](crate::CanisterState::with_setup) and on the
/// recorded keys. So record **every** read of that canister's storage. If the view gives no setup or
/// no [write log](crate::View::write_log), the answer depends on the whole state after all. If it
/// does not know the canister, the answer is not stored. [`Stats`](crate::Stats) counts both.
///
/// Keys are ordered as bytes. An entry keeps up to 1,024 ranges for each canister, and the first 256
/// bytes of a key. Past that its ranges grow, so it misses more often.
#[derive(Clone)]
pub struct Recorder(Arc<Shared>);

struct Shared {
    source: Box<[u8]>,
    time: Time,
    height: u64,
    tracking: Tracking,
    state: Mutex<Recorded>,
}

impl Recorder {
    pub(super) fn new(source: &[u8], view: &dyn View, tracking: Tracking) -> Self {
        let (time, height, state) = (view.time(), view.height(), Mutex::default());
        Self(Arc::new(Shared { source: source.into(), time, height, tracking, state }))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Recorded> {
        unpoisoned(self.0.state.lock())
    }

    /// Records a read of one key, whether the key was there or not.
    pub fn key(&self, canister: &[u8], key: &[u8]) {
        self.range(canister, key..=key);
    }

    /// Records a read of every key in `range`, including those that are not there.
    pub fn range<'a>(&self, canister: &[u8], range: impl RangeBounds<&'a [u8]>) {
        let range = KeyRange::new(range);
        self.lock().add_range(canister, Some(range));
    }

    /// Records that the execution ran `canister`'s code. If it reads none of that canister's keys,
    /// only a new setup then ends the answer.
    pub fn code(&self, canister: &[u8]) {
        self.lock().add_range(canister, None);
    }

    /// Wraps the `(key, value)` rows of `range`, lowest key first. It records the range only as far
    /// as the rows are taken, so a write beyond a page does not end that page.
    pub fn scan<'a, I>(
        &self,
        canister: &[u8],
        range: impl RangeBounds<&'a [u8]>,
        rows: I,
    ) -> Scan<I> {
        self.open_scan(canister, KeyRange::new(range), rows, false)
    }

    /// [`Recorder::scan`] for rows that come highest key first.
    pub fn scan_backward<'a, I>(
        &self,
        canister: &[u8],
        range: impl RangeBounds<&'a [u8]>,
        rows: I,
    ) -> Scan<I> {
        self.open_scan(canister, KeyRange::new(range), rows, true)
    }

    fn open_scan<I>(&self, canister: &[u8], range: KeyRange, rows: I, backward: bool) -> Scan<I> {
        let mut state = self.lock();
        state.scans += 1;
        let number = state.scans;
        state.open_scans.insert(number, (canister.into(), range.clone()));
        Scan { rows, recorder: self.clone(), number, range, backward, progress: Progress::Nothing }
    }

    /// The caller. At [`Tracking::Full`], an execution that does not call this serves all callers.
    pub fn source(&self) -> &[u8] {
        self.lock().read_source = true;
        &self.0.source
    }

    /// The time. The answer holds for this nanosecond only.
    pub fn time(&self) -> Time {
        self.time_within(|now| now..=now)
    }

    /// The time, with your promise that the execution goes the same way at any time in `range(now)`.
    ///
    /// Below [`Tracking::Full`], or if the range leaves out `now`, this is an exact read.
    pub fn time_within(&self, range: impl FnOnce(Time) -> RangeInclusive<Time>) -> Time {
        let now = self.0.time;
        let span = Span::promised(now, range(now), self.0.tracking);
        self.lock().time.narrow(span);
        now
    }

    /// Adds `amount` to `total` for each later time at which the answer is found to hold. An exact read
    /// of the time would have cost an execution then, so this shows whether finding ranges pays.
    pub fn count_savings(&self, total: &Arc<AtomicU64>, amount: u64) {
        let saving = Saving { total: Arc::clone(total), amount, counted_at: self.0.time.0.into() };
        self.lock().savings.push(Arc::new(saving));
    }

    /// The [block height](View::height). The answer holds at this height only.
    pub fn height(&self) -> u64 {
        self.height_within(|now| now..=now)
    }

    /// The block height, with a promise like that of [`Recorder::time_within`].
    pub fn height_within(&self, range: impl FnOnce(u64) -> RangeInclusive<u64>) -> u64 {
        let now = self.0.height;
        let span = Span::promised(now, range(now), self.0.tracking);
        self.lock().height.narrow(span);
        now
    }

    /// Keeps this answer out of the cache, along with any answer that includes it. Call this when a
    /// retry might give another answer.
    pub fn do_not_store(&self) {
        self.lock().do_not_store = true;
    }

    /// Adds the reads and the cost of a sub-call that was answered on the same view.
    /// Makes this execution depend on all that `answer` read. It knows no budget, so for a call that
    /// can run out of one, use [`Recorder::sub_call`].
    pub fn include<V>(&self, sub_call: Key<'_>, answer: &Answer<V>) {
        // The caller may have been passed on. Only a shared entry is known not to have read it.
        let passed_on = sub_call.source() == &*self.0.source;
        let (reads, mut ours) = (&answer.entry().reads, self.lock());
        let (theirs, cost) = (reads.dependencies(), reads.cost());
        ours.read_source |= passed_on && answer.entry().key().audience == Audience::Source;
        ours.do_not_store |= !reads.reusable() || matches!(answer.outcome(), Outcome::Stale { .. });
        ours.outlived_update |= answer.outlived_update();
        ours.cost = ours.cost.plus(Cost::new(cost.work, cost.depth.saturating_add(1)));
        ours.time.narrow(theirs.time);
        ours.height.narrow(theirs.height());
        let canisters = theirs.all_canisters(sub_call.receiver());
        ours.canisters.extend(canisters.map(|(id, read)| (id.into(), read.clone())));
        ours.tags.extend_from_slice(theirs.tags());
        ours.savings.extend_from_slice(theirs.savings());
    }
}

impl fmt::Debug for Recorder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recorder").finish_non_exhaustive()
    }
}

/// The rows of a [scan](Recorder::scan). Drop it before the execution returns, or its whole range
/// counts as read.
#[derive(Debug)]
#[must_use = "a scan records only the rows that are taken from it"]
pub struct Scan<I> {
    rows: I,
    recorder: Recorder,
    number: u64,
    range: KeyRange,
    backward: bool,
    progress: Progress,
}

#[derive(Debug)]
enum Progress {
    Nothing,
    /// The last key that was taken.
    UpTo(Vec<u8>),
    WholeRange,
    /// A key was outside the range or out of order, so there is no telling what was read.
    Everything,
}

impl<K: AsRef<[u8]>, V, I: Iterator<Item = (K, V)>> Iterator for Scan<I> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        let row = self.rows.next();
        match (&mut self.progress, row.as_ref().map(|(key, _)| key.as_ref())) {
            (Progress::Everything, _) => {}
            (_, None) => self.progress = Progress::WholeRange,
            (_, Some(key)) if !self.range.contains(key) => self.progress = Progress::Everything,
            (Progress::WholeRange, _) => {}
            (Progress::Nothing, Some(key)) => self.progress = Progress::UpTo(key.to_vec()),
            (Progress::UpTo(last), Some(key)) if (key < &**last) == self.backward => {
                key.clone_into(last)
            }
            (Progress::UpTo(_), _) => self.progress = Progress::Everything,
        }
        row
    }
}

impl<I> Drop for Scan<I> {
    fn drop(&mut self) {
        let mut state = self.recorder.lock();
        let Some((canister, KeyRange { start, end })) = state.open_scans.remove(&self.number)
        else {
            return;
        };
        let read = match &self.progress {
            Progress::Nothing => None,
            Progress::UpTo(last) if self.backward => {
                Some(KeyRange { end, ..KeyRange::new(&**last..) })
            }
            Progress::UpTo(last) => Some(KeyRange { start, ..KeyRange::new(..=&**last) }),
            Progress::WholeRange => Some(KeyRange { start, end }),
            Progress::Everything => Some(KeyRange::new(..)),
        };
        state.add_range(&canister, read);
    }
}
