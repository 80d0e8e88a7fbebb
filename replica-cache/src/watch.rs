//! Subscriptions to a query's answer.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::key::{Address, Audience, OwnedKey};
use crate::selection::Matcher;
use crate::signal::Signal;
use crate::sync::{Mutex, unpoisoned};
use crate::{Answer, Cache, Key, Options, Reads, Value, View};

/// A subscription to one query. It yields the first answer, and then each that differs from the one
/// that it yielded last. A slow subscriber skips to the latest. Drop it to unsubscribe.
pub struct Watch<V>(Arc<Subscription<V>>);

struct Subscription<V> {
    key: OwnedKey,
    same: fn(&V, &V) -> bool,
    state: Signal<State<V>>,
}

struct State<V> {
    /// Held here, so that an eviction causes no execution.
    latest: Option<Answer<V>>,
    yielded: Option<Answer<V>>,
    /// Of the latest view that the watch was brought up to.
    height: u64,
    invalidated: bool,
    closed: bool,
}

impl<V> Subscription<V> {
    /// `Some(None)` once the cache is gone and nothing is left to yield.
    fn take(&self, state: &mut State<V>) -> Option<Option<Answer<V>>> {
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

impl<V> Default for Watches<V> {
    fn default() -> Self {
        Self(Mutex::new(Vec::new()))
    }
}

impl<V> Watches<V> {
    fn live(&self) -> Vec<Arc<Subscription<V>>> {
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

impl<V: Value> Cache<V> {
    /// Subscribes to `key`. Answers come from [`Cache::catch_up`] and [`Cache::refresh`], which
    /// execute only when the last answer's reads no longer hold.
    pub fn watch(&self, key: Key<'_>) -> Watch<V>
    where
        V: PartialEq,
    {
        let state = Signal::new(State {
            latest: None,
            yielded: None,
            height: 0,
            invalidated: false,
            closed: false,
        });
        let subscription = Arc::new(Subscription { key: OwnedKey::new(key), same: V::eq, state });
        let mut all = unpoisoned(self.watches.0.lock());
        if all.len() == all.capacity() {
            all.retain(|subscription| subscription.strong_count() > 0);
        }
        all.push(Arc::downgrade(&subscription));
        drop(all);
        self.announce_work();
        Watch(subscription)
    }

    pub(crate) fn update_watches<E>(
        &self,
        view: &impl View,
        execute: &mut impl FnMut(Key<'_>, &mut Reads<'_>) -> Result<V, E>,
    ) {
        for subscription in self.watches.live() {
            let key = subscription.key.as_key();
            let due = subscription.state.with(|state| {
                // Two workers can pass their views out of order.
                (state.height <= view.height()).then(|| {
                    state.height = view.height();
                    (state.latest.clone(), std::mem::take(&mut state.invalidated))
                })
            });
            let Some((latest, invalidated)) = due else { continue };
            let is_current = latest.as_ref().map(Answer::entry).is_some_and(|entry| {
                entry.reusable && entry.dependencies.check(key.receiver(), view).is_ok()
            });
            if is_current && !invalidated {
                continue;
            }
            match self.warm(key, view, Options::new(), view.time(), execute) {
                Some(answer) => subscription.state.update(|state| state.latest = Some(answer)),
                None => subscription.state.with(|state| state.invalidated = true),
            }
        }
    }
}
