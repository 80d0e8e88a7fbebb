//! A value that both threads and async tasks can wait on. Single flight and watches are built on it.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Poll, Waker};
use std::time::Duration;

use super::{Condvar, Mutex, MutexGuard, unpoisoned};

pub(crate) struct Signal<T> {
    state: Mutex<Shared<T>>,
    changed: Condvar,
    next_waiter: AtomicU64,
}

struct Shared<T> {
    value: T,
    wakers: HashMap<u64, Waker>,
}

impl<T> Signal<T> {
    pub fn new(value: T) -> Self {
        Self {
            state: Mutex::new(Shared { value, wakers: HashMap::new() }),
            changed: Condvar::new(),
            next_waiter: AtomicU64::new(0),
        }
    }

    fn lock(&self) -> MutexGuard<'_, Shared<T>> {
        unpoisoned(self.state.lock())
    }

    /// Uses the value without waking anybody.
    pub fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> R {
        action(&mut self.lock().value)
    }

    /// Changes the value and wakes every waiter.
    pub fn update(&self, change: impl FnOnce(&mut T)) {
        let mut state = self.lock();
        change(&mut state.value);
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        self.changed.notify_all();
        wakers.into_values().for_each(Waker::wake);
    }

    /// Blocks until `take` returns `Some`, or `timeout` has passed.
    pub fn wait<R>(
        &self,
        timeout: Duration,
        mut take: impl FnMut(&mut T) -> Option<R>,
    ) -> Option<R> {
        let mut taken = None;
        drop(unpoisoned(self.changed.wait_timeout_while(self.lock(), timeout, |state| {
            taken = take(&mut state.value);
            taken.is_none()
        })));
        taken
    }

    /// Resolves once `take` returns `Some`.
    pub async fn wait_async<R>(&self, mut take: impl FnMut(&mut T) -> Option<R>) -> R {
        let waiter = Waiter { signal: self, id: self.next_waiter.fetch_add(1, Ordering::Relaxed) };
        poll_fn(|context| {
            let mut state = self.lock();
            let taken = take(&mut state.value);
            if taken.is_none() {
                state.wakers.insert(waiter.id, context.waker().clone());
            }
            taken.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

/// Removes its waker when a wait is cancelled.
struct Waiter<'a, T> {
    signal: &'a Signal<T>,
    id: u64,
}

impl<T> Drop for Waiter<'_, T> {
    fn drop(&mut self) {
        let waker = self.signal.lock().wakers.remove(&self.id);
        drop(waker);
    }
}
