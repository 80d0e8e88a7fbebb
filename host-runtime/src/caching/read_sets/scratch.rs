//! Gets a program ready for scratch executions: compiles its build, and finds its libraries' statics.

use std::sync::Arc;

use wasm_tracking::{Probes, Scratch};
use wasmtime::OptLevel;

use super::ledger::Reason;
use crate::engine::compiler::Build;
use crate::engine::weights::Weights;
use crate::ic::ic0::Context;
use crate::ic::instances::{EntryPoint, Pool};
use crate::ic::module::Module;
use crate::ic::program::{Program, ScratchBuild, ScratchSetup};
use crate::ic::runtime::Runtime;
use crate::ic::state::{Canister, Image};
use crate::ic::system_api::{Execution, ExecutionInput};
use crate::limits::{SCRATCH_INSTRUCTIONS, SCRATCH_MODULE_INSTRUCTIONS};
use crate::message::Error;

/// Candid with one value of type `reserved`, and then a byte too many. No method gets past decoding it.
const MALFORMED: &[u8] = b"DIDL\0\x01\x70\xff";
const MAX_PROBED_METHODS: usize = 256;
/// More than this is the application's state.
const MAX_LIBRARY_WORDS: usize = 256;

pub type Prepared<'a> = Result<&'a ScratchBuild, Reason>;

/// `None` until [`prepare`] has been called.
pub fn prepared(program: &Program) -> Option<Prepared<'_>> {
    let build = program.scratch.get()?.as_ref();
    Some(build.map_err(|obstacle| obstacle.map_or(Reason::Module, Reason::Obstacle)))
}

/// `input` is that of any query of the program. The result depends on the module alone.
pub fn prepare<'a>(
    runtime: &Runtime,
    program: &'a Arc<Program>,
    input: &ExecutionInput,
) -> Prepared<'a> {
    program.scratch.get_or_init(|| {
        let (module, wasm) = (&program.module, program.module.wasm());
        let has_interpreter = matches!(module.metadata("cdk:name"), Some(b"azle" | b"kybra"));
        if has_interpreter || wasm.instructions() > SCRATCH_MODULE_INSTRUCTIONS {
            return Err(None);
        }
        let scratch = Scratch::find(wasm)?;
        let (probes, settings) = (Probes::Scratch(&scratch), &runtime.compiling);
        let build = Build::new(wasm, probes, Weights::LATEST, OptLevel::Speed, settings)
            .map_err(|_| None)?;
        let bare = ScratchBuild {
            build: build.into(),
            setup: setup(module, scratch, &[]),
            library_words: Vec::new(),
        };
        let library_words = library_words(program, &bare, input).map_err(|_| None)?;
        let setup = setup(module, bare.setup.scratch.clone(), &library_words);
        Ok(ScratchBuild { setup, library_words, ..bare })
    });
    prepared(program).expect("it has been set")
}

fn setup(module: &Module, scratch: Scratch, library_words: &[u64]) -> Arc<ScratchSetup> {
    let initial = |address: &u64| {
        let mut word = [0; 4];
        module.outline().initial_pages.read(*address, &mut word);
        (*address, word)
    };
    let fixed = scratch.allocator_words().iter().chain(library_words).map(initial).collect();
    Arc::new(ScratchSetup { scratch, fixed })
}

/// The static words that every method changes in a blank canister while it refuses a malformed argument.
/// Its own body never starts then, so those are the libraries'.
fn library_words(
    program: &Arc<Program>,
    bare: &ScratchBuild,
    like: &ExecutionInput,
) -> Result<Vec<u64>, Error> {
    let (module, scratch) = (&program.module, &bare.setup.scratch);
    if scratch.statics.is_empty() {
        return Ok(Vec::new());
    }
    let blank =
        Arc::new(Canister { image: Image::initial(module), ..Canister::clone(&like.canister) });
    // A pool of its own leaves the canister's instances as warm as they are.
    let (pool, may_reject) = (Pool::new(u64::MAX), module.wasm().reaches("msg_reject"));
    let (mut common, mut probes) = (None::<Vec<u64>>, 0);
    for (_, export) in
        module.methods().filter_map(|(name, _)| module.method(name)).take(MAX_PROBED_METHODS)
    {
        // A guard is the application's code, and runs first. It can reject, and mostly asks who calls.
        if may_reject[module.wasm().exports[export.0].index as usize] {
            continue;
        }
        let input = ExecutionInput {
            context: Context::QUERY,
            canister: Arc::clone(&blank),
            arg: MALFORMED.to_vec(),
            instruction_limit: SCRATCH_INSTRUCTIONS,
            share: None,
            compared: scratch.statics.clone(),
            ..like.clone().on_scratch(bare)
        };
        let finished = pool.run(program, EntryPoint::Export(export), Execution::new(input))?;
        let output = finished.output;
        if finished.result.is_err() && output.has_read_argument && output.inputs_read.is_empty() {
            common
                .get_or_insert_with(|| output.changed_words.clone())
                .retain(|it| output.changed_words.binary_search(it).is_ok());
            probes += 1;
        }
    }
    let mut words =
        common.filter(|words| probes > 1 && words.len() <= MAX_LIBRARY_WORDS).unwrap_or_default();
    words.retain(|word| !scratch.allocator_words().contains(word));
    Ok(words)
}
