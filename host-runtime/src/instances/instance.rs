//! One wasmtime instance, which can be brought to any snapshot of its program.

use std::sync::Arc;

use wasmtime::{Global, Ref, Store, Table, TypedFunc, Val, format_err};

use super::heap::{Heap, Urgency};
use super::shared_heap::SharedHeap;
use super::stack::{on_large_stack, release_stack};
use crate::ic0::Trap;
use crate::instrument::{Register, names};
use crate::limits::{CALL_STACK, PAGE_COST};
use crate::memory::PAGE_BYTES;
use crate::memory::sys::{self, Mapping};
use crate::message::Error;
use crate::module::Export;
use crate::program::Program;
use crate::state::{Closure, Image};
use crate::system_api::{Execution, ExecutionOutput, Handles, Host, Running, limiter, linker};

/// In instructions, beside the price of copying its heap.
const NEW_INSTANCE_COST: u64 = 10_000_000;

#[derive(Clone, Copy)]
pub enum EntryPoint {
    Export(Export),
    Callback(Closure),
}

#[derive(Clone)]
pub struct Finished {
    pub output: ExecutionOutput,
    /// The new snapshot, if the execution [keeps its memory](Execution::keeps_memory).
    pub result: Result<Option<Image>, Trap>,
    /// How many heap pages that snapshot does not share with the old one.
    pub new_pages: u64,
}

pub struct Instance {
    program: Arc<Program>,
    store: Store<Host>,
    instance: wasmtime::Instance,
    handles: Handles,
    heap: Heap,
    table: Option<Table>,
    stack: Global,
    deep: Global,
    spoiled: Global,
    /// The canister's mutable globals, with their initial values.
    globals: Vec<(Global, Val)>,
    /// By [`Export`], from their first use on.
    functions: Vec<Option<TypedFunc<(), ()>>>,
    is_reusable: bool,
}

impl Instance {
    pub fn new(program: &Arc<Program>, base: Arc<SharedHeap>) -> Result<Self, Error> {
        let mut store = Store::new(program.compiled.engine(), None);
        let linker = linker(store.engine(), program.module.outline().heap.is_64_bit);
        let (instance, mappings) =
            sys::with_mappings(|| linker.instantiate(&mut store, &program.compiled));
        let instance = instance.map_err(|error| match error.downcast_ref::<wasmtime::Trap>() {
            Some(_) => Error::invalid_module("an element segment lies outside its table"),
            None => Error::host_fault(error),
        })?;
        store.limiter(limiter);
        Self::find_exports(program, store, instance, mappings, base)
            .ok_or_else(|| Error::host_fault("an instrumented module lacks an export"))
    }

    fn find_exports(
        program: &Arc<Program>,
        mut store: Store<Host>,
        instance: wasmtime::Instance,
        mappings: Vec<Arc<Mapping>>,
        base: Arc<SharedHeap>,
    ) -> Option<Self> {
        let outline = program.module.outline();
        let heap = instance.get_memory(&mut store, names::HEAP)?;
        let marks = instance.get_memory(&mut store, names::MARKS)?;
        let mut global = |index| {
            let global = instance.get_global(&mut store, &names::global(index))?;
            Some((global, global.get(&mut store)))
        };
        let globals =
            outline.mutable_globals.iter().map(|index| global(*index)).collect::<Option<_>>()?;
        let mut register = |register: Register| Some(global(register.index(outline))?.0);
        Some(Self {
            handles: Handles {
                heap,
                marks,
                fuel: register(Register::Fuel)?,
                muted: register(Register::Muted)?,
            },
            stack: register(Register::Stack)?,
            deep: register(Register::Deep)?,
            spoiled: register(Register::Spoiled)?,
            table: instance.get_table(&mut store, names::TABLE),
            program: Arc::clone(program),
            store,
            instance,
            heap: Heap::new(heap, marks, mappings.into_iter().next()?, base),
            globals,
            functions: vec![None; outline.exports.functions.len()],
            is_reusable: true,
        })
    }

    pub fn runs(&self, program: &Arc<Program>) -> bool {
        Arc::ptr_eq(&self.program, program)
    }

    pub fn is_reusable(&self) -> bool {
        self.is_reusable
    }

    pub fn resident_bytes(&self) -> u64 {
        self.heap.resident_bytes()
    }

    pub fn shared_heap(&self) -> Arc<SharedHeap> {
        Arc::clone(&self.heap.base)
    }

    pub fn has_drifted(&self) -> bool {
        self.heap.has_drifted
    }

    /// Brings the heap to a snapshot ahead of an execution. After an error, drop the instance.
    pub fn load(&mut self, image: &Image) -> Result<(), Error> {
        self.heap.restore(&mut self.store, image, 0, Urgency::Low).map_err(Error::host_fault)
    }

