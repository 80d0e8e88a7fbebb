//! wasmtime's settings, and one run of its compiler.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use wasmtime::{Config, Engine, OptLevel};

use super::disk;
use crate::engine::memory::sys::Mapper;
use crate::limits;
use crate::message::Error;

#[derive(Clone, Default)]
pub struct CompileSettings {
    /// Where compiled modules are kept.
    pub folder: Option<PathBuf>,
    /// Called when the compiler starts. Its result is dropped when the compiler is done.
    pub listener: Option<Arc<dyn Fn() -> Box<dyn Any> + Send + Sync>>,
}

/// Runs all code, whichever engine has compiled it.
pub fn runner() -> Result<&'static Engine, Error> {
    static ENGINE: LazyLock<Result<Engine, Error>> = LazyLock::new(|| new_engine(OptLevel::Speed));
    ENGINE.as_ref().map_err(Error::clone)
}

fn new_engine(level: OptLevel) -> Result<Engine, Error> {
    let mut config = Config::new();
    config
        .cranelift_opt_level(level)
        .cranelift_nan_canonicalization(true)
        .wasm_relaxed_simd(false)
        .wasm_memory64(true)
        .wasm_multi_memory(true)
        .wasm_tail_call(true)
        .wasm_backtrace_max_frames(None)
        .native_unwind_info(false)
        .max_wasm_stack(limits::WASM_STACK_BYTES)
        .async_stack_size(limits::WASM_STACK_BYTES)
        .with_host_memory(Arc::new(Mapper))
        .memory_reservation(limits::HEAP_BYTES_64)
        .memory_may_move(false)
        .memory_init_cow(false);
    Engine::new(&config).map_err(Error::host_fault)
}

/// Compiles an instrumented module, unless the folder holds its code already.
pub fn compile(
    binary: &[u8],
    level: OptLevel,
    settings: &CompileSettings,
) -> Result<wasmtime::Module, Error> {
    let (compiler, folder) = (new_engine(level)?, settings.folder.as_deref());
    disk::load_or(folder, runner()?, &compiler, binary, || {
        let _until_done = settings.listener.as_ref().map(|listener| listener());
        catch_unwind(AssertUnwindSafe(|| compiler.precompile_module(binary)))
            .map_err(|_| Error::invalid_module("the compiler failed on it"))?
            .map_err(blame)
    })
}

/// A valid module can still be past a limit of the compiler's. What the system refuses may pass.
fn blame(error: wasmtime::Error) -> Error {
    let is_the_systems = error.is::<wasmtime::OutOfMemory>()
        || error
            .chain()
            .any(|cause| cause.is::<std::io::Error>() || cause.is::<rustix::io::Errno>());
    if is_the_systems { Error::host_fault(error) } else { Error::invalid_module(error) }
}
