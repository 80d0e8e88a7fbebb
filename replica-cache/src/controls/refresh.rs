//! Background work: watches, prefetches, revalidations and refresh ahead.
//!
//! The cache has no thread. It keeps lists of keys, and the embedder's worker executes them.

use std::cell::RefCell;

use crate::call::{Key, Options, Time, Value, View};
use crate::entry::{Address, OwnedKey, Reads};
use crate::lookup::{Cache, Requester};
use crate::store::{ReadWatch, RefreshAhead, Watch, is_executing};
use crate::sync::{Wait, blocking};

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
        view: &(impl View + ?Sized),
        execute: impl FnMut(Key<'_>, &mut Reads<'_>) -> Result<V, E>,
    ) {
        self.work_blocking(view, None, execute);
    }

    /// Call this from a worker after each block. It does [`Cache::catch_up`], and then
    /// [refresh ahead](crate::CacheBuilder::refresh_ahead) if that is on.
    pub fn refresh<E>(
        &self,
        view: &(impl View + ?Sized),
        execute: impl FnMut(Key<'_>, &mut Reads<'_>) -> Result<V, E>,
    ) {
        self.work_blocking(view, self.settings.refresh_ahead, execute);
    }

    /// [`Cache::refresh`] for any async runtime. If the future is dropped, the next call does the
    /// rest of the work, except for a prefetch that was executing.
    ///
    /// `execute` is cloned for each query. With an `AsyncFnMut` that borrows, the compiler could not
    /// prove that this future is `Send`.
    pub async fn refresh_async<E>(
        &self,
        view: &(impl View + ?Sized),
        execute: impl AsyncFnOnce(Key<'_>, &mut Reads<'_>) -> Result<V, E> + Clone,
    ) {
        self.work(view, self.settings.refresh_ahead, Wait::Async, execute).await;
    }

    fn work_blocking<E>(
        &self,
        view: &(impl View + ?Sized),
        ahead: Option<RefreshAhead>,
        execute: impl FnMut(Key<'_>, &mut Reads<'_>) -> Result<V, E>,
    ) {
        let execute = &RefCell::new(execute);
        let execute = async |key: Key<'_>, reads: &mut Reads<'_>| execute.borrow_mut()(key, reads);
        blocking(self.work(view, ahead, Wait::Blocking, execute));
    }

    /// One pass of the worker: the watches, then the queued keys, and then the keys to refresh ahead.
    async fn work<E>(
        &self,
        view: &(impl View + ?Sized),
        ahead: Option<RefreshAhead>,
        wait: Wait,
        execute: impl AsyncFnOnce(Key<'_>, &mut Reads<'_>) -> Result<V, E> + Clone,
    ) {
        // Inside an execution, this thread may already have the worker's turn, and would wait for itself.
        if is_executing() {
            return;
        }
        let _turn = self.wanted.turn(wait).await;
        // A key that is queued from now on may be meant for a later view, so it waits for the next pass.
        let (now, queued) = (view.time(), self.wanted.queued());
        for watch in self.watches.live() {
            let (watch, head) = (ReadWatch(watch), self.given_head());
            if watch.0.same.is_some() && watch.0.moves_to(view.height(), head) && watch.is_due(view)
            {
                let (key, options, execute) =
                    (watch.0.key.as_key(), Options::new(), execute.clone());
                let request = self.request(key, view, &options, Requester::Worker(now));
                let execute = async |reads: &mut Reads<'_>| execute(key, reads).await;
                if let Ok(answer) = self.query(&request, wait, execute).await {
                    watch.record(&answer);
                    watch.0.deliver(&answer);
                }
            }
        }
        for _ in 0..queued {
            let Some((key, options)) = self.wanted.take_queued() else { break };
            self.ask_taken(&key, view, &options, now, wait, execute.clone()).await;
        }
        let Some(settings) = ahead else { return };
        let mut budget = settings.budget;
        for key in self.wanted.rank_recent(settings, now, |key| self.last_asked(key)) {
            if budget > 0
                && let Some((options, asked_at)) = self.wanted.take_recent(&key)
            {
                let work = self.ask_taken(&key, view, &options, asked_at, wait, execute.clone());
                budget = budget.saturating_sub(work.await);
            }
        }
    }

    fn last_asked(&self, key: Key<'_>) -> Option<Time> {
        let hashes = Address::new(&self.seed, key).hashes.both();
        hashes.into_iter().filter_map(|hash| self.table.asked_at(hash)).max()
    }

    /// Asks for a key that the worker took from a list. Returns the work that it executed.
    async fn ask_taken<E>(
        &self,
        key: &OwnedKey,
        view: &(impl View + ?Sized),
        options: &Options,
        asked_at: Time,
        wait: Wait,
        execute: impl AsyncFnOnce(Key<'_>, &mut Reads<'_>) -> Result<V, E>,
    ) -> u64 {
        let (key, mut work) = (key.as_key(), 0);
        let execute = async |reads: &mut Reads<'_>| {
            // The key may have been removed after the worker took it, but before there was a flight
            // to revoke. From here on, a removal revokes the flight.
            if self.wanted.taken_is_removed() {
                reads.do_not_store();
            }
            let result = execute(key, reads).await;
            work = reads.cost().work.max(1);
            result
        };
        let request = self.request(key, view, options, Requester::Worker(asked_at));
        drop(self.query(&request, wait, execute).await);
        work
    }
}
