//! The Candid types of the management canister's methods.

use candid::{CandidType, Principal};
use serde::Deserialize;
use serde_bytes::ByteBuf;

use crate::message::Error;
use crate::state::{Canister, Settings, Status, Visibility};
use crate::text::quoted;

#[derive(CandidType, Deserialize)]
pub struct CanisterId {
    pub canister_id: Principal,
}

#[derive(CandidType, Deserialize)]
pub struct CreateArgs {
    pub settings: Option<SettingsChange>,
}

#[derive(CandidType, Deserialize)]
pub struct ProvisionalCreateArgs {
    pub amount: Option<u128>,
    pub settings: Option<SettingsChange>,
    pub specified_id: Option<Principal>,
}

#[derive(CandidType, Deserialize)]
pub struct TopUpArgs {
    pub canister_id: Principal,
    pub amount: u128,
}

#[derive(CandidType, Deserialize)]
pub struct SettingsArgs {
    pub canister_id: Principal,
    pub settings: SettingsChange,
}

#[derive(CandidType, Deserialize)]
pub struct InstallArgs {
    pub mode: InstallMode,
    pub canister_id: Principal,
    pub wasm_module: ByteBuf,
    pub arg: ByteBuf,
}

#[derive(CandidType, Deserialize)]
pub enum InstallMode {
    #[serde(rename = "install")]
    Install,
    #[serde(rename = "reinstall")]
    Reinstall,
    #[serde(rename = "upgrade")]
    Upgrade(Option<UpgradeFlags>),
}

#[derive(CandidType, Default, Deserialize)]
pub struct UpgradeFlags {
    pub skip_pre_upgrade: Option<bool>,
    pub wasm_memory_persistence: Option<Persistence>,
}

#[derive(CandidType, Deserialize)]
pub enum Persistence {
    #[serde(rename = "keep")]
    Keep,
    #[serde(rename = "replace")]
    Replace,
}

#[derive(CandidType, Deserialize)]
struct Variable {
    name: String,
    value: String,
}

/// A `u128` is Candid's `nat`.
#[derive(CandidType, Default, Deserialize)]
pub struct SettingsChange {
    controllers: Option<Vec<Principal>>,
    compute_allocation: Option<u128>,
    memory_allocation: Option<u128>,
    freezing_threshold: Option<u128>,
    reserved_cycles_limit: Option<u128>,
    minimum_incoming_canister_call_cycles: Option<u128>,
    log_visibility: Option<Visibility>,
    snapshot_visibility: Option<Visibility>,
    status_visibility: Option<Visibility>,
    wasm_memory_limit: Option<u128>,
    wasm_memory_threshold: Option<u128>,
    environment_variables: Option<Vec<Variable>>,
}

impl SettingsChange {
    pub fn apply_to(self, old: Settings) -> Result<Settings, Error> {
        let number = |new: Option<u128>, old: u64| {
            let narrow = |new| {
                u64::try_from(new).map_err(|_| Error::OutOfRange(format!("{new} is too large")))
            };
            new.map_or(Ok(old), narrow)
        };
        let mut settings = Settings {
            controllers: self.controllers.unwrap_or(old.controllers),
            env: old.env,
            wasm_memory_limit: number(self.wasm_memory_limit, old.wasm_memory_limit)?,
            wasm_memory_threshold: number(self.wasm_memory_threshold, old.wasm_memory_threshold)?,
            minimum_incoming_cycles: self
                .minimum_incoming_canister_call_cycles
                .unwrap_or(old.minimum_incoming_cycles),
            status_visibility: self.status_visibility.unwrap_or(old.status_visibility),
            log_visibility: self.log_visibility.unwrap_or(old.log_visibility),
            snapshot_visibility: self.snapshot_visibility.unwrap_or(old.snapshot_visibility),
            compute_allocation: number(self.compute_allocation, old.compute_allocation)?,
            memory_allocation: number(self.memory_allocation, old.memory_allocation)?,
            freezing_threshold: number(self.freezing_threshold, old.freezing_threshold)?,
            reserved_cycles_limit: self.reserved_cycles_limit.unwrap_or(old.reserved_cycles_limit),
        };
        settings.controllers.sort();
        settings.controllers.dedup();
        if let Some(variables) = self.environment_variables {
            settings.env.clear();
            for Variable { name, value } in variables {
                if settings.env.contains_key(&name) {
                    return Err(Error::OutOfRange(format!(
                        "the variable {} is given twice",
                        quoted(&name)
                    )));
                }
                settings.env.insert(name, value);
            }
        }
        settings.check().map(|()| settings)
    }
}

