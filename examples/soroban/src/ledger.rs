//! The chain's state after one block, and how the cache sees it.

use std::collections::BTreeMap;
use std::sync::Arc;

use replica_cache::{CanisterState, Time, Version, View, WriteLog};
use soroban_env_host::LedgerInfo;
use soroban_env_host::xdr::{LedgerEntry, LedgerKey, Limits, WriteXdr};

const PROTOCOL: u32 = 30;

/// An entry, and the last height at which it is live.
pub type Stored = (LedgerEntry, u32);

#[derive(Clone)]
pub struct Ledger {
    pub hash: [u8; 32],
    pub height: u32,
    pub seconds: u64,
    pub entries: Arc<BTreeMap<LedgerKey, Stored>>,
    pub log: Arc<WriteLog>,
}

impl View for Ledger {
    fn time(&self) -> Time {
        Time::from_secs(self.seconds)
    }

    /// In Soroban, a contract's code and its existence are ledger entries, so they are recorded as
    /// keys. Only the protocol changes what a contract does without a write, so that is the setup.
    fn canister(&self, _: &[u8]) -> Option<CanisterState> {
        Some(CanisterState::new(Version(self.hash)).with_setup(u64::from(PROTOCOL).into()))
    }

    fn height(&self) -> u64 {
        self.height.into()
    }

    fn write_log(&self) -> Option<&WriteLog> {
        Some(&self.log)
    }
}

impl Ledger {
    pub fn info(&self) -> LedgerInfo {
        LedgerInfo {
            protocol_version: PROTOCOL,
            sequence_number: self.height,
            timestamp: self.seconds,
            network_id: [7; 32],
            base_reserve: 5_000_000,
            min_temp_entry_ttl: 6,
            min_persistent_entry_ttl: 1_000_000,
            max_entry_ttl: 3_000_000,
        }
    }
}

pub fn xdr(value: &impl WriteXdr) -> Vec<u8> {
    value.to_xdr(Limits::none()).expect("a vector takes any bytes")
}

/// A ledger key as the cache names it: its contract, and the key. Reads and writes both use this.
pub fn cache_key(key: &LedgerKey) -> (Vec<u8>, Vec<u8>) {
    match key {
        LedgerKey::ContractData(data) => (xdr(&data.contract), xdr(key)),
        _ => (b"network".to_vec(), xdr(key)),
    }
}
