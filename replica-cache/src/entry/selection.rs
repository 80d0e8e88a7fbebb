//! Picking entries to invalidate or remove.

use super::Entry;
use super::address::{Address, Audience};
use super::canister::CanisterRead;
use super::dependencies::Named;
use super::hashes::Seed;
use super::stored_key::StoredKey;
use crate::call::Key;

/// A set of entries.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Selection<'a> {
    /// Every entry.
    All,
    /// The entry that would answer this key.
    Key(Key<'a>),
    /// The entries of one canister, and those of others that read it.
    Receiver(&'a [u8]),
    /// The entries of one canister's method: the receiver, then the method.
    Method(&'a [u8], &'a [u8]),
    /// The entries of one caller. An entry that all callers share belongs to none of them.
    Source(&'a [u8]),
}

/// A selection that is ready to be tested against many keys.
pub(crate) struct Matcher<'a> {
    pub selection: Selection<'a>,
    /// The hashed key, if the selection is [`Selection::Key`].
    pub address: Option<Address<'a>>,
}

impl<'a> Matcher<'a> {
    pub fn new(seed: &Seed, selection: Selection<'a>) -> Self {
        let address = match selection {
            Selection::Key(key) => Some(Address::new(seed, key)),
            _ => None,
        };
        Self { selection, address }
    }

    /// Whether a caller's key is selected.
    pub fn has_call(&self, key: Key<'_>) -> bool {
        match self.selection {
            Selection::All => true,
            Selection::Key(selected) => key == selected,
            Selection::Receiver(id) => key.receiver() == id,
            Selection::Method(id, method) => key.receiver() == id && key.method() == method,
            Selection::Source(id) => key.source() == id,
        }
    }

    /// Whether an entry's key is selected. A stored key may have no source, or a digested payload.
    pub fn has_key(&self, stored: StoredKey<'_>) -> bool {
        match (&self.address, self.selection) {
            (Some(address), _) => stored.serves(address),
            (_, Selection::Source(_)) if stored.audience == Audience::Anyone => false,
            _ => self.has_call(stored.parts),
        }
    }

    /// Whether the answer is selected because its execution read another canister.
    pub fn has_read(&self, canisters: &[Named<CanisterRead>]) -> bool {
        matches!(self.selection, Selection::Receiver(id) if canisters.iter().any(|it| *it.0 == *id))
    }

    pub fn has_entry<V>(&self, entry: &Entry<V>) -> bool {
        self.has_key(entry.key()) || self.has_read(entry.reads.dependencies().canisters())
    }

    /// Whether an entry with this key would be selected if it were shared by all callers.
    pub fn has_key_if_shared(&self, stored: StoredKey<'_>) -> bool {
        let parts = Key { source: &[], ..stored.parts };
        let shared = StoredKey { parts, audience: Audience::Anyone, ..stored };
        self.address.as_ref().is_some_and(|address| shared.serves(address))
    }
}