#[derive(CandidType, Deserialize)]
enum RunningStatus {
    #[serde(rename = "running")]
    Running,
    #[serde(rename = "stopping")]
    Stopping,
    #[serde(rename = "stopped")]
    Stopped,
}

#[derive(CandidType)]
struct DefiniteSettings {
    controllers: Vec<Principal>,
    compute_allocation: u128,
    memory_allocation: u128,
    freezing_threshold: u128,
    reserved_cycles_limit: u128,
    minimum_incoming_canister_call_cycles: u128,
    log_visibility: Visibility,
    log_memory_limit: u128,
    snapshot_visibility: Visibility,
    status_visibility: Visibility,
    wasm_memory_limit: u128,
    wasm_memory_threshold: u128,
    environment_variables: Vec<Variable>,
}

#[derive(CandidType, Default)]
struct MemoryMetrics {
    wasm_memory_size: u128,
    stable_memory_size: u128,
    global_memory_size: u128,
    wasm_binary_size: u128,
    custom_sections_size: u128,
    canister_history_size: u128,
    wasm_chunk_store_size: u128,
    snapshots_size: u128,
    log_memory_store_size: u128,
}

/// All zero: queries leave no trace in the state.
#[derive(CandidType, Default)]
struct QueryStats {
    num_calls_total: u128,
    num_instructions_total: u128,
    request_payload_bytes_total: u128,
    response_payload_bytes_total: u128,
}

#[derive(CandidType)]
pub struct StatusReport {
    status: RunningStatus,
    ready_for_migration: bool,
    version: u64,
    settings: DefiniteSettings,
    module_hash: Option<ByteBuf>,
    memory_size: u128,
    memory_metrics: MemoryMetrics,
    cycles: u128,
    reserved_cycles: u128,
    idle_cycles_burned_per_day: u128,
    query_stats: QueryStats,
}

impl StatusReport {
    pub fn of(canister: &Canister) -> Self {
        let module = canister.code.as_ref().map(|code| &code.program.module);
        let memory = MemoryMetrics {
            wasm_memory_size: canister.image.heap_bytes.into(),
            stable_memory_size: canister.image.stable.bytes().into(),
            wasm_binary_size: module.map_or(0, |module| module.bytes().len() as u128),
            ..MemoryMetrics::default()
        };
        Self {
            status: match canister.status {
                Status::Running => RunningStatus::Running,
                Status::Stopping => RunningStatus::Stopping,
                Status::Stopped => RunningStatus::Stopped,
            },
            ready_for_migration: canister.status == Status::Stopped,
            version: canister.visible_version,
            settings: DefiniteSettings::of(Settings::clone(&canister.settings)),
            module_hash: module.map(|module| ByteBuf::from(module.sha256())),
            memory_size: memory.wasm_memory_size
                + memory.stable_memory_size
                + memory.wasm_binary_size,
            memory_metrics: memory,
            cycles: canister.balance,
            reserved_cycles: 0,
            idle_cycles_burned_per_day: 0,
            query_stats: QueryStats::default(),
        }
    }
}

impl DefiniteSettings {
    fn of(settings: Settings) -> Self {
        Self {
            controllers: settings.controllers,
            compute_allocation: settings.compute_allocation.into(),
            memory_allocation: settings.memory_allocation.into(),
            freezing_threshold: settings.freezing_threshold.into(),
            reserved_cycles_limit: settings.reserved_cycles_limit,
            minimum_incoming_canister_call_cycles: settings.minimum_incoming_cycles,
            log_visibility: settings.log_visibility,
            log_memory_limit: 0,
            snapshot_visibility: settings.snapshot_visibility,
            status_visibility: settings.status_visibility,
            wasm_memory_limit: settings.wasm_memory_limit.into(),
            wasm_memory_threshold: settings.wasm_memory_threshold.into(),
            environment_variables: settings
                .env
                .into_iter()
                .map(|(name, value)| Variable { name, value })
                .collect(),
        }
    }
}
