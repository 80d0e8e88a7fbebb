//! The limits on a module. They bound the time and the memory that compiling it takes.

/// The bytes of one page of a Wasm memory.
pub const WASM_PAGE: u64 = 1 << 16;
/// The most that a 64-bit memory may grow to.
pub const MAX_HEAP_BYTES: u64 = 6 << 30;
/// The most exports that a module may have.
pub const MAX_EXPORTS: usize = 50_000;
/// The most globals that a module may have.
pub const MAX_GLOBALS: usize = 1_000;

pub const HEAP_BYTES_32: u64 = 4 << 30;
pub const CODE_BYTES: usize = 12 << 20;
pub const FUNCTIONS: usize = 50_000;
pub const FUNCTION_INSTRUCTIONS: usize = 1_000_000;
pub const FUNCTION_LOCALS: usize = 40_000;
pub const OPERANDS: usize = 10_000;
/// Of a function or a block. Passing them on is not metered.
pub const RESULTS: usize = 16;
/// Variables times branches, which the compiler's time and memory grow with.
pub const FUNCTION_COMPLEXITY: usize = 50_000_000;
pub const MODULE_COMPLEXITY: usize = 500_000_000;
/// Each type counts one, and one for each parameter and result.
pub const TYPE_PARTS: usize = 100_000;
pub const TABLES: usize = 8;
pub const TABLE_ELEMENTS: u64 = 1_000_000;
