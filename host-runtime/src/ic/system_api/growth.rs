//! Sees a heap grow, before it does.

use wasmtime::{ResourceLimiter, Result};

use super::{Host, Running};
use crate::ic::ic0::Trap;

pub fn limiter(host: &mut Host) -> &mut dyn ResourceLimiter {
    host
}

/// It refuses no growth. The limits on a heap's size are checked elsewhere.
impl ResourceLimiter for Host {
    fn memory_growing(&mut self, _: usize, wanted: usize, most: Option<usize>) -> Result<bool> {
        let Some(Running { execution, .. }) = &mut self.0 else { return Ok(true) };
        let will_fail =
            most.is_some_and(|it| wanted > it) || wanted as u64 > execution.input.memory_limit;
        if !will_fail {
            if wanted as u64 > execution.input.slice_heap_bytes {
                return Err(Trap::InstructionLimit(execution.input.instruction_limit).into());
            }
            execution.heap_bytes = wanted as u64;
            execution.wait_for_memory(0);
        }
        Ok(true)
    }

    fn table_growing(&mut self, _: usize, _: usize, _: Option<usize>) -> Result<bool> {
        Ok(true)
    }
}
