//! Runs calls in `soroban-env-host`, and records what they read.

use std::rc::Rc;

use replica_cache::Recorder;
use soroban_env_host::budget::Budget;
use soroban_env_host::e2e_invoke::{
    InvokeHostFunctionRecordingModeResult as Simulation, RecordingInvocationAuthMode,
    TtlLedgerEntryMeta, invoke_host_function, invoke_host_function_in_recording_mode,
};
use soroban_env_host::storage::{EntryWithLiveUntil, SnapshotSource};
use soroban_env_host::xdr::{
    AccountId, ContractExecutable, HostFunction, LedgerEntryData, LedgerKey, ScVal,
};
use soroban_env_host::{HostError, TraceEvent, TraceHook};

use crate::ledger::{Ledger, cache_key, xdr};

const RANDOM_SEED: [u8; 32] = [0; 32];

/// The XDR of a call's result, or the error that it ended with.
pub type Reply = Result<Vec<u8>, String>;

/// Soroban wants storage that is `'static` and is read through `&self`.
struct Storage {
    ledger: Ledger,
    recorder: Option<Recorder>,
}

impl SnapshotSource for Storage {
    fn get(&self, key: &Rc<LedgerKey>) -> Result<Option<EntryWithLiveUntil>, HostError> {
        let stored = self.ledger.entries.get(key);
        if let Some(recorder) = &self.recorder {
            let (contract, key) = cache_key(key);
            recorder.key(&contract, &key);
            if let Some((entry, live_until)) = stored {
                // Soroban compares the height with the entry's lifetime. That is a read too.
                let last = u64::from(*live_until);
                recorder
                    .height_within(|now| if now <= last { 0..=last } else { last + 1..=u64::MAX });
                // A contract that is built into the host reads the height without a host function.
                if let LedgerEntryData::ContractData(data) = &entry.data
                    && let ScVal::ContractInstance(instance) = &data.val
                    && !matches!(instance.executable, ContractExecutable::Wasm(_))
                {
                    recorder.height();
                }
            }
        }
        Ok(stored.map(|(entry, live_until)| (Rc::new(entry.clone()), Some(*live_until))))
    }
}

/// Runs a call as Stellar's RPC servers do, without changing the ledger.
pub fn simulate(
    ledger: &Ledger,
    source: &AccountId,
    call: &HostFunction,
    recorder: Option<Recorder>,
) -> Result<Simulation, HostError> {
    invoke_host_function_in_recording_mode(
        &Budget::default(),
        false,
        call,
        source,
        RecordingInvocationAuthMode::recording(true, false),
        ledger.info(),
        Rc::new(Storage { ledger: ledger.clone(), recorder }),
        RANDOM_SEED,
        &mut Vec::new(),
    )
}

pub fn reply(simulation: &Simulation) -> Reply {
    simulation.invoke_result.as_ref().map(xdr).map_err(|error| format!("{:?}", error.error))
}

/// Runs a read-only call, and records all that its reply depends on.
pub fn query(
    ledger: &Ledger,
    source: &AccountId,
    call: &HostFunction,
    recorder: Recorder,
) -> Result<Reply, HostError> {
    let simulation = simulate(ledger, source, call, Some(recorder.clone()))?;
    let only_reads =
        simulation.resources.footprint.read_write.is_empty() && simulation.auth.is_empty();
    let reply = reply(&simulation);
    let traced = || trace(ledger, source, call, &simulation, clock_hook(recorder.clone()));
    if !only_reads || reply.is_err() || traced().ok() != reply.clone().ok() {
        // The trace does not cover this call, so assume that it read everything.
        recorder.time();
        recorder.height();
        recorder.source();
    }
    Ok(reply)
}

/// Records the host functions that show the time, the height or the caller.
fn clock_hook(recorder: Recorder) -> TraceHook {
    Rc::new(move |_, event| {
        match event {
            TraceEvent::EnvCall("get_ledger_timestamp", _) => _ = recorder.time(),
            TraceEvent::EnvCall("get_ledger_sequence" | "get_max_live_until_ledger", _) => {
                _ = recorder.height()
            }
            TraceEvent::EnvCall(name, _) if name.contains("ttl") || name.contains("auth") => {
                recorder.height();
                recorder.source();
            }
            _ => {}
        }
        Ok(())
    })
}

/// Runs a simulated call again with a hook. Soroban takes a hook only when it is given the entries
/// in advance, and the simulation has just found which those are.
fn trace(
    ledger: &Ledger,
    source: &AccountId,
    call: &HostFunction,
    simulation: &Simulation,
    hook: TraceHook,
) -> Result<Vec<u8>, HostError> {
    let entries = simulation.resources.footprint.read_only.iter().map(|key| {
        let live = ledger.entries.get(key).filter(|(_, live_until)| *live_until >= ledger.height);
        let with_lifetime = |&(ref entry, live_until_ledger)| {
            (xdr(entry), TtlLedgerEntryMeta { live_until_ledger, entry_size_for_rent: 0 })
        };
        live.map(with_lifetime).unzip()
    });
    let traced = invoke_host_function(
        &Budget::default(),
        false,
        xdr(call),
        xdr(&simulation.resources),
        &[],
        xdr(source),
        std::iter::empty(),
        ledger.info(),
        entries,
        RANDOM_SEED.to_vec(),
        &mut Vec::new(),
        Some(hook),
        None,
    );
    traced?.encoded_invoke_result
}
