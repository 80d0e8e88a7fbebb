//! Subscriptions to a query's answer.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::call::{Key, View};
use crate::entry::{Answer, Matcher, OwnedKey, ReadSet};
use crate::sync::{Mutex, Signal, unpoisoned};

/// A subscription to one query. It yields the first answer, and then each that differs from the one
/// that it yielded last. A slow subscriber skips to the latest. Drop it to unsubscribe.
pub struct Watch<V>(Arc<Subscription<V>>);

pub(crate) struct Subscription<V> {
    pub key: OwnedKey,
    same: fn(&V, &V) -> bool,
    state: Signal<WatchState<V>>,
}

struct WatchState<V> {
    latest: Option<Answer<V>>,
    yielded: Option<Answer<V>>,
    /// The reads of the latest answer. They are kept here, so that an eviction causes no execution.
    reads: ReadSet,
    /// The height of the latest view that the watch was brought up to.
    height: u64,
    invalidated: bool,
    closed: bool,
}

impl<V> Subscription<V> {
    /// Gets a new answer from `query`, unless the latest answer holds on `view`.
    pub fn update(&self, view: &impl View, query: impl FnOnce() -> Option<Answer<V>>) {
        let due = self.state.with(|state| {
            // Two workers can pass their views out of order.
            (state.height <= view.height()).then(|| {
                state.height = view.height();
                (state.reads.clone(), std::mem::take(&mut state.invalidated))
            })
        });
        if due.is_some_and(|(reads, invalid)| invalid || !reads.holds(self.key.as_key(), view)) {
            match query() {
                Some(answer) => self.state.update(|state| {
                    (state.reads, state.latest) = (ReadSet::of(&answer), Some(answer));
                }),
                None => self.state.with(|state| state.invalidated = true),
            }
        }
    }

    /// `Some(None)` once the cache is gone and nothing is left to yield.
    fn take(&self, state: &mut WatchState<V>) -> Option<Option<Answer<V>>> {
        let is_news = |latest: &&Answer<V>| {
            state.yielded.as_ref().is_none_or(|seen| !(self.same)(seen, latest))
        };
        match state.latest.as_ref().filter(is_news).cloned() {
            Some(news) => Some(Some(state.yielded.insert(news).clone())),
            None => state.closed.then_some(None),
        }
    }
}

impl<V> Watch<V> {
    /// The next answer, if it is there already.
    pub fn try_recv(&mut self) -> Option<Answer<V>> {
        self.0.state.with(|state| self.0.take(state)).flatten()
    }

    /// Blocks for the next answer. Returns `None` after `timeout`, or once the cache is dropped.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Option<Answer<V>> {
        self.0.state.wait(timeout, |state| self.0.take(state)).flatten()
    }

    /// Waits for the next answer, on any runtime. Returns `None` once the cache is dropped.
    pub async fn recv(&mut self) -> Option<Answer<V>> {
        self.0.state.wait_async(|state| self.0.take(state)).await
    }
}

impl<V> fmt::Debug for Watch<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Watch").field(&self.0.key.as_key()).finish()
    }
}

pub(crate) struct Watches<V>(Mutex<Vec<Weak<Subscription<V>>>>);

impl<V> Watches<V> {
    pub fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    pub fn subscribe(&self, key: Key<'_>, same: fn(&V, &V) -> bool) -> Watch<V> {
        let (latest, yielded, reads) = Default::default();
        let state =
            WatchState { latest, yielded, reads, height: 0, invalidated: false, closed: false };
        let watch =
            Arc::new(Subscription { key: OwnedKey::new(key), same, state: Signal::new(state) });
        let mut all = unpoisoned(self.0.lock());
        if all.len() == all.capacity() {
            all.retain(|subscription| subscription.strong_count() > 0);
        }
        all.push(Arc::downgrade(&watch));
        Watch(watch)
    }

    pub fn live(&self) -> Vec<Arc<Subscription<V>>> {
        let mut all = unpoisoned(self.0.lock());
        all.retain(|subscription| subscription.strong_count() > 0);
        all.iter().filter_map(Weak::upgrade).collect()
    }

    /// Returns whether any watch was selected.
    pub fn invalidate(&self, matcher: &Matcher<'_>) -> bool {
        let mut any = false;
        for subscription in self.live() {
            subscription.state.with(|state| {
                let selected = matcher.has_call(&subscription.key)
                    || state.latest.as_ref().is_some_and(|it| matcher.has_entry(it.entry()));
                state.invalidated |= selected;
                any |= selected;
            });
        }
        any
    }
}

impl<V> Drop for Watches<V> {
    fn drop(&mut self) {
        for subscription in self.live() {
            subscription.state.update(|state| state.closed = true);
        }
    }
}
