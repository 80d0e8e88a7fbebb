//! Keys that are wanted before anyone asks: prefetches, revalidations and refresh ahead.
//!
//! The cache has no thread. It keeps the lists, and the embedder's worker runs through them.

use std::cmp::Reverse;

use crate::call::{Key, Options, Time, Value, View};
use crate::entry::{Address, Answer, Audience, OwnedKey, Reads};
use crate::lookup::{Cache, Requester};
use crate::store::{Interest, Lists, MAX_LIST_BYTES, RefreshAhead, is_executing, listed_bytes};
use crate::sync::{MutexGuard, unpoisoned};

impl<V> Cache<V> {
    /// Queues `key` for [`Cache::catch_up`], and never blocks. Returns false if the queue, which
    /// holds 16 MiB of keys, is full, or if there is no cache to warm.
    pub fn prefetch(&self, key: Key<'_>) -> bool {
        self.prefetch_with(key, &Options::new())
    }

    /// [`Cache::prefetch`] with options for the execution.
    pub fn prefetch_with(&self, key: Key<'_>, options: &Options) -> bool {
        self.enqueue(key, options)
    }

    /// Updates what we know of the recent keys, drops the least wanted, and lists the rest, most
    /// wanted first.
    fn rank_recent(&self, settings: RefreshAhead, now: Time) -> Vec<OwnedKey> {
        let mut lists = self.wanted.lock();
        lists.recent.retain(|key, interest| {
            let hashes = Address::new(&self.seed, key.as_key()).hashes;
            let slots = [Audience::Source, Audience::Anyone]
                .map(|whom| self.table.asked_at(hashes.of(whom)));
            // What was removed, evicted or freed stays gone until somebody asks again.
            let Some(asked_at) = slots.into_iter().flatten().max() else { return false };
            let asked_at = asked_at.max(interest.asked_at);
            interest.history =
                interest.history >> 1 | u32::from(asked_at > interest.asked_at) << 31;
            interest.asked_at = asked_at;
            now.since(asked_at) < settings.lifetime
        });
        let mut ranked: Vec<_> = lists.recent.drain().collect();
        ranked.sort_by_key(|(_, interest)| Reverse((interest.history, interest.asked_at)));
        let mut bytes = 0;
        let fits = |(key, _): &(OwnedKey, Interest)| {
            bytes += listed_bytes(key);
            bytes <= MAX_LIST_BYTES / 2
        };
        let ranked: Vec<_> = ranked.into_iter().take(settings.max_keys).take_while(fits).collect();
        let keys = ranked.iter().map(|(key, _)| key.clone()).collect();
        lists.recent.extend(ranked);
        lists.recount();
        keys
    }
}

impl<V: Value> Cache<V> {
    /// Brings watches, prefetched keys and keys that were served stale up to `view`, executing only
    /// where no entry holds. Call it from a worker [when there is work](crate::CacheBuilder::on_work).
    ///
    /// One such pass runs at a time. A failed execution is dropped.
    pub fn catch_up<E>(
        &self,
        view: &impl View,
        mut execute: impl FnMut(Key<'_>, &mut Reads<'_>) -> Result<V, E>,
    ) {
        if is_executing() {
            return;
        }
        let _pass = unpoisoned(self.wanted.pass.lock());
        self.update_watches(view, &mut execute);
        // Keys that arrive meanwhile may be for a later view, and have announced another pass.
        let queued = self.wanted.lock().queue.len();
        for _ in 0..queued {
            let mut lists = self.wanted.lock();
            let Some((key, options)) = lists.queue.pop_lru() else { break };
            lists.queue_bytes -= listed_bytes(&key);
            self.warm_listed(lists, &key, view, options, view.time(), &mut execute);
        }
    }

    /// What to call from a worker after each block: [`Cache::catch_up`], then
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
        for key in self.rank_recent(settings, view.time()) {
            if budget == 0 {
                break;
            }
            let lists = self.wanted.lock();
            // It was removed since the pass began.
            let Some(&Interest { options, asked_at, .. }) = lists.recent.get(&key) else {
                continue;
            };
            let mut metered = |key: Key<'_>, reads: &mut Reads<'_>| {
                let result = execute(key, reads);
                budget = budget.saturating_sub(reads.cost().work.max(1));
                result
            };
            self.warm_listed(lists, &key, view, options, asked_at, &mut metered);
        }
    }

    /// Warms a key that was just found in `lists`, unless a removal selects it meanwhile.
    fn warm_listed<E>(
        &self,
        mut lists: MutexGuard<'_, Lists>,
        key: &OwnedKey,
        view: &impl View,
        options: Options,
        asked_at: Time,
        execute: &mut impl FnMut(Key<'_>, &mut Reads<'_>) -> Result<V, E>,
    ) {
        lists.taken = Some(key.clone());
        drop(lists);
        self.warm(key.as_key(), view, options, asked_at, &mut |key, reads| {
            // From here on a removal revokes the flight. One that came sooner found none.
            if self.wanted.lock().taken.is_none() {
                reads.do_not_store();
            }
            execute(key, reads)
        });
    }

    /// A current answer to `key`, which counts as no caller's hit or miss.
    pub(crate) fn warm<E>(
        &self,
        key: Key<'_>,
        view: &impl View,
        options: Options,
        asked_at: Time,
        execute: &mut impl FnMut(Key<'_>, &mut Reads<'_>) -> Result<V, E>,
    ) -> Option<Answer<V>> {
        let (options, requester) = (options.never_stale(), Requester::Refresh(asked_at));
        self.resolve(key, view, &options, requester, |reads| execute(key, reads)).ok()
    }
}
