//! Counters.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use thread_local::ThreadLocal;

use crate::call::{Cause, Options};
use crate::entry::{Gaps, Moved};
use crate::sync::{Reader, unpoisoned};

/// What a cache has done since it was made, and what it holds now.
///
/// Each call counts once, as a hit, a miss or a stale answer. A peek does not count.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Calls that were given a current answer without executing.
    pub hits: u64,
    /// Hits on an entry that was made at another time.
    pub hits_across_time: u64,
    /// Hits on an entry that was made with another balance.
    pub hits_across_balance: u64,
    /// Hits on an entry that outlived an update by its tags.
    pub outlived_update: u64,
    /// Hits that waited for another call's execution.
    pub joined: u64,
    /// Calls that were given a stale answer.
    pub stale: u64,
    /// Calls that executed, for [any cause](Stats::misses_by_cause).
    pub misses: u64,
    /// Executions for a prefetch, a revalidation, a watch or a refresh ahead.
    pub refreshes: u64,
    /// Answers that were too large to store.
    pub too_large: u64,
    /// Executions that recorded keys or trusted tags to no effect. The view gave no
    /// [setup](crate::CanisterState::with_setup), or for keys no [write log](crate::View::write_log)
    /// or [no such canister](Stats::unknown_ids). Look at the host if this is above zero.
    pub whole_state_fallbacks: u64,
    /// Answers that were not stored, because they read a canister that the view does not know.
    pub unknown_ids: u64,
    /// The id of the latest such canister.
    pub last_unknown_id: Option<Vec<u8>>,
    /// Entries dropped to stay within the capacity.
    pub evictions: u64,
    /// Entries held.
    pub entries: usize,
    /// Bytes held. Never more than the capacity.
    pub bytes: usize,
    /// The capacity in bytes, rounded down to a multiple of the number of shards.
    pub capacity: usize,
    /// The top-level calls, and then the sub-calls.
    calls: [Calls<u64>; 2],
}

/// Counts of hits and misses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Calls<Count> {
    /// By the flags of the inputs that had [`Moved`].
    hits: [Count; Moved::COMBINATIONS],
    /// By the set of causes: the first one, and then the flags of a time or balance that failed too.
    misses: [[Count; (Moved::TIME | Moved::BALANCE) + 1]; Cause::ALL.len()],
}

impl Stats {
    /// The misses whose outcome gave this cause, which is the first that was found.
    pub fn misses_for(&self, cause: Cause) -> u64 {
        self.calls.iter().flat_map(|calls| calls.misses[cause as usize]).sum()
    }

    /// Every cause with [its misses](Stats::misses_for), zeros included.
    pub fn misses_by_cause(&self) -> impl Iterator<Item = (Cause, u64)> + use<> {
        Cause::ALL.map(|(cause, _)| (cause, self.misses_for(cause))).into_iter()
    }

    /// The misses that had any of these causes. As in the IC's query cache, the time and a balance
    /// count even where another cause came first.
    pub fn misses_with(&self, causes: &[Cause]) -> u64 {
        let flag = |cause, flag| if causes.contains(&cause) { flag } else { 0 };
        let flags = flag(Cause::Time, Moved::TIME) | flag(Cause::Balance, Moved::BALANCE);
        let by_first = self.calls.iter().flat_map(|calls| calls.misses.iter().zip(Cause::ALL));
        let count = |(misses, (first, _)): (&[u64; _], _)| match causes.contains(&first) {
            true => misses.iter().sum(),
            false => with_any(flags, misses),
        };
        by_first.map(count).sum()
    }

    /// These counts, with the hits and misses of [sub-calls](crate::Recorder::sub_call) left out.
    #[must_use]
    pub fn top_level(&self) -> Self {
        let calls = [self.calls[0].clone(), Calls::default()];
        Self { calls, ..self.clone() }.with_totals()
    }

