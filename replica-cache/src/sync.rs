//! Locks and timers. Unit tests swap in a model checker's, so they explore the real locking code.

use std::sync::{LockResult, PoisonError};

#[cfg(test)]
pub(crate) use {
    crate::model_tests::Delay,
    shuttle::sync::{Condvar, Mutex, MutexGuard, RwLock as ReadMostlyLock},
    shuttle::thread_local,
};
#[cfg(not(test))]
pub(crate) use {
    // Each reader locks its own cache line, so hits on one key do not contend.
    crossbeam_utils::sync::ShardedLock as ReadMostlyLock,
    futures_timer::Delay,
    std::sync::{Condvar, Mutex, MutexGuard},
    std::thread_local,
};

/// No execution runs under a lock, so a panic there leaves nothing half done.
#[inline]
pub(crate) fn unpoisoned<Guard>(result: LockResult<Guard>) -> Guard {
    result.unwrap_or_else(PoisonError::into_inner)
}
