//! Why an execution was undone. Every trap is deterministic; what is not is a host fault.

use candid::Principal;

use crate::message::{ErrorCode, Reject};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Trap {
    /// The canister's own message.
    #[error("{0}")]
    Explicit(String),
    #[error("{0}")]
    Wasm(wasmtime::Trap),
    #[error("ic0.{function}: {cause}")]
    Misuse { function: &'static str, cause: String, error: ErrorCode },
    #[error("table entry {0} is not a callback")]
    NoCallback(u64),
    #[error("it exceeded the limit of {0} instructions")]
    InstructionLimit(u64),
    #[error("stack overflow")]
    StackOverflow,
    #[error("its Wasm memory of {size} bytes is above its wasm_memory_limit of {limit}")]
    WasmMemoryLimit { size: u64, limit: u64 },
    #[error("out of memory: the canisters may hold {0} bytes in all")]
    ReplicaMemoryLimit(u64),
    #[error("out of memory: one canister may hold {0} bytes")]
    CanisterMemoryLimit(u64),
    #[error(
        "out of memory: with the canisters that it shares an origin with, it would hold more than its \
         share of the limit of {0} bytes"
    )]
    MemoryShare(u64),
    #[error("out of memory: {bytes} bytes of its heap are untouched, and it may take {limit}")]
    UntouchedHeap { bytes: u64, limit: u64 },
}

impl Trap {
    /// A one-way call names the callback -1 on purpose, so that trap is no news.
    pub fn is_worth_logging(&self) -> bool {
        !matches!(self, Self::NoCallback(0xffff_ffff | u64::MAX))
    }

    pub fn reject(&self, canister: Principal) -> Reject {
        let error = match self {
            Self::Explicit(_) => ErrorCode::CALLED_TRAP,
            Self::Wasm(_) | Self::StackOverflow => ErrorCode::TRAPPED,
            Self::Misuse { error, .. } => *error,
            Self::NoCallback(_) => ErrorCode::FUNCTION_NOT_FOUND,
            Self::InstructionLimit(_) => ErrorCode::INSTRUCTION_LIMIT,
            Self::WasmMemoryLimit { .. } => ErrorCode::WASM_MEMORY_LIMIT,
            Self::ReplicaMemoryLimit(_)
            | Self::CanisterMemoryLimit(_)
            | Self::MemoryShare(_)
            | Self::UntouchedHeap { .. } => ErrorCode::OUT_OF_MEMORY,
        };
        Reject::new(error, format!("Canister {canister} trapped: {self}"))
    }
}
