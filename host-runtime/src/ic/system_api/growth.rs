//! Sees a heap grow, before it does.

use wasmtime::{ResourceLimiter, Result};

use super::{Execution, Host};
use crate::ic::ic0::Trap;

/// Allows all growth. The limits on a heap's size are checked elsewhere.
struct Unwatched;

pub fn limiter(host: &mut Host) -> &mut dyn ResourceLimiter {
    match &mut host.0 {
        Some(running) => &mut running.execution,
        // It has no size, so nothing leaks.
        None => Box::leak(Box::new(Unwatched)),
    }
}

impl ResourceLimiter for Unwatched {
    fn memory_growing(&mut self, _: usize, _: usize, _: Option<usize>) -> Result<bool> {
        Ok(true)
    }

    fn table_growing(&mut self, _: usize, _: usize, _: Option<usize>) -> Result<bool> {
        Ok(true)
    }
}

impl ResourceLimiter for Execution {
    fn memory_growing(&mut self, _: usize, wanted: usize, most: Option<usize>) -> Result<bool> {
        let will_fail =
            most.is_some_and(|it| wanted > it) || wanted as u64 > self.input.memory_limit;
        if !will_fail {
            if wanted as u64 > self.input.slice_heap_bytes {
                return Err(Trap::InstructionLimit(self.input.instruction_limit).into());
            }
            self.heap_bytes = wanted as u64;
            self.wait_for_memory(0);
        }
        Ok(true)
    }

    fn table_growing(&mut self, _: usize, _: usize, _: Option<usize>) -> Result<bool> {
        Ok(true)
    }
}
