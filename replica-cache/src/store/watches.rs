//! Subscriptions to a query's answer.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::call::{Key, View};
use crate::entry::{Answer, Dependencies, Matcher, OwnedKey, StoredKey};
use crate::sync::{Mutex, Signal, Wait, blocking, unpoisoned};

/// A subscription to one query. It yields the first answer, and then each answer that differs from
/// the last one. A slow subscriber skips to the latest answer. Drop the watch to unsubscribe.
///
/// It also yields the same value again when [`Answer::outlived_update`] changes. So the last answer
/// always says whether it rests on tags.
pub struct Watch<V>(pub(crate) Arc<Subscription<V>>);

/// Tells when a query has to be asked again. It is the part of a [`Watch`] that a subscriber needs
/// if it runs its own queries. It keeps the reads of the last answer, but not the value.
pub struct ReadWatch<V>(pub(crate) Arc<Subscription<V>>);

pub(crate) struct Subscription<V> {
    pub key: OwnedKey,
    /// Compares two answers. It is `None` if the subscriber runs its own queries.
    pub same: Option<fn(&V, &V) -> bool>,
    state: Signal<WatchState<V>>,
}

struct WatchState<V> {
    latest: Option<Answer<V>>,
    yielded: Option<Answer<V>>,
    /// The stored key and the reads of the latest answer. They are kept here, so that an eviction
    /// causes no execution.
    reads: Option<(Vec<u8>, Dependencies)>,
    /// The latest answer says that it rests on tags.
    outlived_update: bool,
    /// The height of the latest view that the worker passed.
    height: u64,
    invalidated: bool,
    closed: bool,
}

impl<V> ReadWatch<V> {
    /// Whether the answer on `view` may differ from the recorded one, or has newly
    /// [outlived an update](Answer::outlived_update). Once this is true, it stays true until the next
    /// [`ReadWatch::record`].
    pub fn is_due(&self, view: &(impl View + ?Sized)) -> bool {
        // The view is the embedder's code, so it is not called under the lock.
        let reads = self.0.state.with(|state| match std::mem::take(&mut state.invalidated) {
            true => None,
            false => state.reads.as_ref().map(|(_, reads)| (reads.clone(), state.outlived_update)),
        });
        let receiver = self.0.key.as_key().receiver();
        let is_due = reads.is_none_or(|(reads, outlived_update)| {
            reads.check(receiver, view).map_or(true, |moved| moved.state() != outlived_update)
        });
        self.0.state.with(|state| drop(state.reads.take_if(|_| is_due)));
        is_due
    }

    /// Records the reads of the query's latest answer.
    pub fn record(&self, answer: &Answer<V>) {
        let (key, reads) = (answer.entry().tail(), &answer.entry().reads);
        let reads = reads.reusable().then(|| (key.to_vec(), reads.dependencies().into_owned()));
        self.0
            .state
            .with(|state| (state.reads, state.outlived_update) = (reads, answer.outlived_update()));
    }
}

impl<V> Subscription<V> {
    /// Whether the watch should follow a view at `height`. Two workers can pass their views out of
    /// order, so a watch ignores a lower height. The exception is a reorg, after which the watch's own
    /// height is above the chain's `head`. With no known head, any lower view may be a reorg.
    pub fn moves_to(&self, height: u64, head: Option<u64>) -> bool {
        self.state.with(|state| {
            let moves = state.height <= height || head.is_none_or(|head| state.height > head);
            state.height = if moves { height } else { state.height };
            moves
        })
    }

    pub fn deliver(&self, answer: &Answer<V>) {
        // A clone counts its reference. The original could keep one of the worker's seats for long.
        self.state.update(|state| state.latest = Some(answer.clone()));
    }

    /// Takes the next answer. Returns `Some(None)` once the cache is gone and no answer is left.
    fn take(&self, state: &mut WatchState<V>) -> Option<Option<Answer<V>>> {
        let is_news = |latest: &&Answer<V>| {
            state.yielded.as_ref().zip(self.same).is_none_or(|(seen, same)| {
                !same(seen, latest) || seen.outlived_update() != latest.outlived_update()
            })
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
        blocking(self.0.state.wait(Wait::Blocking, timeout, |state| self.0.take(state))).flatten()
    }

    /// Waits for the next answer, on any runtime. Returns `None` once the cache is dropped.
    pub async fn recv(&mut self) -> Option<Answer<V>> {
        self.0.state.until(|state| self.0.take(state)).await
    }
}

impl<V> fmt::Debug for Watch<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Watch").field(&self.0.key.as_key()).finish()
    }
}

impl<V> fmt::Debug for ReadWatch<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ReadWatch").field(&self.0.key.as_key()).finish()
    }
}

pub(crate) struct Watches<V>(Mutex<Vec<Weak<Subscription<V>>>>);

impl<V> Watches<V> {
    pub fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    pub fn subscribe(
        &self,
        key: Key<'_>,
        same: Option<fn(&V, &V) -> bool>,
    ) -> Arc<Subscription<V>> {
        let (latest, yielded, reads) = Default::default();
        let state = WatchState {
            latest,
            yielded,
            reads,
            outlived_update: false,
            height: 0,
            invalidated: false,
            closed: false,
        };
        let watch =
            Arc::new(Subscription { key: OwnedKey::new(key), same, state: Signal::new(state) });
        let mut all = unpoisoned(self.0.lock());
        if all.len() == all.capacity() {
            all.retain(|subscription| subscription.strong_count() > 0);
        }
        all.push(Arc::downgrade(&watch));
        watch
    }

    pub fn live(&self) -> Vec<Arc<Subscription<V>>> {
        let mut all = unpoisoned(self.0.lock());
        all.retain(|subscription| subscription.strong_count() > 0);
        all.iter().filter_map(Weak::upgrade).collect()
    }

    /// Makes the selected watches due, and returns whether there were any. A watch that is waiting
    /// for an answer counts as selected, since nobody knows yet what that answer reads.
    pub fn invalidate(&self, matcher: &Matcher<'_>) -> bool {
        let mut any = false;
        for subscription in self.live() {
            subscription.state.with(|state| {
                let selected = matcher.has_call(subscription.key.as_key())
                    || state.reads.as_ref().is_none_or(|(key, reads)| {
                        matcher.has_key(StoredKey::from_bytes(key))
                            || matcher.has_read(reads.canisters())
                    });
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
