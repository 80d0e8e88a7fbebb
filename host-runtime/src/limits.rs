//! The host's limits, in one place. `docs/operator/limits.md` says what happens past each.

pub use wasm_tracking::{MAX_HEAP_BYTES as HEAP_BYTES_64, WASM_PAGE};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const GIB: u64 = 1 << 30;

// Modules.
pub const MODULE_BYTES: usize = 100 * MIB;
pub const TEXT_MODULE_BYTES: usize = 16 * MIB;
pub const DATA_BYTES: u64 = 128 * MIB as u64;
/// The IC's own measure, in which a block, a branch or a call counts 50.
pub const IC_FUNCTION_COMPLEXITY: usize = 1_000_000;
pub const FUNCTION_NAME_BYTES: usize = MIB;
/// Only a module from an earlier protocol can have more.
pub const IC_TABLES: usize = 1;
pub const METHODS: usize = 1_000;
pub const METHOD_NAME_BYTES: usize = 20_000;
pub const METADATA_SECTIONS: usize = 16;
pub const METADATA_BYTES: usize = MIB;

// Memory.
pub const STABLE_BYTES: u64 = 500 * GIB;
pub const STABLE_WRITES_PER_QUERY: u64 = GIB;
pub const STABLE_WRITES_PER_MESSAGE: u64 = 2 * GIB;
pub const STABLE_ACCESS_PER_QUERY: u64 = GIB;
pub const STABLE_ACCESS_PER_MESSAGE: u64 = 2 * GIB;
pub const STABLE_ACCESS_PER_INSTALL: u64 = 8 * GIB;
pub const WASM_MEMORY_SETTING: u64 = 1 << 48;
pub const DEFAULT_WASM_MEMORY_LIMIT: u64 = 3 * GIB;
pub const DEFAULT_REPLICA_MEMORY: u64 = 8 * GIB;
/// A canister and those that it has created may hold this many times what they leave free.
pub const SHARE_FACTOR: u64 = 3;
/// However much they hold, their messages may take one in this many of the free bytes.
pub const MESSAGE_DIVISOR: u64 = 16;
/// The versions of all declared tags take at most one in this many bytes of the memory limit.
pub const TAG_MEMORY_DIVISOR: u64 = 8;
/// A query or long message that needs no more than this never waits for memory.
pub const UNBUDGETED_BYTES: u64 = 4 * MIB as u64;

// Mappings, of which Linux gives a process 65,530. An instance takes about five, and a build three.
/// The builds that stay mapped though no instance may run them. The others are kept as bytes.
pub const MAPPED_BUILDS: usize = 256;
/// Each reserves 12 GiB of addresses, and a process has room for about 10,000.
pub const IDLE_INSTANCES: usize = 2_048;
/// An instance keeps each build that it has run.
pub const BUILDS_OF_IDLE_INSTANCES: usize = 4_096;
pub const BUILDS_OF_RESERVED_INSTANCE: usize = 4;
/// Shared heaps take at most one in this many of the process's file descriptors.
pub const HEAP_FILE_DIVISOR: u64 = 4;

// Stacks. The first three decide the state, so a change needs a new protocol.
/// The most that the frames on the call stack may weigh together. The IC has 5 MiB, but needs some
/// of that to enter a canister, and for a last frame that we do not count.
pub const CALL_STACK: i32 = (5 * MIB - KIB) as i32;
/// The same, in the weights of earlier protocols.
pub const EARLIER_CALL_STACK: i32 = 32 * MIB as i32;
/// The most native stack that the counted frames can take.
pub const COUNTED_STACK_BYTES: usize = 768 * MIB;
/// The last frame is not counted. Cranelift allows it 64 MiB of values, beside its arguments.
pub const WASM_STACK_BYTES: usize = COUNTED_STACK_BYTES + 65 * MIB;
/// The most stack that one execution can touch. The System API runs on the rest.
pub const NATIVE_STACK_BYTES: usize = WASM_STACK_BYTES + 7 * MIB;

// Instructions.
pub const QUERY_INSTRUCTIONS: u64 = 5_000_000_000;
pub const UPDATE_INSTRUCTIONS: u64 = 40_000_000_000;
pub const INSTALL_INSTRUCTIONS: u64 = 300_000_000_000;
pub const INSPECT_INSTRUCTIONS: u64 = 200_000_000;
/// The price of each page that an execution writes, which the host has to copy.
pub const PAGE_COST: u64 = 2_000;

// Read sets.
pub const READ_SET_BYTES: usize = 128 * KIB;
pub const SCRATCH_INSTRUCTIONS: u64 = 16_000_000;
/// A module with more gets no scratch build.
pub const SCRATCH_MODULE_INSTRUCTIONS: usize = 4_000_000;

// Messages.
pub const ARGUMENT_BYTES: usize = 2 * MIB;
/// Of a call between canisters, with its method's name.
pub const REQUEST_BYTES: usize = 10 * MIB;
pub const CALL_BYTES_PER_MESSAGE: u64 = GIB;
pub const REPLY_BYTES: usize = 2 * MIB;
pub const QUERY_REPLY_BYTES: usize = 3 * MIB;
pub const TEXT_BYTES: usize = 16 * KIB;
pub const LOG_BYTES_PER_MESSAGE: usize = 256 * KIB;
pub const OPEN_CALLS_PER_PAIR: usize = 500;
/// Once all canisters together have this many, each may still have the reserve.
pub const OPEN_CALLS: usize = 4_096;
pub const RESERVED_CALLS: usize = 16;
pub const CALL_TIMEOUT_SECONDS: u64 = 300;
pub const STOP_TIMEOUT_SECONDS: u64 = 300;
pub const QUERY_DEPTH: u32 = 6;

// Scheduling.
#[derive(Clone, Copy, Default)]
pub struct Work {
    pub messages: u64,
    pub instructions: u64,
}

pub const ROUND: Work = Work { messages: 5_000, instructions: 7_000_000_000 };
pub const SETTLE: Work = Work { messages: 100_000, instructions: 100_000_000_000 };

// Sliced steps. The first five decide the state, so a change needs a new protocol.
pub const SLICE_INSTRUCTIONS: u64 = 10_000_000;
/// Touching new pages takes more time than its instructions show until the execution ends.
pub const SLICE_HEAP_GROWTH: u64 = 16 * MIB as u64;
pub const SLICED_STEP: Work = Work { messages: 500, instructions: 10_000_000 };
pub const BACKLOG_STEP: Work = Work { messages: 5_000, instructions: 50_000_000 };
/// The embedder's calls that may wait for one held canister.
pub const WAITING_CALLS: usize = 64;
/// A heap with this much data gets an instance that queries do not use.
pub const LARGE_HEAP_BYTES: u64 = 16 * MIB as u64;
pub const RESERVED_INSTANCES: usize = 1_024;

// Canisters.
pub const CANISTERS: usize = 100_000;
pub const RECENT_CHANGES: usize = 20;
pub const CONTROLLERS: usize = 10;
pub const ENV_VARS: usize = 20;
pub const ENV_VAR_BYTES: usize = 128;
pub const CERTIFIED_DATA_BYTES: usize = 32;
pub const CHUNKS: usize = 100;
pub const CHUNK_BYTES: usize = MIB;
pub const SNAPSHOTS: usize = 10;
/// The most of a snapshot or of a stored log that one call carries.
pub const PART_BYTES: u64 = 2_000_000;
/// The default size of a stored log, which is also the least apart from zero.
pub const MIN_STORED_LOG_BYTES: u64 = 4 * KIB as u64;
pub const MAX_STORED_LOG_BYTES: u64 = 2 * MIB as u64;
