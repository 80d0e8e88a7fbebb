//! Background work: watches, prefetches, revalidations and refresh ahead.
//!
//! The cache has no thread. It keeps lists of keys, and the embedder's worker executes them.

use super::pass::Pass;
use crate::call::{Key, Options, Value, View};
use crate::entry::Reads;
use crate::lookup::Cache;
use crate::store::{ReadWatch, RefreshAhead, Watch, is_executing};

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
        view: &(impl View + ?Sized),
        execute: impl FnMut(Key<'_>, &mut Reads<'_>) -> Result<V, E>,
    ) {
        self.work(view, None, execute);
    }

    /// Call this from a worker after each block. It does [`Cache::catch_up`], and then
    /// [refresh ahead](crate::CacheBuilder::refresh_ahead) if that is on.
    pub fn refresh<E>(
        &self,
        view: &(impl View + ?Sized),
        execute: impl FnMut(Key<'_>, &mut Reads<'_>) -> Result<V, E>,
    ) {
        self.work(view, self.settings.refresh_ahead, execute);
    }

    /// [`Cache::catch_up`] for any async runtime. If the future is dropped, the next call does the
    /// rest of the work, except for a prefetch that was executing.
    ///
    /// `execute` is cloned for each query. With an `AsyncFnMut` that borrows, the compiler could not
    /// prove that this future is `Send`.
    pub async fn catch_up_async<E>(
        &self,
        view: &(impl View + ?Sized),
        execute: impl AsyncFnOnce(Key<'_>, &mut Reads<'_>) -> Result<V, E> + Clone,
    ) {
        self.work_async(view, None, execute).await;
    }

    /// [`Cache::refresh`] for any async runtime.
    pub async fn refresh_async<E>(
        &self,
        view: &(impl View + ?Sized),
        execute: impl AsyncFnOnce(Key<'_>, &mut Reads<'_>) -> Result<V, E> + Clone,
    ) {
        self.work_async(view, self.settings.refresh_ahead, execute).await;
    }

    fn work<E>(
        &self,
        view: &(impl View + ?Sized),
        ahead: Option<RefreshAhead>,
        mut execute: impl FnMut(Key<'_>, &mut Reads<'_>) -> Result<V, E>,
    ) {
        // Inside an execution, this thread may already have the worker's turn, and would wait for itself.
        if is_executing() {
            return;
        }
        let mut pass = Pass::new(self, self.wanted.turn(), ahead);
        while let Some(job) = pass.next(view) {
            let key = job.key.as_key();
            let answer = self.query(key, view, &job.options, job.requester, |reads| {
                pass.before_executing(&job, reads);
                let result = execute(key, reads);
                pass.after_executing(reads);
                result
            });
            job.finish(answer.ok());
        }
    }

    async fn work_async<E>(
        &self,
        view: &(impl View + ?Sized),
        ahead: Option<RefreshAhead>,
        execute: impl AsyncFnOnce(Key<'_>, &mut Reads<'_>) -> Result<V, E> + Clone,
    ) {
        if is_executing() {
            return;
        }
        let mut pass = Pass::new(self, self.wanted.turn_async().await, ahead);
        while let Some(job) = pass.next(view) {
            let key = job.key.as_key();
            let execute = execute.clone();
            let execute = async |reads: &mut Reads<'_>| {
                pass.before_executing(&job, reads);
                let result = execute(key, reads).await;
                pass.after_executing(reads);
                result
            };
            job.finish(
                self.query_async(key, view, &job.options, job.requester, execute).await.ok(),
            );
        }
    }
}
