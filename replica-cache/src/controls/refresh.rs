//! Background work: watches, prefetches, revalidations and refresh ahead.
//!
//! The cache has no thread. It keeps lists of keys, and the embedder's worker executes them.

use crate::call::{Key, Options, Time, Value, View};
use crate::entry::{Address, Reads};
use crate::lookup::{Cache, Requester};
use crate::store::{ReadWatch, Watch, is_executing};
use crate::sync::unpoisoned;

impl<V> Cache<V> {
    /// Queues `key` for [`Cache::catch_up`], and never blocks. Returns false if the level is `off`,
    /// or if the queue is full. The queue holds 16 MiB of keys.
    pub fn prefetch(&self, key: Key<'_>) -> bool {
        self.prefetch_with(key, &Options::new())
    }

    /// [`Cache::prefetch`] with options for the execution.
    pub fn prefetch_with(&self, key: Key<'_>, options: &Options) -> bool {
        self.enqueue(key, options)
    }
}

impl<V: Value> Cache<V> {
    /// Subscribes to `key`. The answers come from [`Cache::catch_up`] and [`Cache::refresh`], which
    /// execute the query only when the last answer's reads no longer hold.
    pub fn watch(&self, key: Key<'_>) -> Watch<V>
    where
        V: PartialEq,
    {
        let watch = Watch(self.watches.subscribe(key, Some(V::eq)));
        self.announce_work();
        watch
    }

    /// Like [`Cache::watch`], for a subscriber that runs its own queries. It needs no worker.
    pub fn watch_reads(&self, key: Key<'_>) -> ReadWatch<V> {
        ReadWatch(self.watches.subscribe(key, None))
    }

    /// Answers the watches, the prefetched keys and the keys that were served stale, on `view`. It
    /// executes a query only if no entry holds. Call it from a worker
    /// [when there is work](crate::CacheBuilder::on_work).
    ///
    /// Only one such call runs at a time. An execution that fails is ignored.
    pub fn catch_up<E>(
        &self,
        view: &impl View,
        mut execute: impl FnMut(Key<'_>, &mut Reads<'_>) -> Result<V, E>,
    ) {
        if is_executing() {
            return;
        }
        let _pass = unpoisoned(self.wanted.pass.lock());
        let (options, worker) = (Options::new().never_stale(), Requester::Worker(view.time()));
        for watch in self.watches.live().into_iter().filter(|it| it.same.is_some()).map(ReadWatch) {
            let key = watch.0.key.as_key();
            if watch.0.moves_to(view)
                && watch.is_due(view)
                && let Ok(answer) = self.query(key, view, &options, worker, |it| execute(key, it))
            {
                watch.record(&answer);
                watch.0.deliver(answer);
            }
        }
        // A key that is queued from now on may be meant for a later view. The next call takes it.
        for (key, options) in self.wanted.take_queued() {
            self.warm_taken(key.as_key(), view, options, view.time(), &mut execute);
        }
    }

    /// Call this from a worker after each block. It does [`Cache::catch_up`], and then
    /// [refresh ahead](crate::CacheBuilder::refresh_ahead) if that is on.
    pub fn refresh<E>(
        &self,
        view: &impl View,
        mut execute: impl FnMut(Key<'_>, &mut Reads<'_>) -> Result<V, E>,
    ) {
        self.catch_up(view, &mut execute);
        let Some(settings) = self.settings.refresh_ahead.filter(|_| !is_executing()) else {
            return;
        };
        let _pass = unpoisoned(self.wanted.pass.lock());
        let mut budget = settings.budget;
        let last_asked = |key: Key<'_>| {
            let hashes = Address::new(&self.seed, key).hashes.both();
            hashes.into_iter().filter_map(|hash| self.table.asked_at(hash)).max()
        };
        for key in self.wanted.rank_recent(settings, view.time(), last_asked) {
            if budget == 0 {
                break;
            }
            let Some((options, asked_at)) = self.wanted.take_recent(&key) else { continue };
            self.warm_taken(key.as_key(), view, options, asked_at, |key, reads| {
                let result = execute(key, reads);
                budget = budget.saturating_sub(reads.cost().work.max(1));
                result
            });
        }
    }

    /// Stores a current answer for the key that the worker has just taken from a list.
    fn warm_taken<E>(
        &self,
        key: Key<'_>,
        view: &impl View,
        options: Options,
        asked_at: Time,
        execute: impl FnOnce(Key<'_>, &mut Reads<'_>) -> Result<V, E>,
    ) {
        drop(self.query(key, view, &options.never_stale(), Requester::Worker(asked_at), |reads| {
            // From here on, a removal revokes the flight. An earlier removal found no flight.
            if self.wanted.taken_is_removed() {
                reads.do_not_store();
            }
            execute(key, reads)
        }));
    }
}
