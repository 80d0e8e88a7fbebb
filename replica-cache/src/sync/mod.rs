//! Locks and timers. Unit tests replace them with a model checker's, to test the real locking code.

mod lending;
mod seats;
mod seqlock;
mod signal;

use std::sync::{LockResult, PoisonError};
use std::time::Duration;

pub(crate) use self::lending::{Counted, LendingLock, Loan};
pub(crate) use self::{seats::Reader, seqlock::SeqLock, signal::*};
#[cfg(not(test))]
pub(crate) use {
    // Up to eight readers each lock a cache line of their own, so they do not contend.
    crossbeam_utils::sync::ShardedLock as ReadMostlyLock,
    std::sync::atomic::{AtomicPtr, AtomicU64, fence},
    std::sync::{Condvar, Mutex, MutexGuard, RwLock},
    std::thread::yield_now,
    std::thread_local,
};
#[cfg(test)]
pub(crate) use {
    shuttle::sync::atomic::{AtomicPtr, AtomicU64, fence},
    shuttle::sync::{Condvar, Mutex, MutexGuard, RwLock, RwLock as ReadMostlyLock},
    shuttle::thread::yield_now,
    shuttle::thread_local,
};

/// Ignores poisoning. No execution runs under a lock, so a panic leaves nothing half done.
#[inline]
pub(crate) fn unpoisoned<Guard>(result: LockResult<Guard>) -> Guard {
    result.unwrap_or_else(PoisonError::into_inner)
}

/// Resolves after `duration`, on any runtime. Under the model checker it never resolves.
pub(crate) async fn sleep(duration: Duration) {
    if cfg!(test) {
        return std::future::pending().await;
    }
    // The timer adds to the clock without checking for overflow, so a day stands for "never".
    futures_timer::Delay::new(duration.min(Duration::from_secs(86_400))).await;
}
