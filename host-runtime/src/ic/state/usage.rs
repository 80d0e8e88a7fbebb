//! What canisters take together, kept up to date so that no step has to add it up.

use candid::Principal;
use rpds::HashTrieMapSync;

use super::Canister;
use super::index::{Labels, labels};

/// What one canister takes, and where the index has it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Footprint {
    founder: Principal,
    bytes: u64,
    tag_bytes: u64,
    open_calls: usize,
    pub labels: Labels,
}

impl Footprint {
    pub fn of(canister: &Canister) -> Self {
        let bytes = canister.memory_bytes();
        Self {
            founder: canister.founder,
            bytes,
            tag_bytes: canister.tag_versions.slots.resident_bytes(),
            open_calls: canister.callbacks.size(),
            labels: labels(canister, bytes),
        }
    }
}

/// A canister that was created from outside, and all that descend from it.
#[derive(Clone, Copy, Default)]
pub struct Family {
    pub bytes: u64,
    pub canisters: usize,
}

#[derive(Clone, Default)]
pub struct Usage {
    pub bytes: u64,
    /// Those of the versions of declared tags, which are not among `bytes`.
    pub tag_bytes: u64,
    pub open_calls: usize,
    families: HashTrieMapSync<Principal, Family>,
}

impl Usage {
    pub fn family(&self, founder: Principal) -> Family {
        self.families.get(&founder).copied().unwrap_or_default()
    }

    pub fn replace(&mut self, old: Option<Footprint>, new: Option<Footprint>) {
        let in_family = |it: Footprint| (it.founder, it.bytes);
        let changes_family = old.map(in_family) != new.map(in_family);
        if let Some(old) = old {
            self.bytes -= old.bytes;
            self.tag_bytes -= old.tag_bytes;
            self.open_calls -= old.open_calls;
            if changes_family {
                let Family { bytes, canisters } = self.family(old.founder);
                self.set(old.founder, bytes - old.bytes, canisters - 1);
            }
        }
        if let Some(new) = new {
            self.bytes += new.bytes;
            self.tag_bytes += new.tag_bytes;
            self.open_calls += new.open_calls;
            if changes_family {
                let Family { bytes, canisters } = self.family(new.founder);
                self.set(new.founder, bytes + new.bytes, canisters + 1);
            }
        }
    }

    fn set(&mut self, founder: Principal, bytes: u64, canisters: usize) {
        match canisters {
            0 => _ = self.families.remove_mut(&founder),
            _ => self.families.insert_mut(founder, Family { bytes, canisters }),
        }
    }
}
