//! The declarations that one replica has switched off, because an audit found a wrong hit.

use std::collections::BTreeSet;

use candid::Principal;
use parking_lot::RwLock;

use super::declared::DeclaredTags;

/// It is no part of the state. Other tags, or another module, start with a clean record.
#[derive(Default)]
pub struct Distrusted(RwLock<BTreeSet<[u8; 32]>>);

impl Distrusted {
    /// Returns whether it was trusted until now.
    pub fn insert(&self, canister: Principal, tags: &DeclaredTags, query: &str) -> bool {
        self.0.write().insert(key(canister, tags, query))
    }

    pub fn contains(&self, canister: Principal, tags: &DeclaredTags, query: &str) -> bool {
        let keys = self.0.read();
        !keys.is_empty() && keys.contains(&key(canister, tags, query))
    }

    pub fn copy(&self) -> Self {
        Self(RwLock::new(self.0.read().clone()))
    }
}

fn key(canister: Principal, tags: &DeclaredTags, query: &str) -> [u8; 32] {
    let (mut hasher, id) = (blake3::Hasher::new_keyed(&tags.identity), canister.as_slice());
    hasher.update(&[canister.len()]).update(id).update(query.as_bytes()).finalize().into()
}
