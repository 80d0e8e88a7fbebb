//! The names that a trace gives to canisters and callers.

use std::collections::HashMap;

use anyhow::{Result, anyhow, bail, ensure};
use candid::Principal;
use host_runtime::{Replica, clipped};

use crate::error::suggestion;

/// Stands for every canister where a step selects entries.
pub const EVERY_CANISTER: &str = "*";

#[derive(Default)]
pub struct Names {
    /// A deleted canister keeps its name until another takes it, so a trace can still call it.
    ids: HashMap<String, Principal>,
    /// The same pairs.
    pub names: HashMap<Principal, String>,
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
        if let Some(id) = self.ids.get(name) {
            return Ok(*id);
        }
        principal(name)?.ok_or_else(|| {
            let hint = suggestion(name, self.ids.keys().map(String::as_str)).unwrap_or_default();
            anyhow!("no canister is named `{name}`{hint}")
        })
    }

    /// What `principal "@name"` stands for.
    pub fn canister_or_caller(&self, name: &str) -> Result<Principal> {
        self.ids.get(name).map_or_else(|| caller(name), |id| Ok(*id))
    }
}

/// A principal, or the fixed one that any other word stands for.
pub fn caller(word: &str) -> Result<Principal> {
    if let Some(principal) = principal(word)? {
        return Ok(principal);
    }
    let doubt = match trimmed(word) {
        "" => Some("is an empty name; for the anonymous caller, leave `caller` out"),
        name if name.eq_ignore_ascii_case("anonymous") => {
            Some("is a name like any other; for the anonymous caller, write 2vxsx-fae")
        }
        name if name != word => Some("is another caller than the same name without its spaces"),
        name if name.split(|c: char| !c.is_alphanumeric()).filter(|it| it.len() == 5).count()
            >= 3 =>
        {
            Some("is not a principal, so it is taken for a name")
        }
        _ => None,
    };
    doubt.inspect(|doubt| log::warn!("the caller {:?} {doubt}", clipped(word, 100)));
    Ok(named(word))
}

/// The caller that a name stands for.
pub fn named(name: &str) -> Principal {
    Principal::self_authenticating(name)
}

/// Without the spaces that come along when text is pasted, invisible ones too.
pub fn trimmed(text: &str) -> &str {
    text.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\u{200b}'..='\u{200f}' | '\u{feff}')
    })
}

/// `None` for a name. Text that has the form of a principal must be one.
fn principal(text: &str) -> Result<Option<Principal>> {
    let text = trimmed(text);
    let is_base32 = |c: char| c.is_ascii_alphabetic() || matches!(c, '2'..='7' | '-');
    let has_the_form = text.chars().all(is_base32)
        && text.matches('-').count() >= 2
        && text.rsplit('-').skip(1).all(|group| group.len() == 5);
    match Principal::from_text(text) {
        Err(cause) if has_the_form => bail!("`{text}` is a mistyped principal: {cause}"),
        parsed => Ok(parsed.ok()),
    }
}
