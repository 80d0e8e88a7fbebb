//! The methods that visit stored entries: invalidation, removal, policies and idle expiry.

use std::sync::atomic::Ordering::Relaxed;

use crate::call::{Policy, Scope, Time};
use crate::entry::{Matcher, Selection, Slot};
use crate::lookup::Cache;
use crate::store::Policies;

impl<V> Cache<V> {
    /// Makes the selected entries miss. A stale policy may still serve them. A running execution of
    /// a selected key is not stored. Returns how many entries were selected.
    ///
    /// Any selection but a key visits every entry, one shard at a time. A fork stops using the
    /// entries of the cache that it came from.
    pub fn invalidate(&self, selection: Selection<'_>) -> usize {
        self.sweep(&Matcher::new(&self.seed, selection), |slot| {
            slot.invalidated.store(true, Relaxed);
            true
        })
    }

    /// Like [`Cache::invalidate`], but the entries are gone, and no prefetch or refresh ahead brings
    /// them back. Only a new call or a live watch does.
    pub fn remove(&self, selection: Selection<'_>) -> usize {
        let matcher = Matcher::new(&self.seed, selection);
        self.wanted.forget(&matcher);
        self.sweep(&matcher, |_| false)
    }

    fn sweep(&self, matcher: &Matcher<'_>, keep: impl Fn(&Slot) -> bool) -> usize {
        if let Some(ancestors) = &self.ancestors {
            ancestors.store(Default::default());
        }
        // Revoke the running executions first. Any that ended before that has its entry in the table.
        self.flights.revoke(matcher);
        let mut selected = 0;
        let hashes = matcher.address.map(|it| self.table.places_of(it.hashes).collect::<Vec<_>>());
        self.table.edit(hashes.as_deref(), |entry| {
            let matches = matcher.has_entry(entry);
            selected += usize::from(matches);
            !matches || keep(&entry.slot)
        });
        self.invalidate_watches(matcher);
        selected
    }

    /// Sets the policy of a scope. It also applies to the entries that are already stored. This
    /// visits every entry, so that a hit never has to look a policy up.
    pub fn set_policy(&self, scope: Scope<'_>, policy: Policy) {
        self.change_policy(scope, Some(policy));
    }

    /// Removes the policy of a scope, so that the next wider one applies.
    pub fn clear_policy(&self, scope: Scope<'_>) {
        self.change_policy(scope, None);
    }

    fn change_policy(&self, scope: Scope<'_>, policy: Option<Policy>) {
        self.policies.get_or_init(Default::default).rcu(|policies| {
            let mut policies = Policies::clone(policies);
            policies.set(scope, policy);
            policies
        });
        self.table.edit(None, |entry| {
            let policy = self.policy_of(entry.key().parts);
            entry.slot.max_age.store(policy.max_age.0, Relaxed);
            policy.caches
        });
        self.invalidate_watches(&Matcher::new(&self.seed, Selection::All));
    }

    /// Frees the entries that have been [idle](crate::CacheBuilder::idle_expiry) for too long at
    /// the view's time `now`. Call it whenever the time moves: it sweeps at most eight times in one
    /// idle period, and returns at once otherwise.
    pub fn expire_idle(&self, now: Time) {
        let Some(idle) = self.settings.idle_expiry else { return };
        let pause = u64::try_from(idle.as_nanos() / 8).unwrap_or(u64::MAX);
        let claim = |due| (due <= now.0).then(|| now.0.saturating_add(pause));
        if self.next_idle_sweep.fetch_update(Relaxed, Relaxed, claim).is_ok() {
            self.table.edit(None, |entry| now.since(entry.slot.asked_at()) < idle);
        }
    }
}
