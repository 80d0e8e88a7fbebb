//! A native stack for canister code, so that the embedder's threads may have any size of their own.

use std::cell::Cell;

use corosensei::stack::DefaultStack;

use crate::error::Error;
use crate::limits;

/// A frame's weight counts two for each value, which takes at most 16 bytes. The rest is for a last
/// frame that is not counted. Only what a thread has used is backed by memory.
pub const WASM_BYTES: usize = 10 * limits::CALL_STACK as usize;
const HOST_BYTES: usize = 8 * limits::MIB;

thread_local! {
    static STACK: Cell<Option<DefaultStack>> = const { Cell::new(None) };
}

pub fn on_large_stack<T>(run: impl FnOnce() -> T) -> Result<T, Error> {
    let mut stack = match STACK.take() {
        Some(stack) => stack,
        None => DefaultStack::new(WASM_BYTES + HOST_BYTES).map_err(Error::host_fault)?,
    };
    let result = corosensei::on_stack(&mut stack, run);
    STACK.set(Some(stack));
    Ok(result)
}
