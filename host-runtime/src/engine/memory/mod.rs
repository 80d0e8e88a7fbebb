//! Canister memory: snapshots that share pages, and the mappings that instances run on.

mod budget;
mod pages;
mod stable;
#[allow(unsafe_code)]
pub mod sys;

pub use budget::{MemoryBudget, Share};
pub use pages::{PAGE_BYTES, PageIndex, Pages};
pub use stable::StableMemory;
