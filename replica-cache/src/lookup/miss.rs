//! The steps of a call that did not hit, in the order in which `Cache::miss` takes them.

use std::sync::Arc;
use std::time::Duration;

use super::Cache;
use super::query::{Request, Requester};
use crate::call::{Cause, MaxAge, Outcome, Policy, Tracking, Value, View};
use crate::entry::{
    Answer, Audience, CanisterRead, ChangedKey, Entry, EntryGuard, Executed, ExecutionOrder,
    FullReads, Matcher, Moved, Reads, Selection, SlotStatus,
};
use crate::store::{
    Flight, FlightId, FlightResult, Insertion, JoinKey, Placement, Table, Waiting, is_executing,
};

/// A call executes after this many waits that gave it nothing. Otherwise, calls whose answers
/// cannot be shared would run one after another.
const MAX_WAITS: u8 = 2;

pub(super) struct Miss<'a, V, W: ?Sized> {
    cache: &'a Cache<V>,
    request: &'a Request<'a, W>,
    policy: Policy,
    cause: Cause,
    /// The time and the balance, if they would have been causes too.
    also: Moved,
    waits: u8,
    /// The flight that this call leads. Only a leader stores its answer.
    flight: Option<FlightId>,
    changed_key: Option<ChangedKey>,
}

impl<'a, V: Value, W: View + ?Sized> Miss<'a, V, W> {
    /// `cause` is why the cache's own table had no answer.
    pub fn new(cache: &'a Cache<V>, request: &'a Request<'a, W>, cause: Cause) -> Self {
        let Request { address, options, .. } = request;
        let (policy, cause) = match cache.tracking() {
            Tracking::Off => (Policy::no_cache(), cause),
            _ if cache.counters.local().is_auditing() => (Policy::no_cache(), Cause::Bypass),
            _ => match options.policy.unwrap_or_else(|| cache.policy_of(address.key)) {
                policy if !policy.caches => (policy, Cause::Bypass),
                policy if options.force => (policy, Cause::Forced),
                policy => (policy, cause),
            },
        };
        let also = Moved::default();
        Self { cache, request, policy, cause, also, waits: 0, flight: None, changed_key: None }
    }

    /// Looks for an answer that needs no execution: an older answer for the key, an entry of a cache
    /// that this one was forked from, or a stale answer.
    pub fn look_further(&mut self) -> Option<Answer<V>> {
        let (cache, request) = (self.cache, self.request);
        let older = if cache.table.places > 1 { self.look_in(&cache.table, 1) } else { None };
        let current = older
            .or_else(|| cache.ancestors.as_ref()?.load().iter().find_map(|it| self.look_in(it, 0)));
        current.or_else(|| {
            let answer = self.serve_stale(self.outdated(self.policy.while_revalidating?)?)?;
            if request.requester == Requester::Caller {
                cache.prefetch_with(request.address.key, request.options);
            }
            Some(answer)
        })
    }

    /// Returns an execution of the same query to wait for. If there is none, this call becomes the
    /// leader: it must execute, and from now on other calls wait for it.
    pub fn join_or_lead(&mut self) -> Option<Waiting<V>> {
        let Request { address, view, options, .. } = self.request;
        if !self.policy.caches {
            return None;
        }
        let join_key = JoinKey {
            source: address.hashes.of(Audience::Source),
            version: view.canister(address.key.receiver()).map(|state| state.version),
            shared: !self.policy.allows_stale()
                && self.cache.likely_audience(address) == Audience::Anyone,
        };
        let may_wait = !options.force && self.waits < MAX_WAITS && !self.is_nested();
        let lease = may_wait.then_some(self.cache.settings.lease);
        self.cache.flights.lead(address, join_key, lease).map(|id| self.flight = Some(id)).err()
    }

    /// Whether another execution waits for this call, on this thread or another.
    fn is_nested(&self) -> bool {
        self.request.options.is_sub_call || is_executing()
    }

    /// Takes the result of the execution that this call waited for, if it holds for this call.
    pub fn after_waiting(&mut self, result: FlightResult<V>) -> Option<Answer<V>> {
        let Request { address, view, options, .. } = self.request;
        self.waits += 1;
        let status = SlotStatus { max_age: self.policy.max_age, invalidated: false };
        let Some(entry) = result.filter(|entry| entry.key().serves(address)) else {
            return self.look_again();
        };
        let Ok(moved) = entry.check(status, address, *view, options) else {
            return self.look_again();
        };
        if self.request.requester == Requester::Caller {
            self.cache.counters.local().hit(moved, options);
            self.cache.counters.local().joined.bump();
        }
        Some(Answer::new(entry.into(), Outcome::Joined, moved.state()))
    }

