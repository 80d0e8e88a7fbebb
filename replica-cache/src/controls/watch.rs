//! Subscribing to a query, and bringing the subscriptions up to date.

use std::sync::Arc;

use crate::call::{Key, Options, Value, View};
use crate::entry::{Answer, OwnedKey, Reads};
use crate::lookup::Cache;
use crate::store::{Subscription, Watch, WatchState};
use crate::sync::{Signal, unpoisoned};

impl<V: Value> Cache<V> {
    /// Subscribes to `key`. Answers come from [`Cache::catch_up`] and [`Cache::refresh`], which
    /// execute only when the last answer's reads no longer hold.
    pub fn watch(&self, key: Key<'_>) -> Watch<V>
    where
        V: PartialEq,
    {
        let state = Signal::new(WatchState {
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
