//! The declarations and read sets that one replica has switched off, because they gave a wrong answer.

use std::collections::BTreeSet;

use candid::Principal;
use parking_lot::RwLock;

/// A query whose declaration or read sets are switched off. A server stores these in its log.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Distrust {
    /// The canister that has the query.
    pub canister: Principal,
    /// The query's method.
    pub query: String,
    /// Names the tags with their module, or for read sets the module alone. Others start with a clean record.
    pub tags: [u8; 32],
}

impl Distrust {
    pub(crate) fn new(canister: Principal, tags: [u8; 32], query: &str) -> Self {
        Self { canister, query: query.to_owned(), tags }
    }
}

/// It is no part of the state.
#[derive(Default)]
pub struct Distrusted(RwLock<BTreeSet<Distrust>>);

impl Distrusted {
    /// Returns whether it was trusted until now.
    pub fn insert(&self, distrust: Distrust) -> bool {
        self.0.write().insert(distrust)
    }

    pub fn contains(&self, canister: Principal, tags: [u8; 32], query: &str) -> bool {
        let all = self.0.read();
        !all.is_empty() && all.contains(&Distrust::new(canister, tags, query))
    }

    pub fn is_empty(&self) -> bool {
        self.0.read().is_empty()
    }

    pub fn copy(&self) -> Self {
        Self(RwLock::new(self.0.read().clone()))
    }
}