    /// Hits as a share of all calls; zero before the first.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits + self.misses + self.stale).max(1) as f64
    }

    fn with_totals(mut self) -> Self {
        let hits_across = |flag| self.calls.iter().map(|calls| with_any(flag, &calls.hits)).sum();
        self.hits = self.calls.iter().flat_map(|calls| calls.hits).sum();
        self.hits_across_time = hits_across(Moved::TIME);
        self.hits_across_balance = hits_across(Moved::BALANCE);
        self.outlived_update = hits_across(Moved::STATE);
        self.misses = self.misses_by_cause().map(|(_, misses)| misses).sum();
        self
    }
}

/// Adds up the counts whose index has any of `flags`.
fn with_any(flags: usize, counts: &[u64]) -> u64 {
    counts.iter().enumerate().filter(|(index, _)| index & flags != 0).map(|(_, count)| count).sum()
}

/// A counter that one thread writes, so it needs no atomic addition.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn bump(&self) {
        self.0.store(self.get() + 1, Relaxed);
    }

    #[inline]
    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct ThreadCounters {
    calls: [Calls<Counter>; 2],
    pub joined: Counter,
    pub stale: Counter,
    pub refreshes: Counter,
    pub too_large: Counter,
    fallbacks: Counter,
    unknown_ids: Counter,
    // These two are kept here so that a hit needs only one thread-local lookup.
    #[cfg(not(test))]
    reader: Reader,
    auditing: AtomicBool,
}

impl ThreadCounters {
    #[inline]
    pub fn reader(&self) -> Reader {
        #[cfg(test)]
        return Reader::of_model_thread();
        #[cfg(not(test))]
        self.reader
    }

    #[inline]
    pub fn hit(&self, moved: Moved, options: &Options) {
        self.calls[usize::from(options.is_sub_call)].hits[moved.0 % Moved::COMBINATIONS].bump();
    }

    pub fn miss(&self, cause: Cause, also: Moved, options: &Options) {
        self.calls[usize::from(options.is_sub_call)].misses[cause as usize][also.0].bump();
    }

    /// Whether this thread is inside an audit, where no call may be answered from an entry.
    #[inline]
    pub fn is_auditing(&self) -> bool {
        self.auditing.load(Relaxed)
    }

    pub fn auditing<T>(&self, audit: impl FnOnce() -> T) -> T {
        let was_auditing = self.auditing.swap(true, Relaxed);
        scopeguard::defer!(self.auditing.store(was_auditing, Relaxed));
        audit()
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    threads: ThreadLocal<CachePadded<ThreadCounters>>,
    last_unknown_id: Mutex<Option<Vec<u8>>>,
}

impl Counters {
    #[inline]
    pub fn local(&self) -> &ThreadCounters {
        self.threads.get().unwrap_or_else(|| self.first_use())
    }

    #[cold]
    fn first_use(&self) -> &CachePadded<ThreadCounters> {
        self.threads.get_or_default()
    }

    #[inline]
    pub fn add_gaps(&self, gaps: Gaps) {
        if gaps.fell_back {
            self.local().fallbacks.bump();
        }
        if let Some(id) = gaps.unknown_id {
            self.local().unknown_ids.bump();
            *unpoisoned(self.last_unknown_id.lock()) = Some(id.into());
        }
    }

    pub fn total(&self) -> Stats {
        let last_unknown_id = unpoisoned(self.last_unknown_id.lock()).clone();
        let mut stats = Stats { last_unknown_id, ..Stats::default() };
        for thread in &self.threads {
            for (totals, calls) in stats.calls.iter_mut().zip(&thread.calls) {
                let totals = totals.hits.iter_mut().chain(totals.misses.as_flattened_mut());
                let counts = calls.hits.iter().chain(calls.misses.as_flattened());
                totals.zip(counts).for_each(|(total, count)| *total += count.get());
            }
            stats.joined += thread.joined.get();
            stats.stale += thread.stale.get();
            stats.refreshes += thread.refreshes.get();
            stats.too_large += thread.too_large.get();
            stats.whole_state_fallbacks += thread.fallbacks.get();
            stats.unknown_ids += thread.unknown_ids.get();
        }
        stats.with_totals()
    }
}
