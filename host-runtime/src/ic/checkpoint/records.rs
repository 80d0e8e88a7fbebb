//! The records of a checkpoint. They are apart from the state's own types, so that those can change.

use std::collections::BTreeMap;
use std::sync::Arc;

use bincode::{Decode, Encode};

use super::additions::Addition;
use super::call_records::{CallbackRecord, ContextRecord, MessageRecord, OriginRecord};
use super::id::{Id, ids, principals};
use crate::ic::state::{Canister, Code, Settings, State, Status, Visibility, nanos_or_zero};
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
    Canister(Box<CanisterRecord>, Versions),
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
        instruction_limit: u64,
        memory_limit: u64,
        canister_memory_limit: u64,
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
pub struct Versions {
    pub state: Hash,
    pub setup: Hash,
    pub tags: Hash,
}

impl Versions {
    pub fn of(canister: &Canister) -> Self {
        let tags = canister.tag_versions.everything.0;
        Self { state: canister.version.0, setup: canister.setup.0, tags }
    }
}

#[derive(Encode, Decode)]
pub struct CanisterRecord {
    pub id: Id,
    pub visible_version: u64,
    pub balance: u128,
    pub status: StatusRecord,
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
        // No `..`, so that a new field cannot be left out. What format 1 lacks is an `Addition`.
        let Canister {
            id,
            founder: _,
            timestamps: _,
            version: _,
            setup,
            tag_versions: _,
            visible_version,
            balance,
            status,
            settings,
            code,
            image,
            certified_data,
            timer,
            history: _,
            log: _,
            chunks: _,
            snapshots: _,
            knows_memory_is_low,
            contexts,
            callbacks,
            stop_requests,
        } = canister;
        Self {
            id: Id(*id),
            visible_version: *visible_version,
            balance: *balance,
            status: StatusRecord::of(*status),
            settings: SettingsRecord::of(settings),
            code: code.as_ref().map(CodeRecord::of),
            heap_bytes: image.heap_bytes,
            globals: image.globals.clone(),
            stable_size: image.stable.size,
            certified_data: Arc::clone(certified_data),
            timer: nanos_or_zero(*timer),
            knows_memory_is_low: *knows_memory_is_low,
            contexts: contexts.iter().map(|(n, it)| (*n, ContextRecord::of(it, *setup))).collect(),
            callbacks: callbacks.iter().map(|(n, it)| (*n, CallbackRecord::of(it))).collect(),
            stop_requests: (stop_requests.iter())
                .map(|it| (OriginRecord::of(it.origin), it.refund, it.deadline.0))
                .collect(),
        }
    }
}

#[derive(Encode, Decode)]
pub enum StatusRecord {
    Running,
    Stopping,
    Stopped,
}

impl StatusRecord {
    fn of(status: Status) -> Self {
        match status {
            Status::Running => Self::Running,
            Status::Stopping => Self::Stopping,
            Status::Stopped => Self::Stopped,
        }
    }

    pub fn restore(self) -> Status {
        match self {
            Self::Running => Status::Running,
            Self::Stopping => Status::Stopping,
            Self::Stopped => Status::Stopped,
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
        Self {
            controllers: ids(&settings.controllers),
            env: settings.env.clone(),
            wasm_memory_limit: settings.wasm_memory_limit,
            wasm_memory_threshold: settings.wasm_memory_threshold,
            minimum_incoming_cycles: settings.minimum_incoming_cycles,
            status_visibility: VisibilityRecord::of(&settings.status_visibility),
            log_visibility: VisibilityRecord::of(&settings.log_visibility),
            snapshot_visibility: VisibilityRecord::of(&settings.snapshot_visibility),
            compute_allocation: settings.compute_allocation,
            memory_allocation: settings.memory_allocation,
            freezing_threshold: settings.freezing_threshold,
            reserved_cycles_limit: settings.reserved_cycles_limit,
        }
    }

    pub fn restore(self) -> Settings {
        Settings {
            controllers: principals(self.controllers),
            env: self.env,
            wasm_memory_limit: self.wasm_memory_limit,
            wasm_memory_threshold: self.wasm_memory_threshold,
            minimum_incoming_cycles: self.minimum_incoming_cycles,
            status_visibility: self.status_visibility.restore(),
            log_visibility: self.log_visibility.restore(),
            snapshot_visibility: self.snapshot_visibility.restore(),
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

impl VisibilityRecord {
    fn of(visibility: &Visibility) -> Self {
        match visibility {
            Visibility::Controllers => Self::Controllers,
            Visibility::Public => Self::Public,
            Visibility::AllowedViewers(viewers) => Self::AllowedViewers(ids(viewers)),
        }
    }

    fn restore(self) -> Visibility {
        match self {
            Self::Controllers => Visibility::Controllers,
            Self::Public => Visibility::Public,
            Self::AllowedViewers(viewers) => Visibility::AllowedViewers(principals(viewers)),
        }
    }
}
