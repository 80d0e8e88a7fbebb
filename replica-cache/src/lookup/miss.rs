//! A call that did not hit at once: look everywhere, serve stale, wait, or execute and store.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::Guard;

use super::Cache;
use crate::call::{Cause, MaxAge, Options, Outcome, Policy, Time, Tracking, Value, View};
use crate::entry::{Address, Answer, Audience, Entry, ExecutionOrder, Moved, Reads, SlotStatus};
use crate::store::{
    EntryGuard, FlightId, FlightResult, Insertion, JoinKey, Slot, Table, Visit, Waiting,
    is_executing,
};

/// After this many flights that gave it nothing, a call executes, so that answers which cannot be
/// shared do not form a queue.
const MAX_WAITS: u8 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Requester {
    Caller,
    Peek,
    /// Background work, for a key that was last asked for at this time.
    Refresh(Time),
}

pub(crate) enum Step<V> {
    Answer(Answer<V>),
    Wait(Waiting<V>),
    Execute,
}

pub(crate) struct Miss<'a, V, W> {
    cache: &'a Cache<V>,
    address: &'a Address<'a>,
    view: &'a W,
    options: &'a Options,
    requester: Requester,
    policy: Policy,
    cause: Cause,
    /// This caller's own entry, which no longer holds.
    outdated: Option<Arc<Entry<V>>>,
    offered: FlightResult<V>,
    waits: u8,
    ticket: Option<FlightId>,
}

impl<'a, V: Value, W: View> Miss<'a, V, W> {
    pub fn new(
        cache: &'a Cache<V>,
        address: &'a Address<'a>,
        view: &'a W,
        options: &'a Options,
        requester: Requester,
    ) -> Self {
        let (policy, cause) = match cache.tracking() {
            Tracking::Off => (Policy::no_cache(), Cause::Cold),
            _ => match options.policy.unwrap_or_else(|| cache.policies.load().of(address.key)) {
                policy if !policy.caches => (policy, Cause::Bypass),
                policy if options.force => (policy, Cause::Forced),
                policy => (policy, Cause::Cold),
            },
        };
        Self {
            cache,
            address,
            view,
            options,
            requester,
            policy,
            cause,
            outdated: None,
            offered: None,
            waits: 0,
            ticket: None,
        }
    }

    /// What to do now.
    pub fn next(&mut self) -> Step<V> {
        if !self.policy.caches {
            return Step::Execute;
        }
        // An entry that the first look passed over is a hit like any other: no lock, no allocation.
        if let Some(answer) = self.take_offer().or_else(|| self.look()) {
            return Step::Answer(answer);
        }

        let join_key = JoinKey {
            source: self.address.hashes.of(Audience::Source),
            version: self.view.canister(self.address.key.receiver()).map(|state| state.version),
            shared: !self.policy.allows_stale()
                && self.cache.likely_audience(self.address) == Audience::Anyone,
        };
        let may_wait = !self.options.force && self.waits < MAX_WAITS && !is_executing();
        let mut shard = self.cache.flights.shard(self.address.hashes.of(Audience::Anyone));
        if may_wait && let Some(flight) = shard.join(join_key, self.cache.settings.lease) {
            return Step::Wait(flight);
        }
        self.ticket = Some(shard.lead(self.address, join_key));
        drop(shard);
        // A flight may have landed since the last look. From here on, others wait for this one.
        self.find_current().map_or(Step::Execute, Step::Answer)
    }

    /// Hands over what the flight that this call waited for has left.
    pub fn offer(&mut self, result: FlightResult<V>) {
        self.waits += 1;
        self.offered = result;
    }

    fn take_offer(&mut self) -> Option<Answer<V>> {
        let entry = self.offered.take().filter(|entry| entry.key.serves(self.address))?;
        let status = SlotStatus { max_age: self.policy.max_age, invalidated: false };
        let moved = entry.check(status, self.address, self.view, self.options).ok()?;
        Some(self.serve(Guard::from_inner(entry), moved, Outcome::Joined))
    }

