//! Scratch executions, which find the bytes that a result rests on.
//!
//! Every call changes the state of a module's allocator, and every call reads it. So a scratch execution
//! has its stack and its heap in a part of the memory that is not in use: the far end of the module's stack.

mod allocator;
mod footprint;

use std::ops::Range;

use wasmparser::ValType;

pub(crate) use self::allocator::Allocator;
pub use self::footprint::{Footprint, Space, Span};
use crate::limits::WASM_PAGE;
use crate::module::Module;

const MIN_STACK_BYTES: u64 = 4 * WASM_PAGE;
const MAX_SCRATCH_BYTES: u64 = 2 << 20;
/// The scratch stack gets one in this many bytes of the scratch memory.
const STACK_DIVISOR: u64 = 6;

/// Why a module can have no scratch execution, or why one has found nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Obstacle {
    #[error("its module has no stack of 256 KiB or more at the start of the memory")]
    NoStack,
    #[error("its module's allocator is neither Rust's default nor Motoko's")]
    UnknownAllocator,
    #[error("it allocates more than the scratch memory holds")]
    ScratchFull,
    #[error("it reads too much of the state")]
    TooManyReads,
}

/// Where a module's scratch executions keep their data, and how they allocate.
///
/// It is found by the shape of the code, and may be wrong. A scratch execution then goes otherwise than
/// a plain one, so compare the two. But it always goes the same way on two states that agree in
/// its [`Footprint`], and in the memory below [`end`](Self::end).
#[derive(Clone)]
pub struct Scratch {
    /// The scratch memory is all below this address.
    pub end: u64,
    /// Where Rust's libraries may have statics. It is empty for another language.
    pub statics: Range<u64>,
    pub(crate) stack_pointer: u32,
    pub(crate) allocator: Allocator,
}

impl Scratch {
    /// Recognises Rust's default allocator and those of Motoko, with or without names.
    pub fn find(module: &Module) -> Result<Self, Obstacle> {
        let data = module.data().map(|(address, _)| address).min();
        let stack_sizes = MIN_STACK_BYTES..=data.unwrap_or(module.heap.initial_bytes);
        let pointer = if module.heap.is_64_bit { ValType::I64 } else { ValType::I32 };
        let stack = module.mutable_globals.iter().find_map(|index| {
            let (ty, top) = module.globals[*index as usize];
            (ty == pointer && stack_sizes.contains(&(top as u64))).then_some((*index, top as u64))
        });
        let (stack_pointer, top) = stack.ok_or(Obstacle::NoStack)?;
        let statics = top..module.heap.initial_bytes;
        let allocator = Allocator::find(module, &statics).ok_or(Obstacle::UnknownAllocator)?;
        Ok(Self {
            end: (top / WASM_PAGE * 3 / 4 * WASM_PAGE).min(MAX_SCRATCH_BYTES),
            statics: if matches!(allocator, Allocator::Dlmalloc { .. }) { statics } else { 0..0 },
            stack_pointer,
            allocator,
        })
    }

    /// Where the allocator has its state. Give those bytes their initial values before a scratch execution,
    /// since that does not replace all of the allocator.
    pub fn allocator_state(&self) -> Range<u64> {
        match &self.allocator {
            Allocator::Dlmalloc { state, .. } => state.clone(),
            _ => 0..0,
        }
    }

    /// The stack grows down from here, and the heap up.
    pub(crate) fn middle(&self) -> u64 {
        (self.end / STACK_DIVISOR).next_multiple_of(16)
    }
}
