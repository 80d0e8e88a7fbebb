//! The replies for which `ic-management-canister-types` has the wrong type. It wraps variants in `opt`,
//! so that a caller can decode new cases. But a caller with the specification's types cannot decode
//! an `opt`.

use candid::{CandidType, Principal};
use ic_management_canister_types::{
    CanisterInfoResult, CanisterTimer, Change, ChangeDetails, ChangeOrigin, ChunkHash,
    OnLowWasmMemoryHookStatus, SnapshotMetadataGlobal, SnapshotSource,
};

use super::encode;
use crate::ic::canister_snapshot::Metadata;
use crate::protocol::{Feature, Protocol};

#[derive(CandidType)]
struct InfoReply {
    total_num_changes: u64,
    recent_changes: Vec<ChangeReply>,
    module_hash: Option<Vec<u8>>,
    controllers: Vec<Principal>,
}

#[derive(CandidType)]
struct ChangeReply {
    timestamp_nanos: u64,
    canister_version: u64,
    origin: ChangeOrigin,
    details: ChangeDetails,
}

#[derive(CandidType)]
struct MetadataReply {
    source: SnapshotSource,
    taken_at_timestamp: u64,
    wasm_module_size: u64,
    globals: Vec<SnapshotMetadataGlobal>,
    wasm_memory_size: u64,
    stable_memory_size: u64,
    wasm_chunk_store: Vec<ChunkHash>,
    canister_version: u64,
    certified_data: Vec<u8>,
    global_timer: Option<CanisterTimer>,
    on_low_wasm_memory_hook_status: Option<OnLowWasmMemoryHookStatus>,
}

pub fn encode_info(info: CanisterInfoResult, protocol: Protocol) -> Vec<u8> {
    if !protocol.has(Feature::SpecifiedReplies) {
        return encode(info);
    }
    let CanisterInfoResult { total_num_changes, recent_changes, module_hash, controllers } = info;
    let change = |Change { timestamp_nanos, canister_version, origin, details }| {
        Some(ChangeReply { timestamp_nanos, canister_version, origin, details: details? })
    };
    let recent_changes = recent_changes.into_iter().filter_map(change).collect();
    encode(InfoReply { total_num_changes, recent_changes, module_hash, controllers })
}

pub fn encode_metadata(it: Metadata, protocol: Protocol) -> Vec<u8> {
    if !protocol.has(Feature::SpecifiedReplies) {
        return encode(it);
    }
    encode(MetadataReply {
        source: it.source.unwrap_or(SnapshotSource::MetadataUpload(candid::Reserved)),
        taken_at_timestamp: it.taken_at_timestamp,
        wasm_module_size: it.wasm_module_size,
        globals: it.globals.into_iter().flatten().collect(),
        wasm_memory_size: it.wasm_memory_size,
        stable_memory_size: it.stable_memory_size,
        wasm_chunk_store: it.wasm_chunk_store,
        canister_version: it.canister_version,
        certified_data: it.certified_data,
        global_timer: it.global_timer,
        on_low_wasm_memory_hook_status: it.on_low_wasm_memory_hook_status,
    })
}
