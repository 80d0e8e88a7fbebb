//! A canister's settings, as the management canister takes and reports them.

use std::collections::BTreeMap;

use candid::Nat;
use ic_management_canister_types::{
    CanisterSettings, DefiniteCanisterSettings, EnvironmentVariable, LogVisibility,
    SnapshotVisibility, StatusVisibility,
};
use sha2::{Digest, Sha256};

use super::{cycles, refusal};
use crate::ic::state::{Request, Settings, Visibility, convert_visibility as convert};
use crate::limits::WASM_MEMORY_SETTING;
use crate::message::{Error, ErrorCode, bail};
use crate::protocol::{Feature, Protocol};
use crate::text::quoted;

/// The settings after a change that this request asks for.
pub fn changed_settings(
    request: &Request,
    old: Settings,
    mut new: CanisterSettings,
    protocol: Protocol,
) -> Result<Settings, Error> {
    new.log_memory_limit.take_if(|_| !protocol.has(Feature::LogsAndHistory));
    let out_of_range =
        |cause| refusal(ErrorCode::CONTRACT_VIOLATION, format!("{}: {cause}", request.method));
    let wide = |new: Option<Nat>, old| {
        new.map_or(Ok(old), cycles).map_err(|it| out_of_range(it.to_string()))
    };
    let number = |new: Option<Nat>, old: u64| {
        let new = wide(new, old.into())?;
        u64::try_from(new).map_err(|_| out_of_range(format!("{new} is too large")))
    };
    let heap_bytes = |new: Option<Nat>, old| match new {
        Some(new) if new > WASM_MEMORY_SETTING && protocol.has(Feature::IcMemorySettings) => {
            Err(out_of_range("wasm_memory_limit and wasm_memory_threshold end at 2^48".to_owned()))
        }
        new => number(new, old),
    };
    let mut settings = Settings {
        controllers: new.controllers.unwrap_or(old.controllers),
        env: new.environment_variables.map_or(Ok(old.env), environment)?,
        wasm_memory_limit: heap_bytes(new.wasm_memory_limit, old.wasm_memory_limit)?,
        wasm_memory_threshold: heap_bytes(new.wasm_memory_threshold, old.wasm_memory_threshold)?,
        minimum_incoming_cycles: wide(
            new.minimum_incoming_canister_call_cycles,
            old.minimum_incoming_cycles,
        )?,
        status_visibility: (new.status_visibility)
            .map_or(old.status_visibility, |it| convert!(it, StatusVisibility => Visibility)),
        log_visibility: (new.log_visibility)
            .map_or(old.log_visibility, |it| convert!(it, LogVisibility => Visibility)),
        snapshot_visibility: (new.snapshot_visibility)
            .map_or(old.snapshot_visibility, |it| convert!(it, SnapshotVisibility => Visibility)),
        log_memory_limit: number(new.log_memory_limit, old.log_memory_limit)?,
        compute_allocation: number(new.compute_allocation, old.compute_allocation)?,
        memory_allocation: number(new.memory_allocation, old.memory_allocation)?,
        freezing_threshold: number(new.freezing_threshold, old.freezing_threshold)?,
        reserved_cycles_limit: wide(new.reserved_cycles_limit, old.reserved_cycles_limit)?,
    };
    settings.controllers.sort();
    settings.controllers.dedup();
    match settings.check() {
        Err(error) if settings.compute_allocation > 100 => Err(out_of_range(error.to_string())),
        result => result.map(|()| settings),
    }
}

fn environment(variables: Vec<EnvironmentVariable>) -> Result<BTreeMap<String, String>, Error> {
    let mut env = BTreeMap::new();
    for EnvironmentVariable { name, value } in variables {
        if env.contains_key(&name) {
            bail!(OutOfRange, "the variable {} is given twice", quoted(&name));
        }
        env.insert(name, value);
    }
    Ok(env)
}

/// The specification's representation-independent hash of a map.
pub fn environment_hash(env: &BTreeMap<String, String>) -> Vec<u8> {
    let pair = |(name, value)| [Sha256::digest(name), Sha256::digest(value)].concat();
    let mut pairs: Vec<_> = env.iter().map(pair).collect();
    pairs.sort();
    Sha256::digest(pairs.concat()).to_vec()
}

pub fn report(settings: Settings) -> DefiniteCanisterSettings {
    let variable = |(name, value)| EnvironmentVariable { name, value };
    DefiniteCanisterSettings {
        controllers: settings.controllers,
        compute_allocation: settings.compute_allocation.into(),
        memory_allocation: settings.memory_allocation.into(),
        freezing_threshold: settings.freezing_threshold.into(),
        reserved_cycles_limit: settings.reserved_cycles_limit.into(),
        minimum_incoming_canister_call_cycles: settings.minimum_incoming_cycles.into(),
        log_visibility: convert!(settings.log_visibility, Visibility => LogVisibility),
        log_memory_limit: settings.log_memory_limit.into(),
        snapshot_visibility: convert!(settings.snapshot_visibility, Visibility => SnapshotVisibility),
        status_visibility: convert!(settings.status_visibility, Visibility => StatusVisibility),
        wasm_memory_limit: settings.wasm_memory_limit.into(),
        wasm_memory_threshold: settings.wasm_memory_threshold.into(),
        environment_variables: settings.env.into_iter().map(variable).collect(),
    }
}
