//! Switches off a query's declaration, or its read sets, on one replica.

use candid::Principal;
use replica_cache::Selection;

use super::Snapshot;
use crate::ic::state::Label;
use crate::ic::tags::Distrust;
use crate::message::{Call, Error};

impl Snapshot {
    /// Switches off the declaration or the read sets that this query's answer rests on, and frees the entries that rest
    /// on it. Call it when [an audit](Snapshot::audit) finds a wrong hit. For a composite query, that is
    /// the declaration of each query that it calls.
    ///
    /// Returns each canister and query that it switched off. This is no part of the state, and lasts
    /// until the canister gets other tags or another module.
    pub fn distrust_tags(&self, call: &Call<'_>) -> Result<Vec<(Principal, String)>, Error> {
        let called = self.execute_listing(call)?.1;
        let declared = called.into_iter().filter_map(|(id, query)| self.declaration(id, query));
        Ok(declared.filter(|it| self.distrust(it)).map(|it| (it.canister, it.query)).collect())
    }

    /// What would switch off a query's declaration, or else its read sets.
    #[doc(hidden)]
    pub fn declaration(&self, canister: Principal, query: String) -> Option<Distrust> {
        let tags =
            self.tags(canister).filter(|tags| tags.declares_query(&query)).map(|it| it.identity);
        let module = self.module(canister).filter(|_| self.shared.read_sets.is_some());
        let trusted =
            tags.filter(|tags| !self.shared.runtime.distrusted.contains(canister, *tags, &query));
        Some(Distrust::new(
            canister,
            trusted.or(module.map(|it| it.hash().into())).or(tags)?,
            &query,
        ))
    }

    /// Whether it is for the canister's tags, or else for its read sets. `None` if those are gone.
    #[doc(hidden)]
    pub fn is_for_tags(&self, distrust: &Distrust) -> Option<bool> {
        let is_for_tags =
            self.tags(distrust.canister).is_some_and(|it| it.identity == distrust.tags);
        (is_for_tags || self.module(distrust.canister)?.hash() == distrust.tags)
            .then_some(is_for_tags)
    }

    /// The read sets that a miss has switched off since the last call.
    #[doc(hidden)]
    pub fn take_switched_off(&self) -> Vec<Distrust> {
        self.shared.read_sets.as_ref().map(|it| it.take_switched_off()).unwrap_or_default()
    }

    /// Switches off a declaration, and frees the entries that may rest on it. Returns whether it was on.
    #[doc(hidden)]
    pub fn distrust(&self, distrust: &Distrust) -> bool {
        let was_trusted = self.shared.runtime.distrusted.insert(distrust.clone());
        let canister = distrust.canister.as_slice();
        // The entry of a composite query names the canisters that it read, but not their methods.
        self.shared.cache.remove(match self.has_composite_query() {
            true => Selection::Receiver(canister),
            false => Selection::Method(canister, distrust.query.as_bytes()),
        });
        was_trusted
    }

    fn has_composite_query(&self) -> bool {
        self.state.with(Label::CompositeQuery).next().is_some()
    }
}
