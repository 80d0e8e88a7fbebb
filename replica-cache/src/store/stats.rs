//! Counters.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use thread_local::ThreadLocal;

use crate::call::Cause;
use crate::entry::Moved;
use crate::sync::Reader;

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
    /// Executions that recorded keys or trusted tags to no effect, so that their answers depend on
    /// a canister's whole state. The view gave no [setup](crate::CanisterState::with_setup), or for
    /// keys no [write log](crate::View::write_log). Anything above zero is a mistake in the host.
    pub whole_state_fallbacks: u64,
    /// Entries dropped to stay within the capacity.
    pub evictions: u64,
    /// Entries held.
    pub entries: usize,
    /// Bytes held. Never more than the capacity.
    pub bytes: usize,
    /// The capacity in bytes, rounded down to a multiple of the number of shards.
    pub capacity: usize,
    causes: [u64; Cause::ALL.len()],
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
    /// One counter for each combination of the flags in `Moved`.
    hits: [Counter; Moved::COMBINATIONS],
    misses: [Counter; Cause::ALL.len()],
    pub joined: Counter,
    pub stale: Counter,
    pub refreshes: Counter,
    pub too_large: Counter,
    pub fallbacks: Counter,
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
    pub fn hit(&self, moved: Moved) {
        self.hits[moved.0 % Moved::COMBINATIONS].bump();
    }

    pub fn miss(&self, cause: Cause) {
        self.misses[cause as usize].bump();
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
pub(crate) struct Counters(ThreadLocal<CachePadded<ThreadCounters>>);

impl Counters {
    #[inline]
    pub fn local(&self) -> &ThreadCounters {
        self.0.get().unwrap_or_else(|| self.first_use())
    }

    #[cold]
    fn first_use(&self) -> &CachePadded<ThreadCounters> {
        self.0.get_or_default()
    }

    pub fn total(&self) -> Stats {
        let mut stats = Stats::default();
        for thread in &self.0 {
            for (moved, hits) in thread.hits.iter().map(Counter::get).enumerate() {
                let across = |what| if moved & what == 0 { 0 } else { hits };
                stats.hits += hits;
                stats.hits_across_time += across(Moved::TIME);
                stats.hits_across_balance += across(Moved::BALANCE);
                stats.outlived_update += across(Moved::STATE);
            }
            for (total, misses) in stats.causes.iter_mut().zip(&thread.misses) {
                *total += misses.get();
            }
            stats.joined += thread.joined.get();
            stats.stale += thread.stale.get();
            stats.refreshes += thread.refreshes.get();
            stats.too_large += thread.too_large.get();
            stats.whole_state_fallbacks += thread.fallbacks.get();
        }
        stats.misses = stats.causes.iter().sum();
        stats
    }
}
