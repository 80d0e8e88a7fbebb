//! A program's shadow build, and which of its methods run on it.
//!
//! That build follows the time everywhere, so it is slower to compile and to run. It starts with
//! just the functions that the first query to need it has entered, and grows with later ones. A
//! method leaves it again if it gains nothing. Every build gives the same answer, so these choices
//! change only how long an answer is kept.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use wasm_tracking::{Module, Probes, Ranges};
use wasmtime::OptLevel;

use super::build::Build;
use super::settings::CompileSettings;
use crate::engine::weights::Weights;

/// A query waits while a build compiles. So all builds of one program together have at most this
/// many instructions.
const MAX_INSTRUCTIONS: usize = 2_500_000;
/// A function takes about as long to compile as this many instructions, even if it has no code.
const FUNCTION_OVERHEAD: usize = 4;
/// Once partial builds have cost one in this many parts of a whole one, the next is whole.
const PARTIAL_DIVISOR: usize = 4;
/// So is the last of this many. An instance keeps each build that it has run.
const MAX_BUILDS: usize = 12;
/// A method leaves the build after this many executions in a row have pinned the time there too.
const PATIENCE: u32 = 16;
/// It then tries the build again at one in this many executions that pin the time.
const RETRY_PERIOD: u32 = 64;

pub struct ShadowBuild {
    latest: ArcSwapOption<Build>,
    /// Locked while a build compiles. `None` once there can be no other build.
    growth: Mutex<Option<Growth>>,
    /// By export. It is zero until the method needs this build, and one while that pays. It
    /// counts up from there with each execution that pins the time.
    streaks: Box<[AtomicU32]>,
}

struct Growth {
    /// For each function that the module defines.
    has_code: Vec<bool>,
    /// The instructions of all builds so far.
    spent: usize,
    builds: usize,
}

impl Growth {
    /// Chooses the functions of the next build. Returns false if it cannot be afforded.
    fn add(&mut self, module: &Module, entered: &[bool]) -> bool {
        let shapes = &module.shapes;
        let cost = |has_code: &[bool]| -> usize {
            let code = shapes.iter().zip(has_code).filter(|(_, has_code)| **has_code);
            code.map(|(shape, _)| shape.instructions).sum::<usize>()
                + shapes.len() * FUNCTION_OVERHEAD
        };
        let partial: Vec<_> =
            self.has_code.iter().zip(entered).map(|(old, new)| old | new).collect();
        let whole = vec![true; shapes.len()];
        self.builds += 1;
        // A main build with no probes has noted no function.
        let may_be_partial = partial != self.has_code && self.builds < MAX_BUILDS;
        let is_cheap = self.spent + cost(&partial) <= cost(&whole) / PARTIAL_DIVISOR;
        let can_be_whole = self.spent + cost(&whole) <= MAX_INSTRUCTIONS;
        self.has_code = if may_be_partial && (is_cheap || !can_be_whole) { partial } else { whole };
        self.spent += cost(&self.has_code);
        self.spent <= MAX_INSTRUCTIONS
    }
}

impl ShadowBuild {
    pub fn new(module: &Module) -> Self {
        let growth = Growth { has_code: vec![false; module.shapes.len()], spent: 0, builds: 0 };
        Self {
            latest: ArcSwapOption::empty(),
            // An import would not take the handles that an indirect call passes to it.
            growth: Mutex::new((!module.has_indirect_imports).then_some(growth)),
            streaks: module.exports.iter().map(|_| AtomicU32::new(0)).collect(),
        }
    }

    pub fn latest(&self) -> Option<Arc<Build>> {
        self.latest.load_full()
    }

    /// A later build than `tried`, which has lacked a function, if there can be one. `entered` finds
    /// the functions that the execution needs.
    pub fn grow(
        &self,
        tried: Option<&Arc<Build>>,
        module: &Module,
        settings: &CompileSettings,
        entered: impl FnOnce() -> Option<Vec<bool>>,
    ) -> Option<Arc<Build>> {
        let newer = || self.latest().filter(|it| tried.is_none_or(|tried| !Arc::ptr_eq(it, tried)));
        if self.growth.try_lock().is_some_and(|growth| growth.is_none()) {
            return newer();
        }
        // The execution may wait for memory that other queries hold, so it runs outside the lock.
        let entered = entered()?;
        let mut growth = self.growth.lock();
        if let Some(build) = newer() {
            return Some(build);
        }
        let mut next = growth.take()?;
        let probes = next.add(module, &entered).then_some(Probes::Shadow(&next.has_code))?;
        let build = Build::new(module, probes, Weights::LATEST, OptLevel::Speed, settings).ok();
        self.latest.store(Some(Arc::new(build.filter(|build| build.frames_fit)?)));
        *growth = Some(next);
        self.latest()
    }

    /// Notes that the method has needed a function which no build will have.
    pub fn note_failure(&self, export: usize) {
        self.streaks[export].store(PATIENCE + 1, Relaxed);
    }

    /// Whether the method should run on this build straight away.
    pub fn is_preferred(&self, export: usize) -> bool {
        (1..=PATIENCE).contains(&self.streaks[export].load(Relaxed))
    }

    /// Notes that the method has pinned the time on the main build. Returns whether to run it again.
    pub fn is_worth_trying(&self, export: usize) -> bool {
        let streak = &self.streaks[export];
        streak.load(Relaxed) <= PATIENCE
            || streak.fetch_add(1, Relaxed).is_multiple_of(RETRY_PERIOD)
    }

    /// Notes what an execution on this build has found.
    pub fn note(&self, export: usize, has_read_time: bool, ranges: &Ranges) {
        let streak = &self.streaks[export];
        let next = match streak.load(Relaxed) {
            _ if ranges.has_given_up() => PATIENCE + 1,
            before if ranges.is_time_pinned() => before.wrapping_add(1),
            _ => u32::from(has_read_time),
        };
        streak.store(next, Relaxed);
    }
}