    /// The answer that there is without executing or waiting.
    pub fn look(&mut self) -> Option<Answer<V>> {
        self.find_current().or_else(|| {
            let answer = self.serve_stale(self.fallback(self.policy.while_revalidating?)?)?;
            if self.requester == Requester::Caller {
                self.cache.enqueue(self.address.key, self.options);
            }
            Some(answer)
        })
    }

    fn find_current(&mut self) -> Option<Answer<V>> {
        if !self.policy.caches || self.options.force {
            return None;
        }
        let cache = self.cache;
        let visit = if self.requester == Requester::Caller { Visit::Use } else { Visit::Peek };
        self.outdated = None;
        self.find_in(&cache.table, visit).or_else(|| {
            // An ancestor's dead entry may be from a state that this fork was never in.
            let own = self.outdated.take();
            let inherited =
                cache.ancestors.load().iter().find_map(|table| self.find_in(table, Visit::Peek));
            self.outdated = own;
            inherited
        })
    }

    fn find_in(&mut self, table: &Table<V>, visit: Visit) -> Option<Answer<V>> {
        let audiences = if self.cache.tracking() == Tracking::Full { 2 } else { 1 };
        [Audience::Source, Audience::Anyone].into_iter().take(audiences).find_map(|audience| {
            let hash = self.address.hashes.of(audience);
            let (entry, status) = table.find(hash, visit, self.view.time())?;
            self.try_entry(entry, status)
        })
    }

    fn try_entry(&mut self, entry: EntryGuard<V>, status: SlotStatus) -> Option<Answer<V>> {
        if !entry.key.serves(self.address) {
            return None;
        }
        let status = SlotStatus { max_age: self.policy.max_age, ..status };
        match entry.check(status, self.address, self.view, self.options) {
            Ok(moved) => return Some(self.serve(entry, moved, Outcome::Hit)),
            // Of two dead entries, the one that got further through the checks is the later.
            Err(cause) => self.cause = self.cause.max(cause),
        }
        if entry.key.audience == Audience::Source && self.policy.allows_stale() {
            self.outdated = Some(Guard::into_inner(entry));
        }
        None
    }

    fn serve(&self, entry: EntryGuard<V>, moved: Moved, outcome: Outcome) -> Answer<V> {
        if self.requester == Requester::Caller {
            let counters = self.cache.counters.local();
            counters.hit(moved);
            if outcome == Outcome::Joined {
                counters.joined.bump();
            }
        }
        Answer::new(entry, outcome, moved.state())
    }

    /// The outdated entry, if it may stand in for a current one.
    fn fallback(&self, max_age: Duration) -> Option<&Arc<Entry<V>>> {
        self.outdated.as_ref().filter(|entry| {
            let (made_at, now) = (entry.dependencies.made_at, self.view.time());
            let from_this_views_past = made_at <= now
                && entry.order.is_some_and(|order| order.height <= self.view.height());
            from_this_views_past
                && now.since(made_at) <= max_age
                && !entry.value.is_error()
                && entry.cost.fits(self.options.budget)
                && entry.dependencies.has_same_setup(self.address.key.receiver(), self.view)
        })
    }

    fn serve_stale(&self, entry: &Arc<Entry<V>>) -> Option<Answer<V>> {
        if self.options.never_stale {
            return None;
        }
        if self.requester == Requester::Caller {
            self.cache.counters.local().stale.bump();
        }
        let age = self.view.time().since(entry.dependencies.made_at);
        let outcome = Outcome::Stale { age, cause: self.cause };
        Some(Answer::new(Guard::from_inner(Arc::clone(entry)), outcome, false))
    }

