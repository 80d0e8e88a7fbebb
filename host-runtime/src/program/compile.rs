//! The engine, and the programs that it has compiled. Both are shared by the whole process.

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use lru::LruCache;
use parking_lot::Mutex;
use wasmtime::{Config, Engine};

use super::disk;
use crate::instrument::{CallSites, instrument};
use crate::limits;
use crate::memory::sys::Mapper;
use crate::message::Error;
use crate::module::Module;

/// Programs that no canister runs are kept up to this many.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(32).unwrap();

/// A module, instrumented and compiled.
pub struct Program {
    pub module: Module,
    pub call_sites: CallSites,
    pub compiled: wasmtime::Module,
}

static ENGINE: LazyLock<Result<Engine, Error>> = LazyLock::new(|| {
    let mut config = Config::new();
    config
        .cranelift_nan_canonicalization(true)
        .wasm_relaxed_simd(false)
        .wasm_memory64(true)
        .wasm_multi_memory(true)
        .wasm_tail_call(true)
        .wasm_backtrace_max_frames(None)
        .max_wasm_stack(limits::NATIVE_STACK_BYTES)
        .async_stack_size(limits::NATIVE_STACK_BYTES)
        .with_host_memory(Arc::new(Mapper))
        .memory_reservation(limits::HEAP_BYTES_64)
        .memory_may_move(false)
        .memory_init_cow(false);
    Engine::new(&config).map_err(Error::host_fault)
});

/// Locked while its program compiles, so that threads which want one module compile it once.
type CompileCell = Arc<Mutex<Option<Arc<Program>>>>;

/// A module and its gzip compile alike, but a program also tells which of them was installed.
type Identity = (blake3::Hash, [u8; 32], bool);

static PROGRAMS: LazyLock<Mutex<LruCache<Identity, CompileCell>>> =
    LazyLock::new(|| Mutex::new(LruCache::new(REMEMBERED)));

pub fn compile(
    module: &Module,
    follow_time: bool,
    folder: Option<&Path>,
) -> Result<Arc<Program>, Error> {
    let follow_time =
        follow_time && module.outline().imports.iter().any(|import| import.is_followed());
    let identity = (module.hash(), module.sha256(), follow_time);
    let cell = Arc::clone(PROGRAMS.lock().get_or_insert(identity, CompileCell::default));
    let mut cell = cell.lock();
    if let Some(program) = &*cell {
        return Ok(Arc::clone(program));
    }

    let engine = ENGINE.as_ref().map_err(Error::clone)?;
    let (binary, call_sites) = instrument(module, follow_time)?;
    let build = || wasmtime::Module::from_binary(engine, &binary).map_err(blame);
    let compiled = match folder {
        Some(folder) => disk::load_or(folder, engine, &binary, build)?,
        None => build()?,
    };
    Ok(Arc::clone(cell.insert(Arc::new(Program { module: module.clone(), call_sites, compiled }))))
}

/// A valid module can still be past a limit of the compiler's. What the system refuses may pass.
fn blame(error: wasmtime::Error) -> Error {
    let is_the_systems = error.is::<wasmtime::OutOfMemory>()
        || error
            .chain()
            .any(|cause| cause.is::<std::io::Error>() || cause.is::<rustix::io::Errno>());
    if is_the_systems { Error::host_fault(error) } else { Error::invalid_module(error) }
}
