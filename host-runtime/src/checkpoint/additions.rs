//! The parts of a canister that format 2 added.
//!
//! A part that is empty has no record. So a state that the first release could have reached keeps
//! the hash that it had there.

use std::sync::Arc;

use bincode::{Decode, Encode};
use ic_management_canister_types::Change;

use super::id::Id;
use super::read::{MAX_COUNTER, malformed, require};
use crate::limits;
use crate::management;
use crate::message::Error;
use crate::state::{Canister, History};

#[derive(Encode, Decode)]
pub enum Addition {
    /// The callee of each open call, by the serial number of its callback.
    Callees(Vec<(u64, Id)>),
    /// The changes are in Candid, as the IC's interface defines them.
    History { total: u64, recent: Vec<u8> },
}

impl Addition {
    pub fn all_of(canister: &Canister) -> Vec<Self> {
        let mut additions = Vec::new();
        let callees = canister.callbacks.iter().filter_map(|(n, it)| Some((*n, Id(it.callee?))));
        let callees: Vec<_> = callees.collect();
        if !callees.is_empty() {
            additions.push(Self::Callees(callees));
        }
        let History { total, recent } = &*canister.history;
        if *total > 0 {
            additions.push(Self::History { total: *total, recent: management::encode(recent) });
        }
        additions
    }

    pub fn restore(self, canister: &mut Canister) -> Result<(), Error> {
        match self {
            Self::Callees(callees) => {
                for (serial, callee) in callees {
                    let callback = canister.callbacks.get_mut(&serial);
                    callback.ok_or_else(|| malformed("a callee has no call"))?.callee =
                        Some(callee.0);
                }
            }
            Self::History { total, recent } => {
                let recent: Vec<Change> = management::decode(&recent)?;
                require(
                    total < MAX_COUNTER && recent.len() <= limits::RECENT_CHANGES,
                    "a history",
                )?;
                canister.history = Arc::new(History { total, recent: recent.into() });
            }
        }
        Ok(())
    }
}