    pub fn look_again(&mut self) -> Option<Answer<V>> {
        self.look_in(&self.cache.table, 0)
    }

    /// Tries for a hit on each of the key's answers in `table`, starting at the place `first`.
    fn look_in(&mut self, table: &Table<V>, first: u8) -> Option<Answer<V>> {
        (first..table.places).find_map(|place| {
            // A fork's own policy applies to inherited entries too, so the request carries it.
            let options = &self.request.options.policy(self.policy);
            let address = self.request.address.in_place(place);
            let hit = |requester| {
                self.cache.hit(table, &Request { address, options, requester, ..*self.request })
            };
            let found = options.wants_lookup().then(|| {
                // A lookup counts as asking for the entry even if it fails. An older answer should
                // count only if it hits, so peek at it first.
                if place > 0 {
                    hit(Requester::Peek)?;
                }
                hit(self.request.requester)
            })?;
            found.map_err(|cause| self.cause = self.cause.max(cause)).ok().map(Answer::from)
        })
    }

    /// The entries that `table` has for this call's key, whether they hold or not.
    fn entries(&self, table: &Table<V>) -> impl Iterator<Item = EntryGuard<V>> {
        let (address, reader) = (&self.request.address, self.cache.counters.local().reader());
        let find = move |hash| table.find(reader, hash, None);
        table.places_of(address.hashes).filter_map(find).filter(|entry| entry.key().serves(address))
    }

    /// This caller's newest entry that may be served stale. An inherited entry never may: it can
    /// come from a state that this fork was never in.
    fn outdated(&self, max_age: Duration) -> Option<EntryGuard<V>> {
        let Request { address, view, options, .. } = self.request;
        let is_usable = |entry: &EntryGuard<V>| {
            let made_at = entry.reads.made_at();
            options.policy(self.policy).wants_lookup()
                && entry.key().audience == Audience::Source
                && entry.order.is_some_and(|order| order.height <= view.height())
                && made_at <= view.time()
                && view.time().since(made_at) <= max_age
                && !entry.value.is_error()
                && entry.reads.cost().fits(options.budget)
                && entry.reads.dependencies().is_from_past_of(address.key.receiver(), *view)
        };
        self.entries(&self.cache.table).filter(is_usable).max_by_key(|entry| entry.order)
    }

    fn serve_stale(&self, entry: EntryGuard<V>) -> Option<Answer<V>> {
        if self.request.options.is_sub_call
            || matches!(self.request.requester, Requester::Worker(_))
        {
            return None;
        }
        if self.request.requester == Requester::Caller {
            self.cache.counters.local().stale.bump();
            entry.slot.count_hit();
        }
        let age = self.request.view.time().since(entry.reads.made_at());
        Some(Answer::new(entry, Outcome::Stale { age, cause: self.cause }, false))
    }

