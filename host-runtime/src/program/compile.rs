//! The programs that the process has compiled, which all of its replicas share.

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use lru::LruCache;
use parking_lot::Mutex;
use wasmtime::OptLevel;

use super::{engine, prologue};
use crate::instrument::{CallSites, Instrumented, instrument};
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

    Ok(Arc::clone(cell.insert(Arc::new(first_that_fits(module, follow_time, folder)?))))
}

/// Probes and optimizations change no result. But each can make a native frame outgrow its weight,
/// or take the module past a limit of the compiler's, and is then left out. The last attempt is the
/// same at every level, so every level accepts the same modules.
fn first_that_fits(
    module: &Module,
    follow_time: bool,
    folder: Option<&Path>,
) -> Result<Program, Error> {
    let build = |follow_time, level| {
        let Instrumented { binary, call_sites, frame_limits } = instrument(module, follow_time)?;
        let compiled = engine::compile(&binary, level, folder)?;
        let fits = prologue::frames_fit(&compiled, &frame_limits);
        Ok((Program { module: module.clone(), call_sites, compiled }, fits))
    };
    for follow_time in follow_time.then_some(true).into_iter().chain([false]) {
        match build(follow_time, OptLevel::Speed) {
            Ok((program, true)) => return Ok(program),
            Ok((_, false)) | Err(Error::InvalidModule(_)) => {}
            Err(fault) => return Err(fault),
        }
    }
    // Each function's weight is chosen so that its frame fits in this build.
    Ok(build(false, OptLevel::None)?.0)
}
