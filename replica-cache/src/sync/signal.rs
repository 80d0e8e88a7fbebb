//! A value that both threads and async tasks can wait on. Single flight and watches are built on it.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::{Condvar, Mutex, MutexGuard, sleep, unpoisoned};

/// How a call waits. Each path through the cache is written once, as async code. Its blocking form
/// runs that code with [`blocking`].
#[derive(Clone, Copy)]
pub(crate) enum Wait {
    Blocking,
    Async,
}

/// Runs a future that is never pending, because it blocks the thread wherever it waits.
#[inline(always)]
pub(crate) fn blocking<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => unreachable!("a blocking call awaits nothing"),
    }
}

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
        let state = Mutex::new(Shared { value, wakers: HashMap::new() });
        Self { state, changed: Condvar::new(), next_waiter: AtomicU64::new(0) }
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

    /// Waits until `take` returns `Some`, or `timeout` has passed.
    pub async fn wait<R>(
        &self,
        wait: Wait,
        timeout: Duration,
        mut take: impl FnMut(&mut T) -> Option<R>,
    ) -> Option<R> {
        if let Wait::Async = wait {
            let (mut taken, mut timeout) = (pin!(self.until(take)), pin!(sleep(timeout)));
            return poll_fn(|context| match taken.as_mut().poll(context) {
                Poll::Pending => timeout.as_mut().poll(context).map(|()| None),
                ready => ready.map(Some),
            })
            .await;
        }
        let mut taken = None;
        drop(unpoisoned(self.changed.wait_timeout_while(self.lock(), timeout, |state| {
            taken = take(&mut state.value);
            taken.is_none()
        })));
        taken
    }

    /// Resolves once `take` returns `Some`.
    pub async fn until<R>(&self, mut take: impl FnMut(&mut T) -> Option<R>) -> R {
        let id = self.next_waiter.fetch_add(1, Ordering::Relaxed);
        // A cancelled wait must not leave its waker. The waker is dropped after the lock.
        scopeguard::defer! { let _waker = self.lock().wakers.remove(&id); }
        poll_fn(|context| {
            let mut state = self.lock();
            let taken = take(&mut state.value);
            if taken.is_none() {
                state.wakers.insert(id, context.waker().clone());
            }
            taken.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}
