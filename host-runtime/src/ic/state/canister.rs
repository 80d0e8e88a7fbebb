//! One canister.

use std::sync::Arc;

use candid::Principal;
use replica_cache::{Time, Version};
use rpds::RedBlackTreeMapSync;

use super::{
    CallContext, Callback, CanisterSnapshot, Chunks, History, Image, Settings, Snapshots,
    StopRequest, StoredLog, chunk_bytes,
};
use crate::ic::module::Module;
use crate::ic::program::Program;
use crate::ic::tags::{DeclaredTags, TagVersions};
use crate::limits::MIN_STORED_LOG_BYTES;
use crate::message::{ErrorCode, Reject};

/// A module takes about this many times its size, once compiled.
const CODE_FACTOR: u64 = 8;
/// Tags take about this many times the size of their text, once parsed.
const TAGS_FACTOR: u64 = 32;
const SMALL_TAGS_BYTES: u64 = 16 << 10;
const BOOKKEEPING_BYTES: u64 = 8192;

/// With the numbers of `ic0.canister_status`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Running = 1,
    Stopping = 2,
    Stopped = 3,
}

#[derive(Clone)]
pub struct Code {
    pub program: Arc<Program>,
    pub tags: Option<DeclaredTags>,
    /// The argument of the install, which the tags of a later upgrade may name.
    pub init_arg: Arc<[u8]>,
}

impl Code {
    pub fn memory_bytes(&self) -> u64 {
        let module = self.program.module.bytes().len() as u64 * CODE_FACTOR;
        module + self.init_arg.len() as u64 + self.tag_bytes()
    }

    /// What its tags count for against the replica's memory limit. Small ones are part of the
    /// canister's bookkeeping.
    pub fn tag_bytes(&self) -> u64 {
        let bytes = self.tags.as_ref().map_or(0, |tags| tags.as_toml().len() as u64);
        bytes.saturating_sub(SMALL_TAGS_BYTES) * TAGS_FACTOR
    }
}

/// Each is `None` if it has not happened, or happened under a protocol that did not note it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Timestamps {
    pub created: Option<Time>,
    pub installed: Option<Time>,
    /// When it last set its certified data.
    pub certified: Option<Time>,
}

#[derive(Clone)]
pub struct Canister {
    pub id: Principal,
    /// Itself, or the founder of the canister that created it. They have one share of the memory.
    pub founder: Principal,
    pub timestamps: Timestamps,
    /// Changes with all that a query can see, but for the balance.
    pub version: Version,
    /// Changes with the code, the settings and the status.
    pub setup: Version,
    pub tag_versions: TagVersions,
    /// What `ic0.canister_version` gives.
    pub visible_version: u64,
    pub balance: u128,
    pub status: Status,
    pub settings: Arc<Settings>,
    pub code: Option<Code>,
    pub image: Image,
    pub certified_data: Arc<[u8]>,
    pub timer: Option<Time>,
    pub history: Arc<History>,
    pub log: Arc<StoredLog>,
    pub chunks: Chunks,
    pub snapshots: Snapshots,
    /// Whether the hook for low memory has been called since the memory became low.
    pub knows_memory_is_low: bool,
    /// The calls that it is serving, and those that it waits for, by serial number.
    pub contexts: RedBlackTreeMapSync<u64, CallContext>,
    pub callbacks: RedBlackTreeMapSync<u64, Callback>,
    pub stop_requests: Arc<Vec<StopRequest>>,
}

impl Canister {
    pub fn new(id: Principal, version: Version, settings: Settings, balance: u128) -> Self {
        Self {
            id,
            founder: id,
            timestamps: Timestamps::default(),
            version,
            setup: version,
            tag_versions: TagVersions::new(version),
            visible_version: 0,
            balance,
            status: Status::Running,
            settings: Arc::new(settings),
            code: None,
            image: Image::default(),
            certified_data: Arc::default(),
            timer: None,
            history: Arc::default(),
            log: Arc::default(),
            chunks: Arc::default(),
            snapshots: Arc::default(),
            knows_memory_is_low: false,
            contexts: RedBlackTreeMapSync::default(),
            callbacks: RedBlackTreeMapSync::default(),
            stop_requests: Arc::default(),
        }
    }

    pub fn module(&self) -> Option<&Module> {
        Some(&self.code.as_ref()?.program.module)
    }

    /// Its code, if it takes calls.
    pub fn running_code(&self) -> Result<&Code, Reject> {
        let (error, condition) = match (self.status, &self.code) {
            (Status::Running, Some(code)) => return Ok(code),
            (Status::Running, None) => (ErrorCode::MODULE_NOT_FOUND, "has no module installed"),
            (Status::Stopping, _) => (ErrorCode::STOPPING, "is stopping"),
            (Status::Stopped, _) => (ErrorCode::STOPPED, "is stopped"),
        };
        Err(Reject::new(error, format!("Canister {} {condition}", self.id)))
    }

    /// Its code, and that of its snapshots.
    pub fn codes(&self) -> impl Iterator<Item = &Code> {
        self.code.iter().chain(self.snapshots.values().flat_map(|snapshot| &snapshot.code))
    }

    /// What it counts for against the replica's memory limit.
    pub fn memory_bytes(&self) -> u64 {
        let code = self.code.as_ref().map_or(0, Code::memory_bytes);
        let snapshots: u64 = self.snapshots.values().map(CanisterSnapshot::memory_bytes).sum();
        // A log counts as if it were full, so that printing never runs out of memory.
        let log = self.settings.log_memory_limit.saturating_sub(MIN_STORED_LOG_BYTES);
        let memory = self.image.resident_bytes() + chunk_bytes(&self.chunks);
        BOOKKEEPING_BYTES + code + memory + snapshots + log
    }

    pub fn is_timer_due(&self, now: Time) -> bool {
        self.timer.is_some_and(|timer| timer <= now)
    }

    pub fn is_low_on_memory(&self) -> bool {
        let limit = match (self.settings.wasm_memory_limit, &self.code) {
            (0, Some(code)) => code.program.module.wasm().heap.max_bytes,
            (limit, _) => limit,
        };
        limit.saturating_sub(self.image.heap_bytes) < self.settings.wasm_memory_threshold
    }
}