    /// After an error, drop the instance.
    pub fn run(
        &mut self,
        entry: EntryPoint,
        execution: Execution,
        urgency: Urgency,
    ) -> Result<Finished, Error> {
        let limit = execution.input.instruction_limit;
        self.restore(&execution, urgency).map_err(Error::host_fault)?;
        *self.store.data_mut() = Some(Running::new(self.handles, execution));
        let outcome = on_large_stack(|| self.call(entry))?;
        let has_overflowed = self.leave_stack()?;
        let Running { mut execution, .. } = self.store.data_mut().take().expect("it was put there");
        if self.heap.was_refused_growth() {
            return Err(Error::host_fault("the system refused to grow a canister's memory"));
        }

        let result = match outcome {
            Err(error) => Err(explain(error, has_overflowed)?),
            Ok(()) => Ok(()),
        };
        execution.unbilled += self.cost_of_cleaning_up(&execution, result.is_err());
        let fuel = self.handles.fuel.get(&mut self.store).unwrap_i64() - execution.unbilled as i64;
        execution.output.instructions = limit - u64::try_from(fuel).unwrap_or(0);
        execution.discard_draft();
        // However far it got before it noticed, an execution past its limit ends the same way.
        let result = if fuel < 0 { Err(Trap::InstructionLimit(limit)) } else { result };

        let mut new_pages = 0;
        let result = result
            .map(|()| execution.keeps_memory().then(|| self.commit(&execution, &mut new_pages)));
        if !matches!(result, Ok(Some(_))) {
            self.heap.roll_back(&mut self.store);
        }
        self.heap.release_spare_pages(&mut self.store, urgency).map_err(Error::host_fault)?;
        if execution.output.ranges.has_given_up() {
            self.handles.muted.set(&mut self.store, Val::I32(0)).map_err(Error::host_fault)?;
        }
        Ok(Finished { output: execution.output, result, new_pages })
    }

    /// Frees the native stack if the execution may have used much of it. Returns whether the
    /// counted stack overflowed.
    fn leave_stack(&mut self) -> Result<bool, Error> {
        let room = self.deep.get(&mut self.store).unwrap_i32();
        if room != 0 {
            release_stack();
            self.deep.set(&mut self.store, Val::I32(0)).map_err(Error::host_fault)?;
        }
        Ok(room < 0)
    }

    /// The price depends on the execution and its snapshot alone, and not on how warm this instance is.
    fn cost_of_cleaning_up(&mut self, execution: &Execution, has_trapped: bool) -> u64 {
        let dirty_pages = self.heap.collect_dirty_pages(&mut self.store, has_trapped);
        self.is_reusable = self.spoiled.get(&mut self.store).unwrap_i32() == 0;
        if self.is_reusable {
            return dirty_pages * PAGE_COST;
        }
        let resident_pages =
            execution.input.canister.image.heap.resident_bytes() / PAGE_BYTES as u64;
        NEW_INSTANCE_COST + (dirty_pages + resident_pages) * PAGE_COST
    }

    fn restore(&mut self, execution: &Execution, urgency: Urgency) -> wasmtime::Result<()> {
        let image = &execution.input.canister.image;
        self.heap.restore(&mut self.store, image, execution.input.memory_limit, urgency)?;
        for (position, (global, initial)) in self.globals.iter().enumerate() {
            let saved = image.globals.as_ref().map(|bits| from_bits(bits[position], initial));
            global.set(&mut self.store, saved.unwrap_or(*initial))?;
        }
        self.stack.set(&mut self.store, Val::I32(CALL_STACK))?;
        self.handles.fuel.set(&mut self.store, Val::I64(execution.input.instruction_limit as i64))
    }

    fn call(&mut self, entry: EntryPoint) -> wasmtime::Result<()> {
        let store = &mut self.store;
        match entry {
            EntryPoint::Export(Export(export)) => match &mut self.functions[export] {
                Some(function) => function.call(store, ()),
                slot => {
                    let function =
                        self.instance.get_typed_func(&mut *store, &names::function(export))?;
                    slot.insert(function).call(store, ())
                }
            },
            EntryPoint::Callback(Closure { function: index, env }) => {
                let missing = || format_err!(Trap::NoCallback(index));
                let Some(Ref::Func(Some(function))) =
                    self.table.and_then(|table| table.get(&mut *store, index))
                else {
                    return Err(missing());
                };
                match self.program.module.outline().heap.is_64_bit {
                    true => {
                        function.typed::<u64, ()>(&*store).map_err(|_| missing())?.call(store, env)
                    }
                    false => function
                        .typed::<u32, ()>(&*store)
                        .map_err(|_| missing())?
                        .call(store, env as u32),
                }
            }
        }
    }

    fn commit(&mut self, execution: &Execution, new_pages: &mut u64) -> Image {
        let heap;
        (heap, *new_pages) = self.heap.commit(&self.store);
        let heap_bytes = self.handles.heap.data_size(&self.store) as u64;
        let globals = self.globals.iter().map(|(global, _)| to_bits(global.get(&mut self.store)));
        Image {
            heap,
            heap_bytes,
            globals: Some(globals.collect()),
            stable: execution.stable().clone(),
        }
    }
}

/// The canister's trap, or else the host's fault.
#[cold]
fn explain(error: wasmtime::Error, has_overflowed: bool) -> Result<Trap, Error> {
    if let Some(trap) = error.downcast_ref::<Trap>() {
        return Ok(trap.clone());
    }
    match error.downcast_ref::<wasmtime::Trap>() {
        Some(_) if has_overflowed => Ok(Trap::StackOverflow),
        // The counted stack trips first. Should it ever not, a fault would be retried for ever.
        Some(wasmtime::Trap::StackOverflow) => Ok(Trap::StackOverflow),
        Some(trap) => Ok(Trap::Wasm(*trap)),
        None => Err(Error::host_fault(error)),
    }
}

fn to_bits(value: Val) -> u128 {
    match value {
        Val::I32(value) => (value as u32).into(),
        Val::I64(value) => (value as u64).into(),
        Val::F32(bits) => bits.into(),
        Val::F64(bits) => bits.into(),
        Val::V128(bits) => bits.as_u128(),
        _ => unreachable!("a module with a mutable reference is refused"),
    }
}

fn from_bits(bits: u128, like: &Val) -> Val {
    match like {
        Val::I32(_) => Val::I32(bits as i32),
        Val::I64(_) => Val::I64(bits as i64),
        Val::F32(_) => Val::F32(bits as u32),
        Val::F64(_) => Val::F64(bits as u64),
        _ => Val::V128(bits.into()),
    }
}
