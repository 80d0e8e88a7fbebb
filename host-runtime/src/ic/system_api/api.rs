//! What every System API call goes through: the check of its context, the record of what it reads,
//! its price, and the bounds of the memory that it names.

use std::ops::Range;

use wasm_tracking::{Instance, Space, Tracker, marks};
use wasmtime::{AsContextMut, Global, Memory, StoreContextMut, Val};

use super::{Execution, ExecutionInput, ExecutionOutput};
use crate::engine::memory::PAGE_BYTES;
use crate::ic::ic0::{Input, MAX_READS, Read, SystemFunction, Trap};
use crate::message::ErrorCode;

/// In instructions. Each byte that a call moves costs one more.
const CALL_COST: u64 = 100;
/// Reaching the fuel costs more than a small call does, so charges are gathered up to this.
const MAX_UNBILLED: u64 = 4096;

pub type Result<T = ()> = std::result::Result<T, Trap>;

/// The data of a store, which is there while an entry point runs.
pub struct Host(pub Option<Running>);

impl AsMut<Tracker> for Host {
    #[inline]
    fn as_mut(&mut self) -> &mut Tracker {
        &mut running(self).tracker
    }
}

pub struct Running {
    handles: Handles,
    pub execution: Execution,
    tracker: Tracker,
    /// Each look at a memory costs about as much as the rest of a small call. So this is the heap's
    /// size at the last look, which it can only have grown from.
    heap_bytes: u64,
    /// Likewise, some pages that calls have marked, each at its index modulo the length.
    marked: [Option<usize>; 8],
}

impl Running {
    pub fn new(instance: &Instance, mut tracker: Tracker, execution: Execution) -> Self {
        instance.attach(&mut tracker);
        let handles = Handles { heap: instance.heap, marks: instance.marks, fuel: instance.fuel };
        Self { handles, execution, tracker, heap_bytes: 0, marked: Default::default() }
    }
}

struct Handles {
    heap: Memory,
    marks: Memory,
    fuel: Global,
}

#[inline]
fn running(host: &mut Host) -> &mut Running {
    host.0.as_mut().expect("canister code runs only within an execution")
}

pub struct Api<'a> {
    store: StoreContextMut<'a, Host>,
    function: &'static SystemFunction,
}

impl<'a> Api<'a> {
    /// Inlined, so that the checks on a row of the table are settled at compile time.
    #[inline(always)]
    pub fn call<T>(
        store: StoreContextMut<'a, Host>,
        function: &'static SystemFunction,
        body: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let mut api = Self { store, function };
        let context = api.input().context;
        if !function.contexts.intersects(context) {
            return Err(api.misuse(format_args!("it cannot be called from {}", context.describe())));
        }
        api.charge(CALL_COST)?;
        if function.name == "msg_arg_data_size" {
            api.output().has_read_argument = true;
        }
        if function.input.is_recorded() {
            api.record();
        }
        body(&mut api)
    }

    fn record(&mut self) {
        let input = self.function.input;
        let Running { execution, tracker, .. } = running(self.store.data_mut());
        execution.output.inputs_read.insert(input);
        match input {
            Input::Time => _ = tracker.read_time(),
            Input::Balance => tracker.read_balance(),
            _ => {}
        }
        if execution.input.is_traced && execution.output.trace.len() < MAX_READS {
            self.trace();
        }
    }

    #[cold]
    fn trace(&mut self) {
        let SystemFunction { name: function, input, .. } = *self.function;
        let (stack, canister) = (Tracker::stack(&mut self.store), self.input().canister.id);
        self.output().trace.push(Read { canister, input, function, stack, pin: None });
    }

    #[inline]
    pub fn execution(&mut self) -> &mut Execution {
        &mut running(self.store.data_mut()).execution
    }

    #[inline]
    pub fn input(&mut self) -> &ExecutionInput {
        &self.execution().input
    }

    #[inline]
    pub fn output(&mut self) -> &mut ExecutionOutput {
        &mut self.execution().output
    }

    #[inline]
    fn handles(&mut self) -> &Handles {
        &running(self.store.data_mut()).handles
    }

    #[cold]
    pub fn misuse(&self, cause: impl std::fmt::Display) -> Trap {
        // The IC runs the functions for stable memory as Wasm code, so they trap as that does.
        let is_stable = self.function.name.starts_with("stable");
        self.fail(if is_stable { ErrorCode::TRAPPED } else { ErrorCode::CONTRACT_VIOLATION }, cause)
    }

    #[cold]
    pub fn fail(&self, error: ErrorCode, cause: impl std::fmt::Display) -> Trap {
        Trap::Misuse { function: self.function.name, cause: cause.to_string(), error }
    }

    #[inline]
    pub fn charge(&mut self, instructions: u64) -> Result {
        let execution = self.execution();
        execution.unbilled += instructions;
        if execution.unbilled > MAX_UNBILLED { self.bill().map(drop) } else { Ok(()) }
    }

    /// Takes all charges from the fuel, and returns the instructions used so far.
    #[inline(never)]
    pub fn bill(&mut self) -> Result<u64> {
        let fuel = self.handles().fuel;
        let unbilled = std::mem::take(&mut self.execution().unbilled);
        let left = fuel.get(&mut self.store).unwrap_i64() - unbilled as i64;
        fuel.set(&mut self.store, Val::I64(left)).expect("the fuel is a mutable i64");
        let limit = self.input().instruction_limit;
        u64::try_from(left).map(|left| limit - left).map_err(|_| Trap::InstructionLimit(limit))
    }

