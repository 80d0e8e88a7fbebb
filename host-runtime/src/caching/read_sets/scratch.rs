//! Gets a program ready for scratch executions: compiles its build, and finds its libraries' statics.

use std::ops::Range;
use std::sync::Arc;

use candid::Principal;
use replica_cache::{Time, Version};
use wasm_tracking::{Obstacle, Probes, Scratch};
use wasmtime::OptLevel;

use super::ledger::Reason;
use crate::engine::compiler::Build;
use crate::engine::memory::Pages;
use crate::engine::weights::Weights;
use crate::ic::ic0::{Context, Trap};
use crate::ic::instances::{EntryPoint, Pool};
use crate::ic::module::Module;
use crate::ic::program::{LibraryWord, Program, ScratchBuild, ScratchSetup};
use crate::ic::runtime::Runtime;
use crate::ic::state::{Canister, Code, Image, Rules, Settings};
use crate::ic::system_api::{Execution, ExecutionInput};
use crate::limits::{MIB, SCRATCH_INSTRUCTIONS, SCRATCH_MODULE_INSTRUCTIONS};
use crate::message::Error;

/// Candid with one value of type `reserved`, and then a byte too many. No method gets past decoding it.
const MALFORMED: &[u8] = b"DIDL\0\x01\x70\xff";
const MAX_PROBED_METHODS: usize = 256;
/// What all of a module's probes may take together, and the heap that each may have.
const PROBE_INSTRUCTIONS: u64 = 16 * SCRATCH_INSTRUCTIONS;
const PROBE_MEMORY: u64 = 64 * MIB as u64;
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

/// The result depends on the module alone. What the system refuses is tried again.
pub fn prepare<'a>(runtime: &Runtime, program: &'a Arc<Program>) -> Prepared<'a> {
    if let Some(prepared) = prepared(program) {
        return prepared;
    }
    let _alone = program.preparing_scratch.lock();
    if program.scratch.get().is_none() {
        let _ = program.scratch.set(match find(&program.module) {
            Err(obstacle) => Err(obstacle),
            Ok(scratch) => match build(runtime, program, &scratch) {
                Err(Error::HostFault(_)) => return Err(Reason::ScratchFails),
                built => built.map_err(|_| None),
            },
        });
    }
    prepared(program).expect("it has been set")
}

fn find(module: &Module) -> Result<Scratch, Option<Obstacle>> {
    let has_interpreter = matches!(module.metadata("cdk:name"), Some(b"azle" | b"kybra"));
    if has_interpreter || module.wasm().instructions() > SCRATCH_MODULE_INSTRUCTIONS {
        return Err(None);
    }
    Ok(Scratch::find(module.wasm())?)
}

fn build(
    runtime: &Runtime,
    program: &Arc<Program>,
    scratch: &Scratch,
) -> Result<ScratchBuild, Error> {
    let (module, probes) = (&program.module, Probes::Scratch(scratch));
    let build =
        Build::new(module.wasm(), probes, Weights::LATEST, OptLevel::Speed, &runtime.compiling)?;
    let bare = ScratchBuild {
        build: build.into(),
        setup: setup(module, scratch, &[]),
        libraries: Arc::default(),
        library_words: Vec::new(),
    };
    let certain = library_words(runtime, program, &bare)?;
    let libraries = join(module, &certain);
    let words = libraries.iter().flat_map(|run| run.clone().step_by(WORD_BYTES as usize));
    let words = words.map(|address| LibraryWord {
        address,
        initial: word(&module.outline().initial_pages, address),
        is_certain: certain.binary_search(&address).is_ok(),
    });
    let (setup, library_words) = (setup(module, scratch, &libraries), words.collect());
    Ok(ScratchBuild { setup, libraries, library_words, ..bare })
}

/// A canister with nothing of any real one's.
pub fn blank() -> Canister {
    let id = Principal::management_canister();
    Canister::new(id, Version::from(0), Settings::new(id, &Rules::default()), 0)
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
fn library_words(
    runtime: &Runtime,
    program: &Arc<Program>,
    bare: &ScratchBuild,
) -> Result<Vec<u64>, Error> {
    let (module, scratch) = (&program.module, &bare.setup.scratch);
    if scratch.statics.is_empty() || scratch.statics.end > PROBE_MEMORY {
        return Ok(Vec::new());
    }
    let code = Code { program: Arc::clone(program), tags: None, init_arg: Arc::default() };
    let blank = Arc::new(Canister { code: Some(code), image: Image::initial(module), ..blank() });
    let (rules, key) =
        (Rules { memory_limit: PROBE_MEMORY, ..Rules::default() }, &runtime.root_key);
    let probe = ExecutionInput {
        arg: MALFORMED.to_vec(),
        may_respond: true,
        compared: Some(Arc::new([scratch.statics.clone()])),
        ..ExecutionInput::new(&rules, key, &blank, Context::QUERY, Time(0), Principal::anonymous())
    };
    // A pool of its own leaves the canister's instances as warm as they are.
    let (pool, may_reject) = (Pool::new(u64::MAX), module.wasm().reaches("msg_reject"));
    let (mut common, mut probes, mut left) = (None::<Vec<u64>>, 0, PROBE_INSTRUCTIONS);
    for (_, export) in
        module.methods().filter_map(|(name, _)| module.method(name)).take(MAX_PROBED_METHODS)
    {
        // A guard is the application's code, and runs first. It can reject, and mostly asks who calls.
        if may_reject[module.wasm().exports[export.0].index as usize] {
            continue;
        }
        let instruction_limit = left.min(SCRATCH_INSTRUCTIONS);
        let input = ExecutionInput { instruction_limit, ..probe.clone().on_scratch(bare) };
        let finished = pool.run(program, EntryPoint::Export(export), Execution::new(input))?;
        let output = finished.output;
        left -= output.instructions;
        // The methods that are left out might not have changed what the others did.
        if left == 0 {
            return Ok(Vec::new());
        }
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
    Ok(words)
}

/// A linker keeps the statics of one library together. But the application's come first among those
/// with no data, and so right after the libraries' that have some.
fn join(module: &Module, words: &[u64]) -> Arc<[Range<u64>]> {
    let data_end =
        module.wasm().data().map(|(at, bytes)| at + bytes.len() as u64).max().unwrap_or(0);
    let runs = words
        .chunk_by(|word, next| next - word <= MAX_GAP && !(word + 1..=*next).contains(&data_end));
    runs.map(|run| run[0]..run[run.len() - 1] + WORD_BYTES).collect()
}
