//! One wasmtime instance, which can be brought to any snapshot of its program.

use std::sync::Arc;

use wasmtime::{AsContextMut, Store};

use super::exports::{EntryPoint, Exports, Registers};
use super::heap::{Heap, Urgency};
use super::shared_heap::SharedHeap;
use super::stack::on_large_stack;
use crate::ic0::{Context, Trap};
use crate::instrument::Weights;
use crate::limits::PAGE_COST;
use crate::memory::marks::ENTERED_OFFSET;
use crate::memory::{PAGE_BYTES, sys};
use crate::message::Error;
use crate::program::{Build, Program, runner};
use crate::state::Image;
use crate::system_api::{
    Execution, ExecutionInput, ExecutionOutput, Host, Running, finish_following, limiter,
};

/// In instructions, beside the price of copying its heap.
const NEW_INSTANCE_COST: u64 = 10_000_000;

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
    heap: Heap,
    main: Exports,
    /// Instances of the other builds that it has run, on the same heap. A store frees none of them.
    guests: Vec<(Arc<Build>, Exports)>,
    is_reusable: bool,
}

impl Instance {
    pub fn new(program: &Arc<Program>, base: Arc<SharedHeap>) -> Result<Self, Error> {
        let mut store = Store::new(runner()?, None);
        let (main, mappings) = sys::with_mappings(|| Exports::main(&mut store, program));
        let (main, mapping) = (main?, mappings.into_iter().next().expect("it has a heap"));
        store.limiter(limiter);
        let heap = Heap::new(main.handles.heap, main.handles.marks, mapping, base);
        Ok(Self {
            program: Arc::clone(program),
            store,
            heap,
            main,
            guests: Vec::new(),
            is_reusable: true,
        })
    }

    pub fn runs(&self, program: &Arc<Program>) -> bool {
        Arc::ptr_eq(&self.program, program)
    }

    pub fn is_reusable(&self) -> bool {
        self.is_reusable
    }

    /// How many builds it keeps mapped.
    pub fn builds(&self) -> usize {
        1 + self.guests.len()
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
        mut execution: Execution,
        urgency: Urgency,
    ) -> Result<Finished, Error> {
        let ExecutionInput { canister, protocol, memory_limit, .. } = &execution.input;
        if let Err(trap) = canister.image.check_untouched(*protocol, *memory_limit) {
            return Ok(Finished { output: execution.output, result: Err(trap), new_pages: 0 });
        }
        let limit = execution.input.instruction_limit;
        let weights = Weights::of(execution.input.protocol);
        // No query is replayed, so queries keep the builds that follow the time.
        let context = execution.input.context;
        if weights != Weights::LATEST && (context.is_replicated() || context == Context::INSPECT) {
            execution.input.shadow_build = Some(self.program.earlier_build(weights)?);
        }
        let guest = execution.input.shadow_build.as_ref().map(|it| self.guest(it)).transpose()?;
        let Self { program, store, heap, main, guests, .. } = self;
        let exports = guest.map_or(main, |guest| &mut guests[guest].1);
        let entered = ENTERED_OFFSET..ENTERED_OFFSET + program.module.outline().shapes.len();
        if execution.input.lists_entered {
            exports.handles.marks.data_mut(&mut *store)[entered.clone()].fill(0);
        }
        let ExecutionInput { canister, memory_limit, .. } = &execution.input;
        let image = &canister.image;
        heap.restore(store, image, *memory_limit, urgency)
            .and_then(|()| exports.restore(store, image, limit))
            .map_err(Error::host_fault)?;
        *store.data_mut() = Some(Running::new(exports.handles, execution));
        let outcome = on_large_stack(|| exports.call(store, entry))?;
        let Registers { fuel, has_overflowed, is_spoiled } =
            exports.leave(store, outcome.is_err())?;
        self.is_reusable = !is_spoiled;
        finish_following(store.as_context_mut(), outcome.is_err());
        let Running { mut execution, .. } = store.data_mut().take().expect("it was put there");
        if outcome.is_err() || execution.output.ranges.has_given_up() {
            execution.output.has_lacked_code = exports.has_lacked_code(store);
            exports.reset_probes(store)?;
        }
        if execution.input.lists_entered {
            let entered = &exports.handles.marks.data(&*store)[entered];
            execution.output.entered = entered.iter().map(|byte| *byte != 0).collect();
        }
        if self.heap.was_refused_growth() {
            return Err(Error::host_fault("the system refused to grow a canister's memory"));
        }

        let result = match outcome {
            Err(error) => Err(explain(error, has_overflowed)?),
            Ok(()) => Ok(()),
        };
        execution.unbilled += self.cost_of_cleaning_up(&execution, result.is_err());
        let fuel = fuel - execution.unbilled as i64;
        execution.output.instructions = limit - u64::try_from(fuel).unwrap_or(0);
        execution.discard_draft();
        // However far it got before it noticed, an execution past its limit ends the same way.
        let result = if fuel < 0 { Err(Trap::InstructionLimit(limit)) } else { result };

        let mut new_pages = 0;
        let result = result.map(|()| {
            execution.keeps_memory().then(|| self.commit(&execution, guest, &mut new_pages))
        });
        if !matches!(result, Ok(Some(_))) {
            self.heap.roll_back(&mut self.store);
        }
        self.heap.release_spare_pages(&mut self.store, urgency).map_err(Error::host_fault)?;
        Ok(Finished { output: execution.output, result, new_pages })
    }

    /// The position of that build's instance, which is made if need be.
    fn guest(&mut self, build: &Arc<Build>) -> Result<usize, Error> {
        if let Some(known) = self.guests.iter().rposition(|(it, _)| Arc::ptr_eq(it, build)) {
            return Ok(known);
        }
        let exports = self.main.guest(&mut self.store, &self.program, build)?;
        self.guests.push((Arc::clone(build), exports));
        Ok(self.guests.len() - 1)
    }

    /// The price depends on the execution and its snapshot alone, and not on how warm this instance is.
    fn cost_of_cleaning_up(&mut self, execution: &Execution, has_trapped: bool) -> u64 {
        let dirty_pages = self.heap.collect_dirty_pages(&mut self.store, has_trapped);
        if self.is_reusable {
            return dirty_pages * PAGE_COST;
        }
        let resident_pages =
            execution.input.canister.image.heap.resident_bytes() / PAGE_BYTES as u64;
        NEW_INSTANCE_COST + (dirty_pages + resident_pages) * PAGE_COST
    }

    fn commit(
        &mut self,
        execution: &Execution,
        guest: Option<usize>,
        new_pages: &mut u64,
    ) -> Image {
        let heap;
        (heap, *new_pages) = self.heap.commit(&self.store);
        let exports = guest.map_or(&self.main, |guest| &self.guests[guest].1);
        let heap_bytes = exports.handles.heap.data_size(&self.store) as u64;
        Image {
            heap,
            heap_bytes,
            globals: Some(exports.globals(&mut self.store)),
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
