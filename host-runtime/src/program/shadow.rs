//! A program's shadow build, and which of its methods run on it.
//!
//! That build follows the time everywhere, so it is slower to compile and to run. It is compiled
//! when a query first needs it, and a method leaves it again if it gains nothing. Both builds give
//! the same answer, so these choices change only how long an answer is kept.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use wasmtime::OptLevel;

use super::build::Build;
use super::engine::CompileSettings;
use crate::following::Ranges;
use crate::instrument::Probes;
use crate::module::{Export, Module};

/// A query waits while the build compiles, so a larger module gets none.
const MAX_INSTRUCTIONS: usize = 2_000_000;
/// A method leaves the build after this many executions in a row have pinned the time there too.
const PATIENCE: u32 = 16;
/// It then tries the build again at one in this many executions that pin the time.
const RETRY_PERIOD: u32 = 64;

pub struct ShadowBuild {
    build: OnceLock<Option<Build>>,
    /// By [`Export`]. It is zero until the method needs this build, and one while that pays. It
    /// counts up from there with each execution that pins the time.
    streaks: Box<[AtomicU32]>,
}

impl ShadowBuild {
    pub(super) fn new(module: &Module) -> Self {
        let outline = module.outline();
        // An import would not take the handles that an indirect call passes to it.
        let has_none = outline.has_indirect_imports || outline.instructions() > MAX_INSTRUCTIONS;
        Self {
            build: if has_none { OnceLock::from(None) } else { OnceLock::new() },
            streaks: outline.exports.functions.iter().map(|_| AtomicU32::new(0)).collect(),
        }
    }

    pub fn get(&self) -> Option<&Build> {
        self.build.get()?.as_ref()
    }

    /// Compiles it if this is the first call. Returns whether there is one.
    pub fn prepare(&self, module: &Module, settings: &CompileSettings) -> bool {
        let compile = || Build::new(module, Probes::Shadow, OptLevel::Speed, settings).ok();
        self.build.get_or_init(|| compile().filter(|build| build.frames_fit)).is_some()
    }

    /// Whether the method should run on this build straight away.
    pub fn is_preferred(&self, Export(export): Export) -> bool {
        (1..=PATIENCE).contains(&self.streaks[export].load(Relaxed))
    }

    /// Notes that the method has pinned the time on the main build. Returns whether to run it again.
    pub fn is_worth_trying(&self, Export(export): Export) -> bool {
        let streak = &self.streaks[export];
        streak.load(Relaxed) <= PATIENCE
            || streak.fetch_add(1, Relaxed).is_multiple_of(RETRY_PERIOD)
    }

    /// Notes what an execution on this build has found.
    pub fn note(&self, Export(export): Export, has_read_time: bool, ranges: &Ranges) {
        let streak = &self.streaks[export];
        let next = match streak.load(Relaxed) {
            _ if ranges.has_given_up() => PATIENCE + 1,
            before if ranges.is_time_pinned() => before.wrapping_add(1),
            _ => u32::from(has_read_time),
        };
        streak.store(next, Relaxed);
    }
}
