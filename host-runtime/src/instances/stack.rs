//! A native stack for canister code, so that the embedder's threads may have any size of their own.

use std::cell::Cell;

use corosensei::stack::DefaultStack;

use crate::limits;
use crate::message::Error;

const HOST_BYTES: usize = 8 * limits::MIB;

thread_local! {
    static STACK: Cell<Option<DefaultStack>> = const { Cell::new(None) };
}

pub fn on_large_stack<T>(run: impl FnOnce() -> T) -> Result<T, Error> {
    let mut stack = match STACK.take() {
        Some(stack) => stack,
        None => {
            DefaultStack::new(limits::NATIVE_STACK_BYTES + HOST_BYTES).map_err(Error::host_fault)?
        }
    };
    let result = corosensei::on_stack(&mut stack, run);
    STACK.set(Some(stack));
    Ok(result)
}
