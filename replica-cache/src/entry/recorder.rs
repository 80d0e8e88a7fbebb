//! The handle that a virtual machine's storage holds, to record the keys that it reads.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::{RangeBounds, RangeInclusive};
use std::sync::Arc;

use super::answer::Answer;
use super::dependencies::Named;
use super::recorded::{Gaps, KeysByCanister, Recorded};
use super::span::Span;
use crate::call::{Cost, Key, KeyRange, Time, Tracking, View};
use crate::sync::{Mutex, MutexGuard, unpoisoned};

/// Records the storage keys that one execution reads. Get it from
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
    state: Mutex<RecorderState>,
}

#[derive(Default)]
struct RecorderState {
    recorded: Recorded,
    keys: KeysByCanister,
    /// The whole range of each scan that has not been dropped, by the scan's number.
    open_scans: BTreeMap<u64, Named<KeyRange>>,
    scans: u64,
}

impl RecorderState {
    fn add(&mut self, canister: &[u8], range: Option<KeyRange>) {
        match self.keys.get_mut(canister) {
            Some(keys) => keys.extend(range),
            None => self.keys.entry(canister.into()).or_default().extend(range),
        }
    }
}

impl Recorder {
    pub(super) fn new(source: &[u8], view: &dyn View, tracking: Tracking) -> Self {
        let (time, height, state) = (view.time(), view.height(), Mutex::default());
        Self(Arc::new(Shared { source: source.into(), time, height, tracking, state }))
    }

    fn lock(&self) -> MutexGuard<'_, RecorderState> {
        unpoisoned(self.0.state.lock())
    }

    /// Records a read of one key, whether the key was there or not.
    pub fn key(&self, canister: &[u8], key: &[u8]) {
        self.range(canister, key..=key);
    }

    /// Records a read of every key in `range`, including those that are not there.
    pub fn range<'a>(&self, canister: &[u8], range: impl RangeBounds<&'a [u8]>) {
        let range = KeyRange::new(range);
        self.lock().add(canister, Some(range));
    }

    /// Records that the execution ran `canister`'s code. If it reads none of that canister's keys,
    /// only a new setup then ends the answer.
    pub fn code(&self, canister: &[u8]) {
        self.lock().add(canister, None);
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

    /// Like [`Reads::source`](crate::Reads::source).
    pub fn source(&self) -> &[u8] {
        self.lock().recorded.read_source = true;
        &self.0.source
    }

    /// Like [`Reads::time`](crate::Reads::time).
    pub fn time(&self) -> Time {
        self.time_within(|now| now..=now)
    }

    /// Like [`Reads::time_within`](crate::Reads::time_within).
    pub fn time_within(&self, range: impl FnOnce(Time) -> RangeInclusive<Time>) -> Time {
        let span = Span::promised(self.0.time, range(self.0.time), self.0.tracking);
        self.lock().recorded.time.narrow(span);
        self.0.time
    }

    /// Like [`Reads::height`](crate::Reads::height).
    pub fn height(&self) -> u64 {
        self.height_within(|now| now..=now)
    }

    /// Like [`Reads::height_within`](crate::Reads::height_within).
    pub fn height_within(&self, range: impl FnOnce(u64) -> RangeInclusive<u64>) -> u64 {
        let span = Span::promised(self.0.height, range(self.0.height), self.0.tracking);
        self.lock().recorded.height.narrow(span);
        self.0.height
    }

    #[doc(hidden)]
    #[deprecated(note = "this knows no budget; use `Recorder::sub_call`")]
    pub fn include<V>(&self, sub_call: Key<'_>, answer: &Answer<V>) {
        self.add_sub_call(sub_call, answer);
    }

    /// Adds the reads and the cost of a sub-call that was answered on the same view.
    pub(crate) fn add_sub_call<V>(&self, sub_call: Key<'_>, answer: &Answer<V>) {
        self.lock().recorded.add_sub_call(&self.0.source, sub_call, answer);
    }

    pub(crate) fn add_gaps(&self, gaps: Gaps) {
        self.lock().recorded.gaps.merge(gaps);
    }

    /// Like [`Reads::do_not_store`](crate::Reads::do_not_store).
    pub fn do_not_store(&self) {
        self.lock().recorded.reusable = false;
    }

    pub(super) fn cost(&self) -> Cost {
        self.lock().recorded.cost
    }

    /// Takes all that has been recorded. A scan that is still open counts as its whole range.
    pub(super) fn take(&self) -> (Recorded, KeysByCanister) {
        let mut state = self.lock();
        for (canister, range) in std::mem::take(&mut state.open_scans).into_values() {
            state.add(&canister, Some(range));
        }
        (std::mem::take(&mut state.recorded), std::mem::take(&mut state.keys))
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
        state.add(&canister, read);
    }
}
