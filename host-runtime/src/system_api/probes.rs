//! The host's side of the [probes](Probe).

use std::ops::Range;

use wasmtime::{AsContextMut, Caller, Linker, StoreContextMut, Val};

use super::api::{Host, Running, running, stack};
use crate::following::{Handle, Operand, Ranges, Shadow};
use crate::ic0::Pin;
use crate::instrument::{Operation, PROBE_MODULE, Probe};

type Store<'a> = StoreContextMut<'a, Host>;

const VALUE_BYTES: u64 = 16;

pub fn link(linker: &mut Linker<Host>) -> wasmtime::Result<()> {
    macro_rules! define {
        ($($probe:ident => $body:ident($($param:ident: $type:ty),*);)*) => {$(
            linker.func_wrap(PROBE_MODULE, Probe::$probe.name(), |mut caller: Caller<'_, Host>, $($param: $type),*| {
                $body(caller.as_context_mut(), $($param),*)
            })?;
        )*};
    }
    define! {
        Take => take();
        Give => give(handle: Handle);
        Pin => pin(handle: Handle);
        Operate => operate(operation: u32, left: u64, left_handle: Handle, right: u64, right_handle: Handle);
        Load => load(start: u64, length: u64);
        Store => store(start: u64, length: u64, handle: Handle);
        Copy => copy(start: u64, source: u64, length: u64);
        GiveUp => give_up();
    }
    Ok(())
}

fn take(store: Store<'_>) -> Handle {
    report(store, |ranges, _| ranges.take())
}

fn give(store: Store<'_>, handle: Handle) {
    report(store, |ranges, _| ranges.give(handle));
}

fn pin(store: Store<'_>, handle: Handle) {
    report(store, |ranges, shadow| {
        let handle = shadow.resolve(handle, VALUE_BYTES, ranges);
        ranges.pin(handle);
    });
}

fn operate(
    store: Store<'_>,
    operation: u32,
    left: u64,
    left_handle: Handle,
    right: u64,
    right_handle: Handle,
) -> Handle {
    let operation = Operation::from_number(operation).expect("only our own code calls the probes");
    let used_bytes = if operation == Operation::LowHalf { 4 } else { VALUE_BYTES };
    report(store, |ranges, shadow| {
        let [left, right] = [(left, left_handle), (right, right_handle)].map(|(value, handle)| {
            Operand { value, handle: shadow.resolve(handle, used_bytes, ranges) }
        });
        ranges.operate(operation, left, right)
    })
}

fn load(store: Store<'_>, start: u64, length: u64) -> Handle {
    report(store, |ranges, shadow| shadow.load(span(start, length), ranges))
}

pub fn store(store: Store<'_>, start: u64, length: u64, handle: Handle) {
    report_write(store, |ranges, shadow, marks| {
        shadow.store(span(start, length), handle, marks, ranges)
    });
}

fn copy(store: Store<'_>, start: u64, source: u64, length: u64) {
    report_write(store, |ranges, shadow, marks| {
        shadow.copy(span(start, length), span(source, length), marks, ranges);
    });
}

fn give_up(store: Store<'_>) {
    report(store, |ranges, _| ranges.give_up());
}

/// For bytes of the heap that a System API call reads.
pub fn pin_bytes(store: Store<'_>, start: u64, length: u64) {
    report(store, |ranges, shadow| shadow.pin(span(start, length), ranges));
}

/// Pins what outlives the execution, and leaves the instance ready for the next.
pub fn finish_following(mut store: Store<'_>, has_trapped: bool) {
    let Running { execution, shadow, handles, .. } = running(store.data_mut());
    let (ranges, handles) = (&mut execution.output.ranges, *handles);
    let pins = ranges.time_pins();
    ranges.give(0);
    let mut cause = "a call that is not followed";
    if !shadow.is_empty() && !has_trapped && execution.keeps_memory() {
        shadow.pin(0..u64::MAX, &mut execution.output.ranges);
        cause = "memory that is kept for a callback";
    }
    if execution.input.is_traced && execution.output.ranges.time_pins() > pins {
        execution.output.pin = Some(Pin { cause: cause.to_owned(), stack: Vec::new() });
    }
    if execution.output.ranges.has_given_up() {
        handles.muted.set(&mut store, Val::I32(0)).expect("the register is a mutable i32");
    }
    clear_shadow(&mut store);
}

/// A range that would wrap is out of bounds, so the instruction is about to trap.
fn span(start: u64, length: u64) -> Range<u64> {
    start..start.saturating_add(length)
}

#[inline]
fn report<T>(mut store: Store<'_>, body: impl FnOnce(&mut Ranges, &mut Shadow) -> T) -> T {
    let Running { execution, shadow, .. } = running(store.data_mut());
    let ranges = &mut execution.output.ranges;
    let pins = ranges.time_pins();
    let result = body(ranges, shadow);
    if ranges.has_given_up() || ranges.time_pins() > pins {
        after_loss(store);
    }
    result
}

fn report_write(mut store: Store<'_>, body: impl FnOnce(&mut Ranges, &mut Shadow, &mut [u8])) {
    let memory = running(store.data_mut()).handles.marks;
    let (marks, host) = memory.data_and_store_mut(&mut store);
    let Running { execution, shadow, .. } = running(host);
    let ranges = &mut execution.output.ranges;
    let pins = ranges.time_pins();
    body(ranges, shadow, marks);
    if ranges.has_given_up() || ranges.time_pins() > pins {
        after_loss(store);
    }
}

/// Notes where the range of times has narrowed by a pin, and mutes probes that have given up.
#[cold]
fn after_loss(mut store: Store<'_>) {
    let Running { execution, handles, .. } = running(store.data_mut());
    let (is_traced, muted) = (execution.input.is_traced, handles.muted);
    let has_given_up = execution.output.ranges.has_given_up();
    if has_given_up {
        if muted.get(&mut store).unwrap_i32() != 0 {
            return;
        }
        muted.set(&mut store, Val::I32(-1)).expect("the register is a mutable i32");
        clear_shadow(&mut store);
    }
    if is_traced {
        let stack = stack(&mut store);
        let execution = &mut running(store.data_mut()).execution;
        let code = execution.input.canister.code.as_ref().filter(|_| !has_given_up);
        let name = || code?.program.module.instruction_name(stack.first()?.module_offset);
        let cause = name().unwrap_or_else(|| "a limit of the probes".to_owned());
        execution.output.pin = Some(Pin { cause, stack });
    }
}

fn clear_shadow(store: &mut Store<'_>) {
    let Running { shadow, handles, .. } = running(store.data_mut());
    if !shadow.is_empty() {
        let memory = handles.marks;
        let (marks, host) = memory.data_and_store_mut(store);
        running(host).shadow.clear(marks);
    }
}
