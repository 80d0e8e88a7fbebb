//! The path of a query: hash the key, try for a hit, and otherwise wait or execute.

use super::Cache;
use super::miss::Miss;
use crate::call::{Cause, Key, Options, Outcome, SizedView, Time, Tracking, Value, View};
use crate::entry::{Address, Answer, Audience, EntryGuard, Moved, Reads, StoredKey};
use crate::store::{Table, ThreadCounters, executing};
use crate::sync::{Wait, blocking};

/// Who wants an answer. Only a caller's request counts, in the statistics and as a use of an entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Requester {
    Caller,
    Peek,
    /// The embedder's worker, for a key that a caller last asked for at this time.
    Worker(Time),
}

/// One call to the cache, with its key hashed.
pub(crate) struct Request<'a, W: ?Sized> {
    pub address: Address<'a>,
    pub view: &'a W,
    pub options: &'a Options,
    pub requester: Requester,
}

/// An entry that holds. This is smaller than an [`Answer`], which makes it cheaper to pass on.
pub(super) struct Hit<V> {
    entry: EntryGuard<V>,
    moved: Moved,
}

impl<V> From<Hit<V>> for Answer<V> {
    #[inline(always)]
    fn from(hit: Hit<V>) -> Self {
        Self::new(hit.entry, Outcome::Hit, hit.moved.state())
    }
}