    /// Checks a range of the heap, and charges for it.
    #[inline(always)]
    fn span(&mut self, start: u64, size: u64) -> Result<Range<usize>> {
        let end = start.saturating_add(size);
        if end > running(self.store.data_mut()).heap_bytes {
            self.check_against_heap(start, size)?;
        }
        self.charge(size)?;
        Ok(start as usize..end as usize)
    }

    #[cold]
    fn check_against_heap(&mut self, start: u64, size: u64) -> Result {
        let heap = self.handles().heap;
        let length = heap.data_size(&self.store) as u64;
        running(self.store.data_mut()).heap_bytes = length;
        if start.saturating_add(size) <= length {
            return Ok(());
        }
        let cause = format!("{size} bytes at {start} are outside the memory of {length} bytes");
        Err(self.misuse(cause))
    }

    #[inline(always)]
    fn mark(&mut self, span: Range<usize>) {
        if span.is_empty() {
            return;
        }
        let Running { handles, marked, .. } = running(self.store.data_mut());
        let (page, memory) = (span.start / PAGE_BYTES, handles.marks);
        let was_marked = marked[page % marked.len()].replace(page) == Some(page);
        if !was_marked || span.end > (page + 1) * PAGE_BYTES {
            marks::mark(memory.data_mut(&mut self.store), span);
        }
    }

    #[inline]
    pub fn heap(&mut self, start: u64, size: u64) -> Result<(&[u8], &mut Execution)> {
        let span = self.span(start, size)?;
        if running(self.store.data_mut()).tracker.watches_memory() {
            Tracker::note_read(self.store.as_context_mut(), start, size);
        }
        let heap = self.handles().heap;
        let (bytes, host) = heap.data_and_store_mut(&mut self.store);
        let execution = &mut running(host).execution;
        if execution.input.scratch.as_ref().is_some_and(|it| start + size > it.scratch.end) {
            execution.note_read(Space::Heap, start, size);
        }
        Ok((&bytes[span], execution))
    }

    /// The caller must write every byte, or trap.
    #[inline(always)]
    pub fn heap_mut(&mut self, start: u64, size: u64) -> Result<(&mut [u8], &mut Execution)> {
        let span = self.span(start, size)?;
        self.mark(span.clone());
        if running(self.store.data_mut()).tracker.watches_memory() {
            Tracker::note_write(self.store.as_context_mut(), start, size);
        }
        let heap = self.handles().heap;
        let (bytes, host) = heap.data_and_store_mut(&mut self.store);
        Ok((&mut bytes[span], &mut running(host).execution))
    }

    /// The body of each `*_copy` function.
    #[inline]
    pub fn copy_out(
        &mut self,
        (dst, offset, size): (u64, u64, u64),
        blob: impl FnOnce(&Execution) -> &[u8],
    ) -> Result {
        let function = self.function.name;
        let (into, execution) = self.heap_mut(dst, size)?;
        copy_part(function, blob(execution), offset, into)
    }

    /// [`Api::copy_out`] for a blob that the execution does not hold.
    pub fn copy_bytes(&mut self, (dst, offset, size): (u64, u64, u64), blob: &[u8]) -> Result {
        let function = self.function.name;
        copy_part(function, blob, offset, self.heap_mut(dst, size)?.0)
    }

    pub fn write_u128(&mut self, dst: u64, value: u128) -> Result {
        self.heap_mut(dst, 16)?.0.copy_from_slice(&value.to_le_bytes());
        Ok(())
    }

    /// Refuses `size` bytes of `what` if they are more than `limit`.
    pub fn at_most(&self, limit: usize, what: &str, size: u64) -> Result {
        match size <= limit as u64 {
            true => Ok(()),
            false => {
                Err(self.misuse(format_args!("{what} has {size} bytes, and the limit is {limit}")))
            }
        }
    }

    pub fn text(&mut self, (src, size): (u64, u64), limit: usize, what: &str) -> Result<String> {
        self.at_most(limit, what, size)?;
        let text = str::from_utf8(self.heap(src, size)?.0).map(str::to_owned);
        text.map_err(|_| self.misuse(format_args!("{what} is not UTF-8")))
    }

    pub fn principal(&mut self, src: u64, size: u64) -> Result<candid::Principal> {
        self.at_most(candid::Principal::MAX_LENGTH_IN_BYTES, "the principal", size)?;
        Ok(candid::Principal::from_slice(self.heap(src, size)?.0))
    }
}

fn copy_part(function: &'static str, blob: &[u8], offset: u64, into: &mut [u8]) -> Result {
    let part = blob.get(offset as usize..).and_then(|rest| rest.get(..into.len()));
    let Some(part) = part else {
        let cause =
            format!("{} bytes at {offset} are outside the {} there are", into.len(), blob.len());
        return Err(Trap::Misuse { function, cause, error: ErrorCode::CONTRACT_VIOLATION });
    };
    into.copy_from_slice(part);
    Ok(())
}
