//! The host's side of the [probes](Probe).

use std::ops::Range;

use wasmtime::{AsContextMut, Caller, Linker, StoreContextMut, Val};

use super::api::{Host, Running, running, stack};
use super::execution::{Execution, ExecutionOutput};
use crate::following::{Handle, Operand, Ranges, Shadow};
use crate::ic0::{Input, MAX_READS, Pin};
use crate::instrument::{Operation, PROBE_MODULE, Probe};

type Store<'a> = StoreContextMut<'a, Host>;

const VALUE_BYTES: u64 = 16;

// The causes of a pin that are no instruction.
const UNCLAIMED: &str = "a call that is not followed";
const KEPT_MEMORY: &str = "memory that is kept for a callback";
const TOO_LARGE: &str = "a function that is too large to follow";
const TOO_MUCH_WORK: &str = "the limit on the probes' work";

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

fn give(mut store: Store<'_>, handle: Handle) {
    offer(&mut running(store.data_mut()).execution, handle);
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

fn give_up(mut store: Store<'_>) {
    let ranges = &mut running(store.data_mut()).execution.output.ranges;
    let span = ranges.span_after_pins();
    ranges.give_up();
    note_loss(store, span, TOO_LARGE);
}

/// For bytes of the heap that a System API call reads.
pub fn pin_bytes(store: Store<'_>, start: u64, length: u64) {
    report(store, |ranges, shadow| shadow.pin(span(start, length), ranges));
}

/// Pins what outlives the execution, and leaves the instance's filter empty for the next.
pub fn finish_following(mut store: Store<'_>, has_trapped: bool) {
    let Running { execution, shadow, .. } = running(store.data_mut());
    offer(execution, 0);
    if !shadow.is_empty() && !has_trapped && execution.keeps_memory() {
        let output = &mut execution.output;
        let span = output.ranges.span_after_pins();
        shadow.pin(0..u64::MAX, &mut output.ranges);
        if execution.input.is_traced && output.ranges.span_after_pins() < span {
            output.pin = Some(Pin { cause: KEPT_MEMORY.to_owned(), stack: Vec::new() });
        }
    }
    clear_shadow(&mut store);
}

/// Offers a handle to the caller. If nobody has claimed the one before, the last read is to blame.
pub fn offer(execution: &mut Execution, handle: Handle) {
    let ExecutionOutput { ranges, trace, pin, .. } = &mut execution.output;
    let span = ranges.span_after_pins();
    ranges.give(handle);
    if execution.input.is_traced && ranges.span_after_pins() < span {
        let read = trace.iter().rfind(|read| read.input == Input::Time);
        let stack = read.filter(|_| trace.len() < MAX_READS).map(|read| read.stack.clone());
        *pin = Some(Pin { cause: UNCLAIMED.to_owned(), stack: stack.unwrap_or_default() });
    }
}

/// A range that would wrap is out of bounds, so the instruction is about to trap.
fn span(start: u64, length: u64) -> Range<u64> {
    start..start.saturating_add(length)
}

#[inline]
fn report<T>(mut store: Store<'_>, body: impl FnOnce(&mut Ranges, &mut Shadow) -> T) -> T {
    let Running { execution, shadow, .. } = running(store.data_mut());
    let span = execution.output.ranges.span_after_pins();
    let result = body(&mut execution.output.ranges, shadow);
    note_loss(store, span, TOO_MUCH_WORK);
    result
}

fn report_write(mut store: Store<'_>, body: impl FnOnce(&mut Ranges, &mut Shadow, &mut [u8])) {
    let memory = running(store.data_mut()).handles.marks;
    let (marks, host) = memory.data_and_store_mut(&mut store);
    let Running { execution, shadow, .. } = running(host);
    let span = execution.output.ranges.span_after_pins();
    body(&mut execution.output.ranges, shadow, marks);
    note_loss(store, span, TOO_MUCH_WORK);
}

/// Notes where pins have narrowed the range of times from `span`, and mutes probes that have given
/// up. `limit` is what would have made them.
#[inline]
fn note_loss(mut store: Store<'_>, span: u64, limit: &str) {
    let Running { execution, handles, .. } = running(store.data_mut());
    let (ranges, muted) = (&execution.output.ranges, handles.muted);
    let has_given_up = ranges.has_given_up();
    if execution.input.is_traced && ranges.span_after_pins() < span {
        note_pin(&mut store, has_given_up.then_some(limit));
    }
    if has_given_up {
        muted.set(&mut store, Val::I32(-1)).expect("the register is a mutable i32");
        clear_shadow(&mut store);
    }
}

/// With no `cause`, the running instruction is the cause.
#[cold]
fn note_pin(store: &mut Store<'_>, cause: Option<&str>) {
    let stack = stack(store);
    let execution = &mut running(store.data_mut()).execution;
    let code = execution.input.canister.code.as_ref();
    let name = || code?.program.module.instruction_name(stack.first()?.module_offset);
    let cause = cause.map(str::to_owned).or_else(name).unwrap_or_else(|| UNCLAIMED.to_owned());
    execution.output.pin = Some(Pin { cause, stack });
}

fn clear_shadow(store: &mut Store<'_>) {
    let Running { shadow, handles, .. } = running(store.data_mut());
    if !shadow.is_empty() {
        let memory = handles.marks;
        let (marks, host) = memory.data_and_store_mut(store);
        running(host).shadow.clear(marks);
    }
}
