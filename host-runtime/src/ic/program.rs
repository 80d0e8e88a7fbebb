//! The programs that the process has compiled, which all of its replicas share.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::{Arc, LazyLock, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;
use wasm_tracking::{Obstacle, Probes, Scratch};

use crate::engine::compiler::{Build, CompileSettings, ShadowBuild};
use crate::engine::weights::Weights;
use crate::ic::module::Module;
use crate::message::Error;

/// Programs that no canister runs are kept up to this many.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(32).unwrap();

/// A module, instrumented and compiled.
pub struct Program {
    pub module: Module,
    /// It has the light probes if it was compiled for level `full`. They are idle at other levels.
    pub main: Build,
    pub has_followed_imports: bool,
    pub shadow: ShadowBuild,
    /// It is made when a read set is first wanted. With no obstacle, the module is too large for one.
    pub scratch: OnceLock<Result<ScratchBuild, Option<Obstacle>>>,
    /// Locked while that is made.
    pub preparing_scratch: Mutex<()>,
    /// Locked while it compiles. The inner `None` says that the module can have none.
    outcomes: Mutex<Option<Option<Arc<Build>>>>,
    /// Locked while one of them compiles.
    earlier: Mutex<Vec<Arc<Build>>>,
}

pub struct ScratchBuild {
    pub build: Arc<Build>,
    pub setup: Arc<ScratchSetup>,
    /// The statics that are taken to be those of libraries, in order.
    pub libraries: Arc<[Range<u64>]>,
    pub library_words: Vec<LibraryWord>,
}

pub struct LibraryWord {
    pub address: u64,
    pub initial: u32,
    /// Whether every method was seen to change it. The others only lie between such words.
    pub is_certain: bool,
}

/// How a program's scratch executions begin.
pub struct ScratchSetup {
    pub scratch: Scratch,
    /// The statics that get their initial values.
    pub fixed: Vec<(u64, Vec<u8>)>,
}

impl Program {
    /// The build that notes outcomes. It is compiled at its first use, which only inferred tags make.
    pub fn outcomes_build(&self, settings: &CompileSettings) -> Result<Option<Arc<Build>>, Error> {
        let mut known = self.outcomes.lock();
        if known.is_none() {
            let build =
                Build::that_fits(self.module.wasm(), Probes::Outcomes, Weights::LATEST, settings)?;
            *known = Some(build.map(Arc::new));
        }
        Ok(known.clone().flatten())
    }

    /// A build that counts the call stack as an earlier protocol did. Only a replay needs one, so it
    /// is compiled then, and not kept on disk.
    #[cold]
    pub fn earlier_build(&self, weights: Weights) -> Result<Arc<Build>, Error> {
        let mut builds = self.earlier.lock();
        if let Some(build) = builds.iter().find(|build| build.weights == weights) {
            return Ok(Arc::clone(build));
        }
        let build =
            Build::first_that_fits(self.module.wasm(), false, weights, &CompileSettings::default());
        let build = Arc::new(build.map_err(Error::host_fault)?);
        builds.push(Arc::clone(&build));
        Ok(build)
    }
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
    settings: &CompileSettings,
) -> Result<Arc<Program>, Error> {
    let has_followed_imports = module.wasm().imports.iter().any(|import| import.is_followed);
    let follow_time = follow_time && has_followed_imports;
    let identity = |has_probes| (module.hash(), module.sha256(), has_probes);
    let mut programs = PROGRAMS.lock();
    // A program with probes serves every level, so none is compiled without them once it exists.
    let follow_time =
        follow_time || programs.contains(&identity(true)) && !programs.contains(&identity(false));
    let cell = Arc::clone(programs.get_or_insert(identity(follow_time), CompileCell::default));
    drop(programs);
    let mut cell = cell.lock();
    if let Some(program) = &*cell {
        return Ok(Arc::clone(program));
    }

    let main = Build::first_that_fits(module.wasm(), follow_time, Weights::LATEST, settings)?;
    let program = Program {
        module: module.clone(),
        main,
        has_followed_imports,
        shadow: ShadowBuild::new(module.wasm()),
        scratch: OnceLock::new(),
        preparing_scratch: Mutex::default(),
        outcomes: Mutex::default(),
        earlier: Mutex::default(),
    };
    Ok(Arc::clone(cell.insert(Arc::new(program))))
}
