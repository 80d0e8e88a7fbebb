//! Subscriptions to a query's answer.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::entry::{Address, Answer, Audience, Matcher, OwnedKey};
use crate::sync::{Mutex, Signal, unpoisoned};

/// A subscription to one query. It yields the first answer, and then each that differs from the one
/// that it yielded last. A slow subscriber skips to the latest. Drop it to unsubscribe.
pub struct Watch<V>(pub(crate) Arc<Subscription<V>>);

pub(crate) struct Subscription<V> {
    pub key: OwnedKey,
    pub same: fn(&V, &V) -> bool,
    pub state: Signal<WatchState<V>>,
}

pub(crate) struct WatchState<V> {
    /// Held here, so that an eviction causes no execution.
    pub latest: Option<Answer<V>>,
    pub yielded: Option<Answer<V>>,
    /// Of the latest view that the watch was brought up to.
    pub height: u64,
    pub invalidated: bool,
    pub closed: bool,
}

impl<V> Subscription<V> {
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

pub(crate) struct Watches<V>(pub Mutex<Vec<Weak<Subscription<V>>>>);

impl<V> Default for Watches<V> {
    fn default() -> Self {
        Self(Mutex::new(Vec::new()))
    }
}

impl<V> Watches<V> {
    pub(crate) fn live(&self) -> Vec<Arc<Subscription<V>>> {
        let mut all = unpoisoned(self.0.lock());
        all.retain(|subscription| subscription.strong_count() > 0);
        all.iter().filter_map(Weak::upgrade).collect()
    }

    /// Returns whether any watch was selected.
    pub fn invalidate(&self, seed: &ahash::RandomState, matcher: &Matcher<'_>) -> bool {
        let mut any = false;
        for subscription in self.live() {
            let key = Address::new(seed, subscription.key.as_key()).to_stored(Audience::Source);
            subscription.state.with(|state| {
                let selected = matcher.has_key(&key)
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
