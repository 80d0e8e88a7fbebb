//! A native stack for canister code, so that the embedder's threads may have any size of their own.

use std::cell::Cell;

use corosensei::stack::DefaultStack;

use crate::limits::NATIVE_STACK_BYTES;

thread_local! {
    /// Only the part that has been used is backed by memory.
    static STACK: Cell<Option<DefaultStack>> = const { Cell::new(None) };
}

pub fn on_large_stack<T>(run: impl FnOnce() -> T) -> std::io::Result<T> {
    let mut stack = match STACK.take() {
        Some(stack) => stack,
        None => DefaultStack::new(NATIVE_STACK_BYTES)?,
    };
    let result = corosensei::on_stack(&mut stack, run);
    STACK.set(Some(stack));
    Ok(result)
}

/// Gives the memory of this thread's stack back to the system.
pub fn release_stack() {
    STACK.take();
}