impl<V: Value> Cache<V> {
    /// Answers `key` on `view`: from an entry whose reads still hold, or else by calling `execute`.
    ///
    /// Concurrent misses on one key execute once. `execute` may use the cache itself.
    ///
    /// # Errors
    ///
    /// Whatever `execute` fails with. An `Err` is never stored, so use it for faults that a retry
    /// might not repeat.
    #[inline]
    pub fn get_or_execute<E>(
        &self,
        key: Key<'_>,
        view: &(impl View + ?Sized),
        execute: impl FnOnce(&mut Reads<'_>) -> Result<V, E>,
    ) -> Result<Answer<V>, E> {
        self.get_or_execute_with(key, view, const { &Options::new() }, execute)
    }

    /// [`Cache::get_or_execute`] with options for this call.
    #[inline(always)]
    pub fn get_or_execute_with<E>(
        &self,
        key: Key<'_>,
        view: &(impl View + ?Sized),
        options: &Options,
        execute: impl FnOnce(&mut Reads<'_>) -> Result<V, E>,
    ) -> Result<Answer<V>, E> {
        let request = self.request(key, view, options, Requester::Caller);
        match self.hit(&self.table, &request) {
            Ok(hit) => Ok(hit.into()),
            Err(cause) => out_of_line(move || {
                blocking(self.miss(&request, cause, Wait::Blocking, async |reads| execute(reads)))
            }),
        }
    }

    /// [`Cache::get_or_execute_with`] for any async runtime. Waiting for another call's execution
    /// blocks no thread. If this future is dropped while it executes, a waiter executes instead.
    pub async fn get_or_execute_async<E>(
        &self,
        key: Key<'_>,
        view: &(impl View + ?Sized),
        options: &Options,
        execute: impl AsyncFnOnce(&mut Reads<'_>) -> Result<V, E>,
    ) -> Result<Answer<V>, E> {
        self.query(&self.request(key, view, options, Requester::Caller), Wait::Async, execute).await
    }

    #[inline(always)]
    pub(crate) fn request<'a, W: ?Sized>(
        &self,
        key: Key<'a>,
        view: &'a W,
        options: &'a Options,
        requester: Requester,
    ) -> Request<'a, W> {
        Request { address: Address::new(&self.seed, key), view, options, requester }
    }

    pub(crate) async fn query<E>(
        &self,
        request: &Request<'_, impl View + ?Sized>,
        wait: Wait,
        execute: impl AsyncFnOnce(&mut Reads<'_>) -> Result<V, E>,
    ) -> Result<Answer<V>, E> {
        match self.hit(&self.table, request) {
            Ok(hit) => Ok(hit.into()),
            Err(cause) => self.miss(request, cause, wait, execute).await,
        }
    }

    /// A query that did not hit, from start to end.
    async fn miss<E>(
        &self,
        request: &Request<'_, impl View + ?Sized>,
        cause: Cause,
        wait: Wait,
        execute: impl AsyncFnOnce(&mut Reads<'_>) -> Result<V, E>,
    ) -> Result<Answer<V>, E> {
        let mut miss = Miss::new(self, request, cause);
        let mut found = miss.look_further();
        while found.is_none() {
            let Some(flight) = miss.join_or_lead() else { break };
            found = miss.after_waiting(flight.wait(wait).await);
        }
        // Another execution may have stored its answer just before this call took the lead.
        if let Some(answer) = found.or_else(|| miss.look_again()) {
            return Ok(answer);
        }
        let view = SizedView(request.view);
        let mut reads = miss.begin(&view);
        let result = executing(execute(&mut reads)).await;
        miss.finish(reads, result)
    }

    /// Like [`Cache::get_or_execute_with`], but it returns `None` where that would execute or wait.
    /// An answer is counted as usual. `None` is not counted as a miss, so follow it with the full call.
    #[inline]
    pub fn get(
        &self,
        key: Key<'_>,
        view: &(impl View + ?Sized),
        options: &Options,
    ) -> Option<Answer<V>> {
        self.look(self.request(key, view, options, Requester::Caller))
    }

    /// The answer that a call would get at once, if there is one. A peek never executes or waits,
    /// and it changes neither the counters nor the order of eviction.
    pub fn peek(
        &self,
        key: Key<'_>,
        view: &(impl View + ?Sized),
        options: &Options,
    ) -> Option<Answer<V>> {
        self.look(self.request(key, view, options, Requester::Peek))
    }

    #[inline(always)]
    fn look(&self, request: Request<'_, impl View + ?Sized>) -> Option<Answer<V>> {
        match self.hit(&self.table, &request) {
            Ok(hit) => Some(hit.into()),
            Err(cause) => out_of_line(move || Miss::new(self, &request, cause).look_further()),
        }
    }

    /// Answers from an entry of `table` whose reads hold, or says why there is none. `table` is this
    /// cache's own, or that of a cache that it was forked from.
    #[inline(always)]
    pub(super) fn hit(
        &self,
        table: &Table<V>,
        request: &Request<'_, impl View + ?Sized>,
    ) -> Result<Hit<V>, Cause> {
        if self.tracking() == Tracking::Off || !request.options.wants_lookup() {
            return Err(Cause::Cold);
        }
        // At level `full`, the entry is either this caller's own or one that all callers share.
        let (counters, likely) = (self.counters.local(), self.likely_audience(&request.address));
        match self.hit_for(likely, table, request, counters) {
            // If both entries fail, report the cause of the one that passed more checks.
            Err(first) if self.tracking() == Tracking::Full => self
                .hit_for(likely.other(), table, request, counters)
                .map_err(|second| first.max(second)),
            result => result,
        }
    }

    /// The hit itself: find the entry, compare its key, check its reads, and count.
    #[inline(always)]
    fn hit_for(
        &self,
        audience: Audience,
        table: &Table<V>,
        request: &Request<'_, impl View + ?Sized>,
        counters: &ThreadCounters,
    ) -> Result<Hit<V>, Cause> {
        let &Request { ref address, view, options, requester } = request;
        let is_use = requester == Requester::Caller && std::ptr::eq(table, &*self.table);
        let hash = address.hashes.of(audience);
        let found = table.find(counters.reader(), hash, is_use.then(|| view.time()));
        let Some(entry) = found else { return Err(Cause::Cold) };
        if !StoredKey::matches(entry.tail(), address, audience) {
            return Err(Cause::Cold);
        }
        let moved = entry.check(entry.slot.status(), address, view, options)?;
        if requester == Requester::Caller {
            if counters.is_auditing() {
                return Err(Cause::Bypass);
            }
            counters.hit(moved, options);
        }
        if is_use {
            entry.slot.count_hit();
        }
        Ok(Hit { entry, moved })
    }

    /// Whether to look first for the caller's own entry, or for a shared one.
    #[inline]
    pub(super) fn likely_audience(&self, address: &Address<'_>) -> Audience {
        match self.tracking() {
            Tracking::Full => self.table.likely_audience(address.hashes),
            _ => Audience::Source,
        }
    }
}

/// A hit is inlined into the caller's function. This keeps the much larger code of a miss out of it.
#[cold]
#[inline(never)]
fn out_of_line<T>(miss: impl FnOnce() -> T) -> T {
    miss()
}
