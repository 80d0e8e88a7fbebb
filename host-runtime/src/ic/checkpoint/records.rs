//! The records of a checkpoint. They are apart from the state's own types, so that those can change.

use std::collections::BTreeMap;
use std::sync::Arc;

use bincode::{Decode, Encode};

use super::additions::Addition;
use super::call_records::{CallbackRecord, ContextRecord, MessageRecord, OriginRecord};
use super::id::Id;
use crate::ic::state::{
    Canister, Code, Settings, State, Visibility, convert_visibility, nanos_or_zero,
};
use crate::limits::MIN_STORED_LOG_BYTES;

type Hash = [u8; 32];

#[derive(Encode, Decode)]
pub enum Record {
    Start {
        genesis: Hash,
        history: Hash,
        counters: Counters,
    },
    Module {
        sha256: Hash,
        binary: Vec<u8>,
    },
    /// With the versions of its state, of its setup, and of all of its tags.
    Canister(Box<CanisterRecord>, [Hash; 3]),
    /// Of the latest canister.
    Page {
        memory: Memory,
        index: u64,
        bytes: Vec<u8>,
    },
    Tag {
        name: Vec<u8>,
        version: Hash,
    },
    Message(MessageRecord),
    ChosenId(Id),
    End,
    // The rest came with format 2.
    Hold {
        canister: Id,
        message: MessageRecord,
        serial: u64,
        time: u64,
        open_calls: u64,
    },
    /// A message that waits for a held canister.
    Waiting(Id, MessageRecord),
    Backoff {
        canister: Id,
        until: u64,
        strikes: u32,
    },
    /// A part of the latest canister.
    Addition(Addition),
    /// Format 1 has none.
    TagRules {
        trusts_modules: bool,
        outlast_upgrades: bool,
    },
    // The rest came with format 3, which also masks the entropy.
    /// The rules other than those for tags.
    Rules {
        protocol: u8,
        /// For instructions, for all memory, and for one canister's.
        limits: [u64; 3],
        anonymous_may_control: bool,
    },
    /// A message that waits for the next round.
    NextRound(MessageRecord),
}

#[derive(Clone, Copy, Encode, Decode)]
pub enum Memory {
    Heap,
    Stable,
    TagVersions,
}

#[derive(Encode, Decode)]
pub struct Counters {
    pub time: u64,
    pub height: u64,
    pub next_canister_index: u64,
    pub next_serial: u64,
    pub entropy: Hash,
}

impl Counters {
    pub fn of(state: &State) -> Self {
        let State { time, height, next_canister_index, next_serial, entropy, .. } = *state;
        Self { time: time.0, height, next_canister_index, next_serial, entropy }
    }
}

#[derive(Encode, Decode)]
pub struct CanisterRecord {
    pub id: Id,
    pub visible_version: u64,
    pub balance: u128,
    /// Running, stopping or stopped, from zero.
    pub status: u32,
    pub settings: SettingsRecord,
    pub code: Option<CodeRecord>,
    pub heap_bytes: u64,
    pub globals: Option<Arc<[u128]>>,
    pub stable_size: u64,
    pub certified_data: Arc<[u8]>,
    pub timer: u64,
    pub knows_memory_is_low: bool,
    pub contexts: BTreeMap<u64, ContextRecord>,
    pub callbacks: BTreeMap<u64, CallbackRecord>,
    /// Each with its refund and its deadline.
    pub stop_requests: Vec<(OriginRecord, u128, u64)>,
}

#[derive(Encode, Decode)]
pub struct CodeRecord {
    pub sha256: Hash,
    pub tags: Option<Arc<str>>,
    pub init_arg: Arc<[u8]>,
}

impl CodeRecord {
    pub fn of(code: &Code) -> Self {
        Self {
            sha256: code.program.module.sha256(),
            tags: code.tags.as_ref().map(|tags| Arc::clone(&tags.text)),
            init_arg: Arc::clone(&code.init_arg),
        }
    }
}

impl CanisterRecord {
    pub fn of(canister: &Canister) -> Self {
        let Canister { setup, image, contexts, callbacks, stop_requests, .. } = canister;
        Self {
            id: Id(canister.id),
            visible_version: canister.visible_version,
            balance: canister.balance,
            status: canister.status as u32 - 1,
            settings: SettingsRecord::of(&canister.settings),
            code: canister.code.as_ref().map(CodeRecord::of),
            heap_bytes: image.heap_bytes,
            globals: image.globals.clone(),
            stable_size: image.stable.size,
            certified_data: Arc::clone(&canister.certified_data),
            timer: nanos_or_zero(canister.timer),
            knows_memory_is_low: canister.knows_memory_is_low,
            contexts: contexts.iter().map(|(n, it)| (*n, ContextRecord::of(it, *setup))).collect(),
            callbacks: callbacks.iter().map(|(n, it)| (*n, CallbackRecord::of(it))).collect(),
            stop_requests: (stop_requests.iter())
                .map(|it| (OriginRecord::of(it.origin), it.refund, it.deadline.0))
                .collect(),
        }
    }
}

#[derive(Encode, Decode)]
pub struct SettingsRecord {
    controllers: Vec<Id>,
    env: BTreeMap<String, String>,
    wasm_memory_limit: u64,
    wasm_memory_threshold: u64,
    minimum_incoming_cycles: u128,
    status_visibility: VisibilityRecord,
    log_visibility: VisibilityRecord,
    snapshot_visibility: VisibilityRecord,
    compute_allocation: u64,
    memory_allocation: u64,
    freezing_threshold: u64,
    reserved_cycles_limit: u128,
}

impl SettingsRecord {
    fn of(settings: &Settings) -> Self {
        let visibility =
            |it: &Visibility| convert_visibility!(it.clone(), Visibility => VisibilityRecord, Id);
        Self {
            controllers: settings.controllers.iter().copied().map(Id).collect(),
            env: settings.env.clone(),
            wasm_memory_limit: settings.wasm_memory_limit,
            wasm_memory_threshold: settings.wasm_memory_threshold,
            minimum_incoming_cycles: settings.minimum_incoming_cycles,
            status_visibility: visibility(&settings.status_visibility),
            log_visibility: visibility(&settings.log_visibility),
            snapshot_visibility: visibility(&settings.snapshot_visibility),
            compute_allocation: settings.compute_allocation,
            memory_allocation: settings.memory_allocation,
            freezing_threshold: settings.freezing_threshold,
            reserved_cycles_limit: settings.reserved_cycles_limit,
        }
    }

    pub fn restore(self) -> Settings {
        let visibility = |it| convert_visibility!(it, VisibilityRecord => Visibility, |id| id.0);
        Settings {
            controllers: self.controllers.into_iter().map(|id| id.0).collect(),
            env: self.env,
            wasm_memory_limit: self.wasm_memory_limit,
            wasm_memory_threshold: self.wasm_memory_threshold,
            minimum_incoming_cycles: self.minimum_incoming_cycles,
            status_visibility: visibility(self.status_visibility),
            log_visibility: visibility(self.log_visibility),
            snapshot_visibility: visibility(self.snapshot_visibility),
            log_memory_limit: MIN_STORED_LOG_BYTES,
            compute_allocation: self.compute_allocation,
            memory_allocation: self.memory_allocation,
            freezing_threshold: self.freezing_threshold,
            reserved_cycles_limit: self.reserved_cycles_limit,
        }
    }
}

#[derive(Encode, Decode)]
enum VisibilityRecord {
    Controllers,
    Public,
    AllowedViewers(Vec<Id>),
}
