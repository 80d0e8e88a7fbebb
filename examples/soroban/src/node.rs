//! A node that makes blocks, and answers read-only calls through the cache.

use std::error::Error;
use std::sync::Arc;

use replica_cache::{Answer, Cache, CacheBuilder, Key, Reads, Tracking, WriteLog};
use soroban_env_host::HostError;
use soroban_env_host::xdr::{
    AccountId, HostFunction, InvokeContractArgs, LedgerEntry, LedgerKey, Limits, ReadXdr, ScVal,
};

use crate::ledger::{Ledger, cache_key, xdr};
use crate::vm::{self, Reply};

pub struct Node {
    pub cache: Cache<Reply>,
    pub head: Ledger,
}

impl Node {
    pub fn new() -> Self {
        let log = Arc::new(WriteLog::new(256, 16 << 20));
        Self {
            // Level `full` shares answers between callers, and takes the lifetimes of entries as
            // ranges of heights. The second answer of a key is for calls on old blocks.
            cache: CacheBuilder::new(64 << 20).tracking(Tracking::Full).answers_per_key(2).build(),
            head: Ledger { hash: [0; 32], height: 1, seconds: 0, entries: Arc::default(), log },
        }
    }

    /// Makes `ledger` the head. It may be lower than the last one.
    pub fn set_head(&mut self, ledger: Ledger) {
        self.cache.set_head(ledger.height.into());
        self.head = ledger;
    }

    /// Adds a block to the head, and returns each transaction's result.
    pub fn add_block(
        &mut self,
        seconds: u64,
        transactions: &[(AccountId, HostFunction)],
    ) -> Result<Vec<Result<ScVal, HostError>>, Box<dyn Error>> {
        let mut next = Ledger { height: self.head.height + 1, seconds, ..self.head.clone() };
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.head.hash).update(&seconds.to_le_bytes());
        let (mut written, mut results) = (Vec::new(), Vec::new());
        for (source, call) in transactions {
            hasher.update(&xdr(source)).update(&xdr(call));
            let simulation = vm::simulate(&next, source, call, None)?;
            let entries = Arc::make_mut(&mut next.entries);
            for change in simulation.ledger_changes {
                let key = LedgerKey::from_xdr(&change.encoded_key, Limits::none())?;
                let live_until = change.ttl_change.map_or(0, |ttl| ttl.new_live_until_ledger);
                let new = match change.encoded_new_value {
                    Some(entry) => Some(LedgerEntry::from_xdr(entry, Limits::none())?),
                    None if change.read_only => entries.get(&key).map(|(entry, _)| entry.clone()),
                    None => None,
                };
                // A longer lifetime counts as a write, even if the value stays.
                let new = new.map(|entry| (entry, live_until));
                if new.as_ref() != entries.get(&key) {
                    written.push(cache_key(&key));
                    match new {
                        Some(stored) => entries.insert(key, stored),
                        None => entries.remove(&key),
                    };
                }
            }
            results.push(simulation.invoke_result);
        }
        next.hash = hasher.finalize().into();
        next.log.add(next.hash, self.head.hash, written)?;
        self.set_head(next);
        Ok(results)
    }

    /// Answers a read-only call on the head or on any other block.
    pub fn query(
        &self,
        ledger: &Ledger,
        source: &AccountId,
        call: &InvokeContractArgs,
    ) -> Result<Answer<Reply>, HostError> {
        let (caller, contract, arguments) =
            (xdr(source), xdr(&call.contract_address), xdr(&call.args));
        let key = Key::new(&caller, &contract, call.function_name.as_slice(), &arguments);
        self.cache.get_or_execute(key, ledger, |reads: &mut Reads| {
            vm::query(ledger, source, &HostFunction::InvokeContract(call.clone()), reads.recorder())
        })
    }
}
