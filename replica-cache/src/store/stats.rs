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
    /// Some of these counts again, without sub-calls.
    pub top_level: TopLevelStats,
    causes: [u64; Cause::ALL.len()],
}

/// Counts of the calls that are not [sub-calls](crate::Recorder::sub_call), as the IC's query cache keeps them.
///
/// A miss has one [`Cause`], which is the first that was found. Here an entry counts under each cause
/// that applies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TopLevelStats {
    /// Calls that were given a current answer without executing.
    pub hits: u64,
    /// Hits on an entry that was made at another time.
    pub hits_across_time: u64,
    /// Hits on an entry that was made with another balance.
    pub hits_across_balance: u64,
    /// Calls that executed.
    pub misses: u64,
    /// Misses that found an entry which no longer held.
    pub invalidated: u64,
    /// Of those, the entries whose state, tags or keys had changed.
    pub invalidated_by_state: u64,
    /// Of those, the entries whose time had passed.
    pub invalidated_by_time: u64,
    /// Of those, the entries that had read a balance which had changed.
    pub invalidated_by_balance: u64,
}

impl TopLevelStats {
    fn add(&mut self, thread: &ThreadCounters) {
        let ([hits, _], [misses, _]) = (&thread.hits, &thread.misses);
        let misses_for = |causes: &[Cause]| -> u64 {
            causes.iter().map(|cause| misses[*cause as usize].get()).sum()
        };
        let by_state = misses_for(&[Cause::State, Cause::Tag, Cause::Key]);
        let (by_time, by_balance) = (misses_for(&[Cause::Time]), misses_for(&[Cause::Balance]));
        let by_others = misses_for(&[Cause::Invalidated, Cause::Expired, Cause::Height]);
        self.hits += hits_across(hits, 0);
        self.hits_across_time += hits_across(hits, Moved::TIME);
        self.hits_across_balance += hits_across(hits, Moved::BALANCE);
        self.misses += misses_for(&Cause::ALL);
        self.invalidated += by_state + by_time + by_balance + by_others;
        self.invalidated_by_state += by_state;
        self.invalidated_by_time += by_time + thread.also_time.get();
        self.invalidated_by_balance += by_balance + thread.also_balance.get();
    }
}

/// The hits on entries for which at least the inputs in `flags` had moved.
fn hits_across(hits: &[Counter; Moved::COMBINATIONS], flags: usize) -> u64 {
    let counts = hits.iter().enumerate().filter(|(moved, _)| moved & flags == flags);
    counts.map(|(_, count)| count.get()).sum()
}

impl Stats {
    /// The misses that had this cause.
    pub fn misses_for(&self, cause: Cause) -> u64 {
        self.causes[cause as usize]
    }

    /// Every cause with its misses, zeros included.
    pub fn misses_by_cause(&self) -> impl Iterator<Item = (Cause, u64)> + use<> {
        Cause::ALL.into_iter().zip(self.causes)
    }

    /// Hits as a share of all calls; zero before the first.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits + self.misses + self.stale).max(1) as f64
    }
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
    /// For top-level calls and then for sub-calls: a counter for each combination of the flags in `Moved`.
    hits: [[Counter; Moved::COMBINATIONS]; 2],
    misses: [[Counter; Cause::ALL.len()]; 2],
    /// Top-level misses with another cause, for which the time or a balance would have been one too.
    pub also_time: Counter,
    pub also_balance: Counter,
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
        self.hits[usize::from(options.is_sub_call)][moved.0 % Moved::COMBINATIONS].bump();
    }

    pub fn miss(&self, cause: Cause, options: &Options) {
        self.misses[usize::from(options.is_sub_call)][cause as usize].bump();
    }

    /// Whether this thread is inside an audit, where no call may be answered from an entry.
    #[inline]
    pub fn is_auditing(&self) -> bool {
        self.auditing.load(Relaxed)
    }

    pub fn auditing<T>(&self, audit: impl FnOnce() -> T) -> T {
        struct Restore<'a>(&'a AtomicBool, bool);
        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                self.0.store(self.1, Relaxed);
            }
        }
        let _restore = Restore(&self.auditing, self.auditing.swap(true, Relaxed));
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
            for (hits, misses) in thread.hits.iter().zip(&thread.misses) {
                stats.hits += hits_across(hits, 0);
                stats.hits_across_time += hits_across(hits, Moved::TIME);
                stats.hits_across_balance += hits_across(hits, Moved::BALANCE);
                stats.outlived_update += hits_across(hits, Moved::STATE);
                for (total, misses) in stats.causes.iter_mut().zip(misses) {
                    *total += misses.get();
                }
            }
            stats.top_level.add(thread);
            stats.joined += thread.joined.get();
            stats.stale += thread.stale.get();
            stats.refreshes += thread.refreshes.get();
            stats.too_large += thread.too_large.get();
            stats.whole_state_fallbacks += thread.fallbacks.get();
            stats.unknown_ids += thread.unknown_ids.get();
        }
        stats.misses = stats.causes.iter().sum();
        stats
    }
}
