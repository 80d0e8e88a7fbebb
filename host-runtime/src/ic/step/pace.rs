//! How a step does work that may take long: executing a canister, and compiling a module.

use std::sync::Arc;

use super::effects;
use crate::engine::memory::Share;
use crate::ic::ic0::Trap;
use crate::ic::instances::{EntryPoint, Finished, Urgency};
use crate::ic::module::Module;
use crate::ic::program::Program;
use crate::ic::runtime::Runtime;
use crate::ic::state::HeldMessage;
use crate::ic::system_api::{ExecutionInput, ExecutionOutput};
use crate::limits::{SLICE_HEAP_GROWTH, SLICE_INSTRUCTIONS};
use crate::message::Error;

pub enum Pace {
    /// All work runs to its end.
    Whole,
    /// Work that does not fit a slice is given up. That unwinds as a fault does, and sets the flag.
    Sliced { has_given_up: bool },
    /// A held message runs to its end, or takes the results of a run that did.
    Held(Box<HeldRun>),
}

pub struct HeldRun {
    pub held: Arc<HeldMessage>,
    pub results: Results,
    /// For each execution, whether it is known to run out of instructions.
    pub exhausted: Vec<bool>,
    /// How many executions have begun.
    pub position: usize,
    pub share: Option<Arc<Share>>,
}

/// The costly parts of one held message. They save time, and never change what it does.
#[derive(Clone, Default)]
pub struct Results {
    /// With the hash of the bytes that it was made from.
    module: Option<(blake3::Hash, Result<Module, Error>)>,
    program: Option<Result<Arc<Program>, Error>>,
    /// Each with the hash of its effects.
    executions: Vec<(Finished, [u8; 32])>,
}

impl Results {
    pub fn exhausted(&self) -> Vec<bool> {
        self.executions.iter().map(|(finished, _)| is_exhausted(finished)).collect()
    }
}

fn is_exhausted(finished: &Finished) -> bool {
    matches!(finished.result, Err(Trap::InstructionLimit(_)))
}

impl Pace {
    pub const SLICED: Self = Self::Sliced { has_given_up: false };

    pub fn held(&self) -> Option<&HeldMessage> {
        if let Self::Held(run) = self { Some(&run.held) } else { None }
    }

    fn give_up(&mut self) -> Error {
        *self = Self::Sliced { has_given_up: true };
        Error::host_fault("the work does not fit a slice")
    }

    /// Unzips and checks a module.
    pub fn module(&mut self, bytes: &[u8]) -> Result<Module, Error> {
        match self {
            Self::Whole => Module::new(bytes),
            Self::Sliced { .. } => Err(self.give_up()),
            Self::Held(run) => {
                // Another canister's snapshot may have been written to since the rehearsal.
                let hash = blake3::hash(bytes);
                if run.results.module.as_ref().is_some_and(|(known, _)| *known != hash) {
                    run.results = Results::default();
                }
                run.results.module.get_or_insert_with(|| (hash, Module::new(bytes))).1.clone()
            }
        }
    }

    pub fn compile(&mut self, runtime: &Runtime, module: &Module) -> Result<Arc<Program>, Error> {
        // New threads take this one's priority. Those of wasmtime's usual pool would not.
        let on_own_threads = || {
            let threads = rayon::ThreadPoolBuilder::new().build().map_err(Error::host_fault)?;
            threads.install(|| runtime.compile(module))
        };
        match self {
            Self::Whole => runtime.compile(module),
            Self::Sliced { .. } => Err(self.give_up()),
            Self::Held(run) => run.results.program.get_or_insert_with(on_own_threads).clone(),
        }
    }

    pub fn run(
        &mut self,
        runtime: &Runtime,
        program: &Arc<Program>,
        entry: EntryPoint,
        mut input: ExecutionInput,
        hasher: Option<&mut blake3::Hasher>,
    ) -> Result<Finished, Error> {
        match self {
            Self::Whole => runtime.run(program, entry, input),
            Self::Sliced { .. } => {
                let (id, is_cut) =
                    (input.canister.id, input.instruction_limit > SLICE_INSTRUCTIONS);
                if is_cut {
                    input.instruction_limit = SLICE_INSTRUCTIONS;
                    input.slice_heap_bytes = input.canister.image.heap_bytes + SLICE_HEAP_GROWTH;
                }
                let before = Arc::clone(&input.canister);
                let finished = runtime.pool.run_reserved(program, entry, input, Urgency::High)?;
                if is_cut && is_exhausted(&finished) {
                    return Err(self.give_up());
                }
                runtime.report(id, &finished);
                if let Some(hasher) = hasher {
                    hasher.update(&effects::of_execution(&before.image, &finished));
                }
                Ok(finished)
            }
            Self::Held(run) => {
                let (finished, effects) = run.execute(runtime, program, entry, input)?;
                hasher.map(|hasher| hasher.update(&effects));
                Ok(finished)
            }
        }
    }
}

impl HeldRun {
    /// Leaves out an execution that a rehearsal came to and this run did not.
    pub fn into_results(mut self) -> Results {
        self.results.executions.truncate(self.position);
        self.results
    }

    fn execute(
        &mut self,
        runtime: &Runtime,
        program: &Arc<Program>,
        entry: EntryPoint,
        mut input: ExecutionInput,
    ) -> Result<(Finished, [u8; 32]), Error> {
        let (id, limit) = (input.canister.id, input.instruction_limit);
        let (executions, position) = (&mut self.results.executions, self.position);
        self.position += 1;
        let is_marked = self.exhausted.get(position) == Some(&true);
        let exhausted = || Finished {
            output: ExecutionOutput { instructions: limit, ..ExecutionOutput::default() },
            result: Err(Trap::InstructionLimit(limit)),
            new_pages: 0,
        };
        if position == executions.len() {
            (input.time, input.share) = (self.held.time, self.share.clone());
            let before = Arc::clone(&input.canister);
            let run = || runtime.pool.run_reserved(program, entry, input, Urgency::Low);
            let finished = if is_marked { exhausted() } else { run()? };
            let effects = effects::of_execution(&before.image, &finished);
            executions.push((finished, effects));
        }
        let (finished, effects) = &executions[position];
        runtime.report(id, finished);
        // Not every replica runs an execution that runs out, so nothing that it printed may reach the state.
        Ok(match is_marked || is_exhausted(finished) {
            true => (exhausted(), [0; 32]),
            false => (finished.clone(), *effects),
        })
    }
}