    /// Makes the recorder for this call's execution.
    #[inline]
    pub fn begin<'r>(&mut self, view: &'r dyn View) -> Reads<'r>
    where
        'a: 'r,
    {
        let key = self.request.address.key;
        if self.cause == Cause::Key {
            // Find the key that changed now, since the old entry may be gone after the execution.
            let changed =
                |(id, read): (&[u8], &CanisterRead)| Some((id.into(), read.changed_key(id, view)?));
            let tables = self.cache.tables();
            let found = tables.iter().flat_map(|table| self.entries(table)).find_map(|it| {
                it.reads.dependencies().all_canisters(key.receiver()).find_map(changed)
            });
            self.changed_key = found.map(Arc::new);
        }
        // The check of an entry stops at its first cause, and the statistics count the later ones too.
        if let Cause::State | Cause::Tag | Cause::Key | Cause::Height | Cause::Time = self.cause {
            let old = self.entries(&self.cache.table).next();
            let also = old.map(|it| it.reads.dependencies().out_of_range(key.receiver(), view));
            self.also = also.unwrap_or_default();
        }
        let mut reads = Reads::new(view, key, self.cache.tracking());
        reads.may_outlive = self.flight.is_some()
            && !self.request.options.force
            && self.cache.tracking() >= Tracking::Environment;
        reads
    }

    /// Stores and returns the result of this call's execution.
    #[inline]
    pub fn finish<E>(mut self, reads: Reads<'_>, result: Result<V, E>) -> Result<Answer<V>, E> {
        if let Some(max_age) = self.policy.on_error
            && result.as_ref().map_or(true, Value::is_error)
        {
            // Another call may have stored a current answer while this one executed.
            if let Some(answer) = self.look_again() {
                return Ok(answer);
            }
            match self.outdated(max_age).map(|entry| self.serve_stale(entry)) {
                Some(Some(answer)) => return Ok(answer),
                // This call refuses stale answers, so it gets the error. The error is not stored, since
                // it would replace the stale answer that other calls still want.
                Some(None) => self.abandon_flight(),
                None => {}
            }
        }
        match self.request.requester {
            Requester::Worker(_) => self.cache.counters.local().refreshes.bump(),
            _ => self.cache.counters.local().miss(self.cause, self.also, self.request.options),
        }
        let budget = self.request.options.budget;
        let Executed { value, reads, audience, outlived_update, gaps } =
            reads.finish(result?, budget);
        self.cache.counters.add_gaps(gaps);
        // A stale answer goes only to the caller that it was made for.
        let audience = if self.policy.allows_stale() { Audience::Source } else { audience };
        let entry = match self.flight.take() {
            Some(id) => self.store(value, reads, audience, id),
            None => Entry::new(&[], value, reads, None),
        };
        let mut answer = Answer::new(entry.into(), Outcome::Miss(self.cause), outlived_update);
        answer.changed_key = self.changed_key.take().filter(|_| self.cause == Cause::Key);
        Ok(answer)
    }

    #[inline(always)]
    fn store(&self, value: V, reads: FullReads, audience: Audience, id: FlightId) -> Entry<V> {
        let (cache, &Request { ref address, view, options, requester }) =
            (self.cache, self.request);
        let order = Some(ExecutionOrder { height: view.height(), flight: id });
        let asked_at = if let Requester::Worker(time) = requester { time } else { view.time() };
        if cache.tracking() == Tracking::Full {
            cache.table.expect_audience(address.hashes, audience);
        }
        let (hash, head) = (address.hashes.of(audience), cache.head(view));
        let mut placement = Placement { places: cache.table.places, head };
        // A forced execution replaces every other answer for its key.
        if options.force {
            let others: Vec<_> =
                cache.table.places_of(address.hashes).filter(|it| *it != hash).collect();
            cache.table.edit(Some(&others), |_| false);
            placement.places = 1;
        }
        // A call's own policy may turn caching on where the cache's policy has it off. The entry then
        // serves only calls that bring such a policy too.
        let policy = || match cache.policy_of(address.key) {
            set if !set.caches && options.policy.is_some() => {
                Policy { max_age: MaxAge::UNSERVED, ..self.policy }
            }
            set => set,
        };

        let mut discarded = Vec::new();
        let (entry, insertion) = cache.flights.end(address, id, |flight| {
            let entry = Flight::publish(flight, value, reads, order, address, audience);
            let within_limit = entry.weight() <= cache.settings.entry_limit;
            let insertion = match (entry.reads.reusable(), within_limit) {
                (false, _) => Insertion::Declined,
                (true, false) => Insertion::TooLarge,
                (true, true) => {
                    entry.slot.note_asked_at(asked_at);
                    let writer = cache.counters.local().reader();
                    cache.table.insert(writer, hash, &entry, placement, &mut discarded, policy)
                }
            };
            (entry, insertion)
        });
        if options.force {
            cache.invalidate_watches(&Matcher::new(&cache.seed, Selection::Key(address.key)));
        }
        match (insertion, cache.settings.refresh_ahead) {
            (Insertion::TooLarge, _) => cache.counters.local().too_large.bump(),
            // A sub-call needs no refresh ahead of its own. Refreshing its caller executes it too.
            (Insertion::Stored, Some(settings))
                if requester == Requester::Caller && !self.is_nested() =>
            {
                cache.wanted.note(settings, address.key, options, asked_at);
            }
            _ => {}
        }
        entry
    }
}

impl<V, W: ?Sized> Miss<'_, V, W> {
    fn abandon_flight(&mut self) {
        if let Some(id) = self.flight.take() {
            self.cache.flights.end(&self.request.address, id, |_| ());
        }
    }
}

/// A leader that fails, panics or is cancelled wakes its waiters.
impl<V, W: ?Sized> Drop for Miss<'_, V, W> {
    fn drop(&mut self) {
        self.abandon_flight();
    }
}
