//! Switches off a query's declaration on one replica.

use std::cell::RefCell;

use candid::Principal;
use replica_cache::Selection;

use super::Snapshot;
use crate::message::{Call, Error};
use crate::module::MethodKind;
use crate::query::Query;

impl Snapshot {
    /// Switches off the declaration that this query's answer rests on, and frees the entries that rest
    /// on it. Call it when [an audit](Snapshot::audit) finds a wrong hit. For a composite query, that is
    /// the declaration of each query that it calls.
    ///
    /// Returns each canister and query that it switched off. This is no part of the state, and lasts
    /// until the canister gets other tags or another module.
    ///
    /// # Errors
    ///
    /// [`Error::HostFault`].
    pub fn distrust_tags(&self, call: &Call<'_>) -> Result<Vec<(Principal, String)>, Error> {
        let (runtime, state) = (self.shared.runtime.silent(), &*self.state);
        let called = RefCell::default();
        let query = Query::new(&runtime, state, None).listing_methods(&called);
        query.execute_uncached(call.key())?;

        let mut switched_off = Vec::new();
        for (canister, method) in called.into_inner() {
            let Some(tags) = self.tags(canister).filter(|tags| tags.declares_query(&method)) else {
                continue;
            };
            let was_trusted = runtime.distrusted.insert(canister, tags, &method);
            // The entry of a composite query names the canisters that it read, but not their methods.
            self.shared.cache.remove(match self.has_composite_query() {
                true => Selection::Receiver(canister.as_slice()),
                false => Selection::Method(canister.as_slice(), method.as_bytes()),
            });
            switched_off.extend(was_trusted.then_some((canister, method)));
        }
        Ok(switched_off)
    }

    fn has_composite_query(&self) -> bool {
        let mut methods =
            self.canisters().filter_map(|id| self.module(id)).flat_map(|it| it.methods());
        methods.any(|(_, kind)| kind == MethodKind::CompositeQuery)
    }
}
