//! The replies to `canister_status`, `canister_info` and `canister_metadata`.

use candid::{Nat, Principal};
use ic_management_canister_types::{
    CanisterInfoResult, CanisterMetadataArgs, CanisterMetadataResult, CanisterStatusResult,
    CanisterStatusType, Change, ChangeDetails, MemoryMetrics, QueryStats,
};

use super::{refusal, settings};
use crate::ic::module::Module;
use crate::ic::state::{Canister, CanisterSnapshot, Settings, State, Status, chunk_bytes};
use crate::message::{Error, ErrorCode};
use crate::protocol::{Feature, Protocol};
use crate::text::quoted;

/// What each of these counts for in the reported sizes.
const GLOBAL_BYTES: usize = 8;
const CHANGE_BYTES: usize = 192;
const PRINCIPAL_BYTES: usize = 30;

fn change_bytes(change: &Change) -> usize {
    let controllers = match &change.details {
        Some(ChangeDetails::Creation(it)) => it.controllers.len(),
        Some(ChangeDetails::ControllersChange(it)) => it.controllers.len(),
        _ => 0,
    };
    CHANGE_BYTES + controllers * PRINCIPAL_BYTES
}

pub fn status(canister: &Canister, protocol: Protocol) -> CanisterStatusResult {
    let has_logs = protocol.has(Feature::LogsAndHistory);
    let (module, zero) = (canister.module(), Nat::default);
    let outline = module.map(Module::outline);
    let (heap, stable) = (canister.image.heap_bytes, canister.image.stable.bytes());
    let binary = module.map_or(0, |module| module.bytes().len() as u64);
    let parts = [
        // The IC adds its instruction counter to the globals.
        outline.map_or(0, |it| (it.saved_globals.len() + 1) * GLOBAL_BYTES) as u64,
        outline.map_or(0, |it| it.metadata_bytes()) as u64,
        canister.history.recent.iter().map(change_bytes).sum::<usize>() as u64,
        chunk_bytes(&canister.chunks),
        canister.snapshots.values().map(CanisterSnapshot::total_size).sum(),
        canister.log.bytes(),
    ];
    let parts = parts.map(|bytes| if has_logs { bytes } else { 0 });
    let [globals, sections, history, chunks, snapshots, log] = parts.map(Nat::from);
    let mut settings = Settings::clone(&canister.settings);
    if !has_logs {
        settings.log_memory_limit = 0;
    }
    CanisterStatusResult {
        status: match canister.status {
            Status::Running => CanisterStatusType::Running,
            Status::Stopping => CanisterStatusType::Stopping,
            Status::Stopped => CanisterStatusType::Stopped,
        },
        ready_for_migration: canister.status == Status::Stopped,
        version: canister.visible_version,
        settings: settings::report(settings),
        module_hash: module.map(|module| module.sha256().to_vec()),
        memory_size: (heap + stable + binary + parts.iter().sum::<u64>()).into(),
        memory_metrics: MemoryMetrics {
            wasm_memory_size: heap.into(),
            stable_memory_size: stable.into(),
            global_memory_size: globals,
            wasm_binary_size: binary.into(),
            custom_sections_size: sections,
            canister_history_size: history,
            wasm_chunk_store_size: chunks,
            snapshots_size: snapshots,
            log_memory_store_size: log,
        },
        cycles: canister.balance.into(),
        reserved_cycles: zero(),
        idle_cycles_burned_per_day: zero(),
        // Each replica answers other queries, so counting them would make their states differ.
        query_stats: QueryStats {
            num_calls_total: zero(),
            num_instructions_total: zero(),
            request_payload_bytes_total: zero(),
            response_payload_bytes_total: zero(),
        },
    }
}

pub fn info(canister: &Canister, wanted_changes: u64) -> CanisterInfoResult {
    let recent = &canister.history.recent;
    let older = recent.len().saturating_sub(wanted_changes as usize);
    CanisterInfoResult {
        total_num_changes: canister.history.total,
        recent_changes: recent.iter().skip(older).cloned().collect(),
        module_hash: canister.module().map(|module| module.sha256().to_vec()),
        controllers: canister.settings.controllers.clone(),
    }
}

/// To a stranger, a private section looks like one that is missing.
pub fn metadata(
    state: &State,
    caller: Principal,
    CanisterMetadataArgs { canister_id, name }: CanisterMetadataArgs,
) -> Result<CanisterMetadataResult, Error> {
    let canister = state.find(canister_id)?;
    let section = canister.module().and_then(|module| {
        match state.rules.is_among(&canister.settings.controllers, caller) {
            true => module.metadata(&name),
            false => module.public_metadata(&name),
        }
    });
    section.map(|value| CanisterMetadataResult { value: value.to_vec() }).ok_or_else(|| {
        let message = format!("Canister {canister_id} has no metadata section {}", quoted(&name));
        refusal(ErrorCode::REJECTED, message)
    })
}
