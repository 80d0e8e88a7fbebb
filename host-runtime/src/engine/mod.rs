//! Runs Wasm on snapshots of its memory, at a cost that grows with what it touches.

pub mod memory;
pub mod weights;
pub mod compiler;
pub mod shared_heap;
pub mod heap;
pub mod stack;
