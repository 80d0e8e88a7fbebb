//! One pass of the embedder's worker: which queries it asks, in which order.

use std::sync::Arc;
use std::vec::IntoIter;

use crate::call::{Key, Options, Time, View};
use crate::entry::{Address, Answer, OwnedKey, Reads};
use crate::lookup::{Cache, Requester};
use crate::store::{ReadWatch, RefreshAhead, Subscription, Turn};

/// The watches come first, then the queued keys, and then the keys to refresh ahead.
pub(super) struct Pass<'a, V> {
    cache: &'a Cache<V>,
    _turn: Turn<'a>,
    watches: IntoIter<Arc<Subscription<V>>>,
    /// How many queued keys are left to take. A key that is queued after the pass began may be meant
    /// for a later view, so it waits for the next pass.
    queued: usize,
    /// The settings of refresh ahead. This becomes `None` once the keys are ranked.
    ahead: Option<RefreshAhead>,
    ranked: IntoIter<OwnedKey>,
    budget: u64,
}

pub(super) struct Job<V> {
    pub key: OwnedKey,
    pub options: Options,
    pub requester: Requester,
    watch: Option<ReadWatch<V>>,
}

impl<'a, V> Pass<'a, V> {
    pub fn new(cache: &'a Cache<V>, turn: Turn<'a>, ahead: Option<RefreshAhead>) -> Self {
        let (watches, queued) = (cache.watches.live().into_iter(), cache.wanted.queued());
        Self { cache, _turn: turn, watches, queued, ahead, ranked: IntoIter::default(), budget: 0 }
    }

    pub fn next(&mut self, view: &(impl View + ?Sized)) -> Option<Job<V>> {
        let (cache, now) = (self.cache, view.time());
        let job = |key, options: Options, asked_at: Time, watch| {
            Some(Job {
                key,
                options: options.never_stale(),
                requester: Requester::Worker(asked_at),
                watch,
            })
        };
        for watch in self.watches.by_ref().filter(|it| it.same.is_some()).map(ReadWatch) {
            if watch.0.moves_to(view.height(), cache.given_head()) && watch.is_due(view) {
                return job(watch.0.key.clone(), Options::new(), now, Some(watch));
            }
        }
        if self.queued > 0
            && let Some((key, options)) = cache.wanted.take_queued()
        {
            self.queued -= 1;
            return job(key, options, now, None);
        }
        self.queued = 0;
        if let Some(settings) = self.ahead.take() {
            let last_asked = |key: Key<'_>| {
                let hashes = Address::new(&cache.seed, key).hashes.both();
                hashes.into_iter().filter_map(|hash| cache.table.asked_at(hash)).max()
            };
            self.ranked = cache.wanted.rank_recent(settings, now, last_asked).into_iter();
            self.budget = settings.budget;
        }
        let mut ranked = self.ranked.by_ref().take_while(|_| self.budget > 0);
        let ((options, asked_at), key) =
            ranked.find_map(|key| Some((cache.wanted.take_recent(&key)?, key)))?;
        job(key, options, asked_at, None)
    }

    pub fn before_executing(&self, job: &Job<V>, reads: &mut Reads<'_>) {
        // The key may have been removed after the worker took it, but before there was a flight to
        // revoke. From here on, a removal revokes the flight.
        if job.watch.is_none() && self.cache.wanted.taken_is_removed() {
            reads.do_not_store();
        }
    }

    /// Only refresh ahead has a budget. It is set when that part of the pass begins.
    pub fn after_executing(&mut self, reads: &Reads<'_>) {
        self.budget = self.budget.saturating_sub(reads.cost().work.max(1));
    }
}

impl<V> Job<V> {
    pub fn finish(&self, answer: Option<Answer<V>>) {
        if let Some((watch, answer)) = self.watch.as_ref().zip(answer) {
            watch.record(&answer);
            watch.0.deliver(&answer);
        }
    }
}
