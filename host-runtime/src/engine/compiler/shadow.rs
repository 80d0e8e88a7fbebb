//! A program's shadow build.
//!
//! That build follows the time everywhere, so it is slower to compile and to run. It starts with
//! just the functions that the first query to need it has entered, and grows with later ones.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use wasm_tracking::{Module, Probes};

use super::build::Build;
use super::settings::CompileSettings;
use crate::engine::weights::Weights;

/// All builds of one program together have at most this many instructions.
const MAX_INSTRUCTIONS: usize = 2_500_000;
/// A function takes about as long to compile as this many instructions, even if it has no code.
const FUNCTION_OVERHEAD: usize = 4;
/// Once partial builds have cost one in this many parts of a whole one, the next is whole.
const PARTIAL_DIVISOR: usize = 4;
/// So is the last of this many. An instance keeps each build that it has run.
const MAX_BUILDS: usize = 12;

pub struct ShadowBuild {
    latest: ArcSwapOption<Build>,
    /// Locked while a build compiles. `None` once there can be no other build.
    growth: Mutex<Option<Growth>>,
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
        }
    }

    pub fn latest(&self) -> Option<Arc<Build>> {
        self.latest.load_full()
    }

    /// Whether there can be a later build. One that compiles now counts only for who `may_wait`.
    pub fn can_grow(&self, may_wait: bool) -> bool {
        self.growth.try_lock().map_or(may_wait, |growth| growth.is_some())
    }

    /// A later build than `tried`, which has lacked a function, if there can be one. `entered` has
    /// the functions that the execution needs.
    pub fn grow(
        &self,
        tried: Option<&Arc<Build>>,
        module: &Module,
        settings: &CompileSettings,
        entered: &[bool],
    ) -> Option<Arc<Build>> {
        let mut growth = self.growth.lock();
        let newer = self.latest().filter(|it| tried.is_none_or(|tried| !Arc::ptr_eq(it, tried)));
        if newer.is_some() {
            return newer;
        }
        let mut next = growth.take()?;
        let probes = next.add(module, entered).then_some(Probes::Shadow(&next.has_code))?;
        let build = Build::that_fits(module, probes, Weights::LATEST, settings).ok()??;
        self.latest.store(Some(Arc::new(build)));
        *growth = Some(next);
        self.latest()
    }
}
