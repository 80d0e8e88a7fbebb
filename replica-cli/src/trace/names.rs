//! The names that a trace gives to canisters and callers.

use std::collections::HashMap;

use anyhow::{Result, anyhow, ensure};
use candid::Principal;
use host_runtime::Replica;

use crate::terminal::suggestion;

/// Stands for every canister where a step selects entries.
pub const EVERY_CANISTER: &str = "*";

#[derive(Default)]
pub struct Names {
    /// A deleted canister keeps its name until another takes it, so a trace can still call it.
    ids: HashMap<String, Principal>,
    /// The same pairs.
    names: HashMap<Principal, String>,
}

impl Names {
    pub fn check_free(&self, name: &str, replica: &Replica) -> Result<()> {
        ensure!(!name.is_empty() && name != EVERY_CANISTER, "`{name}` cannot be a canister's name");
        let is_free = self.ids.get(name).is_none_or(|id| replica.balance(*id).is_none());
        ensure!(is_free, "`{name}` is installed already; use `upgrade`, `reinstall` or `delete`");
        Ok(())
    }

    pub fn installed(&mut self, name: &str, id: Principal) {
        // A step can take the id or the name of a deleted canister.
        if let Some(old_name) = self.names.insert(id, name.to_owned()) {
            self.ids.remove(&old_name);
        }
        if let Some(old_id) = self.ids.insert(name.to_owned(), id) {
            self.names.remove(&old_id);
        }
    }

    /// The canister with this name, or with this id.
    pub fn canister(&self, name: &str) -> Result<Principal> {
        self.ids.get(name).copied().or_else(|| principal(name)).ok_or_else(|| {
            let hint = suggestion(name, self.ids.keys().map(String::as_str)).unwrap_or_default();
            anyhow!("no canister is named `{name}`{hint}")
        })
    }

    /// What `principal "@name"` stands for.
    pub fn canister_or_caller(&self, name: &str) -> Principal {
        self.ids.get(name).copied().unwrap_or_else(|| caller(name))
    }
}

/// A principal, or the fixed one that any other word stands for.
pub fn caller(word: &str) -> Principal {
    principal(word).unwrap_or_else(|| Principal::self_authenticating(word))
}

fn principal(text: &str) -> Option<Principal> {
    Principal::from_text(text).ok()
}
