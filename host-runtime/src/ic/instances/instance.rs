//! One wasmtime instance, which can be brought to any snapshot of its program.

use std::sync::Arc;

use wasm_tracking::{Ending, Tracker};
use wasmtime::Store;

use super::exports::{EntryPoint, Exports};
use crate::engine::compiler::{Build, runner};
use crate::engine::heap::{Heap, Urgency};
use crate::engine::memory::{PAGE_BYTES, sys};
use crate::engine::shared_heap::SharedHeap;
use crate::engine::stack::{on_large_stack, release_stack};
use crate::engine::weights::Weights;
use crate::ic::ic0::{Context, Input, Pin, Trap};
use crate::ic::program::Program;
use crate::ic::state::Image;
use crate::ic::system_api::{Execution, ExecutionInput, ExecutionOutput, Host, Running, limiter};
use crate::limits::PAGE_COST;
use crate::message::Error;

/// In instructions, beside the price of copying its heap.
const NEW_INSTANCE_COST: u64 = 10_000_000;

const COUNTED_ARITHMETIC: &str = "arithmetic on big numbers in a query that traps, reads the instruction counter, or is near a limit";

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
        let mut store = Store::new(runner()?, Host(None));
        let (main, mappings) = sys::with_mappings(|| Exports::main(&mut store, program));
        let (main, mapping) = (main?, mappings.into_iter().next().expect("it has a heap"));
        store.limiter(limiter);
        let heap = Heap::new(main.instance.heap, main.instance.marks, mapping, base);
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
        self.heap
            .restore(&mut self.store, (&image.heap, image.heap_bytes), 0, Urgency::Low)
            .map_err(Error::host_fault)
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
            execution.input.build = Some(self.program.earlier_build(weights)?);
            execution.input.lists_outcomes = false;
        }
        let guest = execution.input.build.as_ref().map(|it| self.guest(it)).transpose()?;
        let (outcome, ending, mut execution) =
            self.call(guest, entry, execution, urgency).map_err(Error::host_fault)?;
        let Ending { fuel, has_overflowed, was_deep, .. } = ending;
        self.is_reusable = !ending.is_spoiled;
        if was_deep {
            release_stack();
        }
        let (output, name) = (&mut execution.output, |at| self.program.module.instruction_name(at));
        (output.ranges, output.has_lacked_code) = (ending.ranges, ending.has_lacked_code);
        output.pin = ending.pin.map(|pin| Pin::new(pin, &output.trace, name));
        if self.heap.was_refused_growth() {
            return Err(Error::host_fault("the system refused to grow a canister's memory"));
        }

        let result = match outcome {
            Err(error) => Err(explain(error, has_overflowed)?),
            Ok(()) => Ok(()),
        };
        execution.unbilled += self.cost_of_cleaning_up(&execution, result.is_err());
        for range in execution.input.compared.iter().flat_map(|ranges| ranges.iter()) {
            execution.output.changed_words.extend(self.heap.changed_words(&self.store, range));
        }
        let fuel = fuel - execution.unbilled as i64;
        execution.output.instructions = limit - u64::try_from(fuel).unwrap_or(0);
        execution.discard_draft();
        // However far it got before it noticed, an execution past its limit ends the same way.
        let result = if fuel < 0 { Err(Trap::InstructionLimit(limit)) } else { result };
        let output = &mut execution.output;
        let uncounted = output.ranges.uncounted_instructions() as i64;
        let does_count_matter = fuel < uncounted
            || result.is_err()
            || was_deep
            || output.inputs_read.contains(Input::Counter);
        if uncounted > 0 && does_count_matter {
            output.ranges.give_up();
            output.pin = Some(Pin { cause: COUNTED_ARITHMETIC.to_owned(), stack: Vec::new() });
        }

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

    /// Brings the instance to the execution's snapshot, and runs the canister's code.
    #[inline]
    fn call(
        &mut self,
        guest: Option<usize>,
        entry: EntryPoint,
        execution: Execution,
        urgency: Urgency,
    ) -> wasmtime::Result<(wasmtime::Result<()>, Ending, Execution)> {
        let Self { program, store, heap, main, guests, .. } = self;
        let (exports, input) = (guest.map_or(main, |guest| &mut guests[guest].1), &execution.input);
        let (image, fuel) = (&input.canister.image, input.instruction_limit);
        heap.restore(store, (&image.heap, image.heap_bytes), input.memory_limit, urgency)?;
        if input.lists_entered {
            exports.instance.entered(store).fill(0);
        }
        let mut tracker = Tracker::new(input.time.0, input.canister.balance, input.probe_work);
        if input.follows_big_numbers {
            tracker = tracker.following_big_numbers();
        }
        if input.is_traced {
            let build = input.build.as_deref().unwrap_or(&program.main);
            tracker = tracker.traced(Arc::clone(&build.call_sites));
        }
        exports.instance.restore(store, image.globals.as_deref(), fuel)?;
        let (module, setup) = (program.module.wasm(), input.scratch.clone());
        if let Some(setup) = &setup {
            exports.instance.enter_scratch(store, module, &setup.scratch, &setup.fixed)?;
        }
        store.data_mut().0 = Some(Running::new(&exports.instance, tracker, execution));

        let outcome = on_large_stack(|| exports.call(store, entry))?;
        let keeps_memory = store.data().0.as_ref().is_some_and(|it| it.execution.keeps_memory());
        let ending = exports.instance.finish(store, outcome.is_err(), keeps_memory)?;
        let Running { mut execution, .. } = store.data_mut().0.take().expect("it was put there");
        if execution.input.lists_entered {
            execution.output.entered =
                exports.instance.entered(store).iter().map(|it| *it != 0).collect();
        }
        if execution.input.lists_outcomes {
            execution.output.outcomes = Some(exports.instance.take_outcomes(store, module));
        }
        if let Some(setup) = setup {
            let footprint = execution.output.footprint.as_mut().filter(|_| outcome.is_ok());
            execution.output.obstacle =
                exports.instance.leave_scratch(store, module, &setup.scratch, footprint).err();
        }
        Ok((outcome, ending, execution))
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
        let heap_bytes = exports.instance.heap.data_size(&self.store) as u64;
        Image {
            heap,
            heap_bytes,
            globals: Some(exports.instance.globals(&mut self.store)),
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
