//! Why an execution was undone. Every trap is deterministic; what is not is a host fault.

use candid::Principal;

use crate::message::Reject;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Trap {
    /// The canister's own message.
    #[error("{0}")]
    Explicit(String),
    #[error("{0}")]
    Wasm(wasmtime::Trap),
    #[error("ic0.{function}: {cause}")]
    Misuse { function: &'static str, cause: String },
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
}

impl Trap {
    pub fn reject(&self, canister: Principal) -> Reject {
        Reject::canister_error(format!("Canister {canister} trapped: {self}"))
    }
}