    /// Stores and returns what the execution gave.
    pub fn finish<E>(mut self, reads: Reads<'_>, result: Result<V, E>) -> Result<Answer<V>, E> {
        if let Some(max_age) = self.policy.on_error
            && result.as_ref().map_or(true, Value::is_error)
        {
            // The entry may have been removed or replaced while the query ran.
            if let Some(answer) = self.find_current() {
                return Ok(answer);
            }
            if let Some(entry) = self.fallback(max_age) {
                match self.serve_stale(entry) {
                    Some(answer) => return Ok(answer),
                    // This call takes the error, which must not displace what others fall back on.
                    None => self.abandon_flight(),
                }
            }
        }
        match self.requester {
            Requester::Refresh(_) => self.cache.counters.local().refreshes.bump(),
            _ => self.cache.counters.local().miss(self.cause),
        }
        // A stale answer goes only to the caller that it was made for.
        let audience = if self.policy.allows_stale() { Audience::Source } else { reads.audience() };
        let outlived_update = reads.outlived_update;
        let entry = reads.into_entry(result?);
        let entry = match self.ticket.take() {
            Some(ticket) => self.store(entry, audience, ticket),
            None => Arc::new(entry),
        };
        Ok(Answer::new(Guard::from_inner(entry), Outcome::Miss(self.cause), outlived_update))
    }

    fn store(&self, mut entry: Entry<V>, audience: Audience, ticket: FlightId) -> Arc<Entry<V>> {
        let cache = self.cache;
        entry.order = Some(ExecutionOrder { height: self.view.height(), ticket: ticket.number });
        let within_limit = entry.value.weight() <= cache.settings.entry_limit;
        let asked_at = match self.requester {
            Requester::Refresh(asked_at) => asked_at,
            _ => self.view.time(),
        };
        if cache.tracking() == Tracking::Full {
            cache.table.expect_audience(self.address.hashes, audience);
        }
        if self.options.force {
            cache.table.edit_one(self.address.hashes.of(audience.other()), |_| false);
        }

        // The shard stays locked until the entry is in the table. So a removal either revokes the
        // flight or finds the entry.
        let mut discarded = Vec::new();
        let mut shard = cache.flights.shard_of(ticket);
        let Some(mut flight) = shard.take(ticket) else {
            return Arc::new(Entry { reusable: false, ..entry });
        };
        entry.reusable &= !(flight.pending_removal.if_shared && audience == Audience::Anyone);
        entry.reusable &=
            !flight.pending_removal.if_it_reads_others || entry.dependencies.canisters().is_empty();
        entry.key = match audience {
            Audience::Source => std::mem::take(&mut flight.key),
            Audience::Anyone => self.address.to_stored(audience),
        };
        let entry = Arc::new(entry);
        let insertion = match (entry.reusable, within_limit) {
            (false, _) => Insertion::Declined,
            (true, false) => Insertion::TooLarge,
            (true, true) => {
                let slot = Slot::new(Arc::clone(&entry), asked_at);
                let policy = || cache.policies.load().of(self.address.key);
                // A call may override "no cache". Its entry then serves only calls that do too.
                let policy = || match policy() {
                    set if !set.caches && self.options.policy.is_some() => {
                        Policy { max_age: MaxAge::UNSERVED, ..self.policy }
                    }
                    set => set,
                };
                cache.table.insert(self.address.hashes.of(audience), slot, &mut discarded, policy)
            }
        };
        drop(shard);
        flight.complete(entry.reusable.then(|| Arc::clone(&entry)));

        match insertion {
            Insertion::TooLarge => cache.counters.local().too_large.bump(),
            // A sub-call is refreshed through the query that makes it.
            Insertion::Stored if self.requester == Requester::Caller && !is_executing() => {
                if let Some(settings) = cache.settings.refresh_ahead {
                    cache.wanted.note(settings, self.address.key, self.options, asked_at);
                }
            }
            _ => {}
        }
        entry
    }
}

impl<V, W> Miss<'_, V, W> {
    fn abandon_flight(&mut self) {
        if let Some(ticket) = self.ticket.take() {
            // Dropping the flight wakes its waiters, so the shard is unlocked first.
            let flight = self.cache.flights.shard_of(ticket).take(ticket);
            drop(flight);
        }
    }
}

impl<V, W> Drop for Miss<'_, V, W> {
    fn drop(&mut self) {
        self.abandon_flight();
    }
}
