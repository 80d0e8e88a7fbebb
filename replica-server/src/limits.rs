//! The server's limits. Those on a request's envelope are in `auth`. `docs/operator/limits.md` says what
//! happens past each.

use std::time::Duration;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

// Clients.
pub const DEFAULT_CONNECTIONS: usize = 4_096;
pub const DEFAULT_WATCHERS: usize = 1_024;
pub const DEFAULT_CLIENT_DEADLINE: Duration = Duration::from_secs(10);
/// For a body in either direction, measured over the client's deadline.
pub const MIN_BYTES_PER_SECOND: usize = 8 * KIB;
pub const HEAD_BYTES: usize = 64 * KIB;
/// The largest argument, and room for its envelope.
pub const BODY_BYTES: usize = 2 * MIB + 512 * KIB;
/// A larger body, in either direction, counts against that direction's budget.
pub const SMALL_BODY_BYTES: usize = 32 * KIB;
pub const BODY_BUDGET_BYTES: usize = 256 * MIB;

// Queues. One canister may fill a quarter of each.
pub const DEFAULT_QUEUE: usize = 1_024;
pub const QUEUE_WAIT: Duration = Duration::from_secs(10);
/// For a call to be durable, and then for its response.
pub const CALL_WAIT: Duration = Duration::from_secs(10);
pub const HEIGHT_WAIT: Duration = Duration::from_secs(5);

// The gateway.
/// A page is held in memory, so that all of it can be verified.
pub const PAGE_BYTES: usize = 64 * MIB;
/// Queries for one page, as at the IC's own gateways.
pub const PAGE_CALLS: usize = 1_000;
pub const PAGE_HEADERS: usize = 256;
/// The bodies that are put together at once, to verify them.
pub const VERIFYING_BYTES: usize = 2 * PAGE_BYTES;
/// The headers of the pages that are remembered as verified.
pub const VERIFIED_PAGES_BYTES: usize = 64 * MIB;
/// As at the IC's own gateways.
pub const MAX_CERTIFICATE_AGE: Duration = Duration::from_secs(300);

// Blocks.
/// It decides the state, so a change needs a new version of the block format.
pub const REMEMBERED_REPLY_BYTES: u64 = 64 * MIB as u64;
pub const REMEMBERED_CALLS: usize = 1_000_000;
pub const BLOCK_CALLS: usize = 256;
pub const BLOCK_CALLS_PER_CANISTER: usize = 16;
/// A canister gets fewer updates into a block if so many would take longer than this.
pub const BLOCK_TIME_PER_CANISTER: Duration = Duration::from_millis(20);
pub const LONG_MESSAGES_AT_ONCE: usize = 32;
/// Further ahead of the clock, the time of blocks makes calls expire before they run.
pub const MAX_TIME_AHEAD: Duration = Duration::from_secs(60);
pub const BLOCK_BYTES: usize = 512 * KIB;
pub const DEFAULT_TICK: Duration = Duration::from_secs(1);
/// Clients refuse a certificate whose time is minutes old.
pub const MAX_TICK: Duration = Duration::from_secs(60);
pub const DEFAULT_MAX_LAG: Duration = Duration::from_secs(10);

// Checkpoints: one is due after any of these.
pub const DEFAULT_CHECKPOINT_BLOCKS: u64 = 10_000;
pub const CHECKPOINT_BYTES: usize = 64 * MIB;
pub const CHECKPOINT_WORK: Duration = Duration::from_secs(30);
/// Long messages run beside the blocks, but a restart would have to wait for them.
pub const CHECKPOINT_LONG_WORK: Duration = Duration::from_secs(2);
pub const CACHE_SAVE_INTERVAL: Duration = Duration::from_secs(300);

/// For open requests, and again for the block that is executing.
pub const SHUTDOWN_WAIT: Duration = Duration::from_secs(15);
/// For a call that has no response yet, once the server is stopping.
pub const SHUTDOWN_CALL_WAIT: Duration = Duration::from_millis(500);
pub const CANISTER_LOG_LINES_PER_SECOND: u32 = 200;

/// The stack of each thread, as large as a main thread's. Compiling and parsing Candid both recurse.
pub const STACK_BYTES: usize = 8 << 20;

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
