//! The host's side of the [probes](Probe).

use wasmtime::{Caller, Linker, Val};

use super::api::running;
use super::ranges::{Handle, Operand};
use super::{Host, Ranges};
use crate::instrument::{Operation, PROBE_MODULE, Probe};

fn with_ranges<T>(mut caller: Caller<'_, Host>, report: impl FnOnce(&mut Ranges) -> T) -> T {
    let running = running(caller.data_mut());
    let result = report(&mut running.execution.output.ranges);
    if running.execution.output.ranges.has_given_up() {
        let muted = running.handles.muted;
        muted.set(&mut caller, Val::I32(1)).expect("the register is a mutable i32");
    }
    result
}

pub fn link(linker: &mut Linker<Host>) -> wasmtime::Result<()> {
    linker.func_wrap(PROBE_MODULE, Probe::Take.name(), |caller: Caller<'_, Host>| {
        with_ranges(caller, Ranges::take)
    })?;
    linker.func_wrap(
        PROBE_MODULE,
        Probe::Give.name(),
        |caller: Caller<'_, Host>, handle: Handle| {
            with_ranges(caller, |ranges| ranges.give(handle));
        },
    )?;
    linker.func_wrap(
        PROBE_MODULE,
        Probe::Pin.name(),
        |caller: Caller<'_, Host>, handle: Handle| {
            with_ranges(caller, |ranges| ranges.pin(handle));
        },
    )?;
    linker.func_wrap(PROBE_MODULE, Probe::Operate.name(), operate)?;
    Ok(())
}

fn operate(
    caller: Caller<'_, Host>,
    operation: u32,
    left: u64,
    left_handle: Handle,
    right: u64,
    right_handle: Handle,
) -> Handle {
    let operation = Operation::from_number(operation).expect("only our own code calls the probes");
    let left = Operand { value: left, handle: left_handle };
    let right = Operand { value: right, handle: right_handle };
    with_ranges(caller, |ranges| ranges.operate(operation, left, right))
}
