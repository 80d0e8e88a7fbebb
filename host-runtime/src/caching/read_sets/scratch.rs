//! Gets a program ready for scratch executions: compiles its build, and finds its libraries' statics.

use std::ops::Range;
use std::sync::Arc;

use wasm_tracking::{Probes, Scratch};
use wasmtime::OptLevel;

use super::ledger::Reason;
use crate::engine::compiler::Build;
use crate::engine::memory::Pages;
use crate::engine::weights::Weights;
use crate::ic::ic0::{Context, Trap};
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

/// What lies between two of a library's words that are this near is the library's too. It was written with
/// the value that it had, or is used only when a method returns.
const MAX_GAP: u64 = 32;

pub const WORD_BYTES: u64 = 4;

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
        let (setup, library_words) = (self::setup(module, &scratch, &[]), Vec::new());
        let bare = ScratchBuild { build: build.into(), setup, library_words };
        let statics = library_statics(program, &bare, input).map_err(|_| None)?;
        let words = statics.iter().flat_map(|run| run.clone().step_by(WORD_BYTES as usize));
        let library_words =
            words.map(|at| (at, word(&module.outline().initial_pages, at))).collect();
        Ok(ScratchBuild { setup: self::setup(module, &scratch, &statics), library_words, ..bare })
    });
    prepared(program).expect("it has been set")
}

pub fn word(heap: &Pages, address: u64) -> u32 {
    let mut word = [0; WORD_BYTES as usize];
    heap.read(address, &mut word);
    u32::from_le_bytes(word)
}

fn setup(module: &Module, scratch: &Scratch, libraries: &[Range<u64>]) -> Arc<ScratchSetup> {
    let initial = |run: &Range<u64>| {
        let mut bytes = vec![0; (run.end - run.start) as usize];
        module.outline().initial_pages.read(run.start, &mut bytes);
        (run.start, bytes)
    };
    let fixed = libraries.iter().chain([&scratch.allocator_state()]).map(initial).collect();
    Arc::new(ScratchSetup { scratch: scratch.clone(), fixed })
}

/// The statics that every method changes in a blank canister while it refuses a malformed argument. Its
/// own body never starts then, so those are the libraries'.
fn library_statics(
    program: &Arc<Program>,
    bare: &ScratchBuild,
    like: &ExecutionInput,
) -> Result<Vec<Range<u64>>, Error> {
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
            // One method is enough if it says that it did not get past its argument.
            probes += 1 + usize::from(
                matches!(finished.result, Err(Trap::Explicit(it)) if it.contains("decode")),
            );
        }
    }
    let mut words =
        common.filter(|words| probes > 1 && words.len() <= MAX_LIBRARY_WORDS).unwrap_or_default();
    words.retain(|word| !scratch.allocator_state().contains(word));
    // A linker keeps the statics of one library together. But the application's come first among those
    // with no data, and so right after the libraries' that have some.
    let data_end =
        module.wasm().data().map(|(at, bytes)| at + bytes.len() as u64).max().unwrap_or(0);
    let runs = words
        .chunk_by(|word, next| next - word <= MAX_GAP && !(word + 1..=*next).contains(&data_end));
    Ok(runs.map(|run| run[0]..run[run.len() - 1] + WORD_BYTES).collect())
}
