//! A module that has been rewritten in one way, and compiled.

use std::sync::Arc;

use wasm_tracking::{CallSites, Instrumented, Module, Options, Probes, instrument};
use wasmtime::OptLevel;

use super::code::MachineCode;
use super::prologue;
use super::settings::{self, CompileSettings};
use crate::engine::weights::Weights;
use crate::message::Error;

pub struct Build {
    pub code: MachineCode,
    pub call_sites: Arc<CallSites>,
    pub weights: Weights,
    /// Whether each native frame is within what its weight allows.
    frames_fit: bool,
}

impl Build {
    pub fn new(
        module: &Module,
        probes: Probes<'_>,
        weights: Weights,
        level: OptLevel,
        settings: &CompileSettings,
    ) -> Result<Self, Error> {
        let imports_memories =
            !matches!(probes, Probes::None | Probes::Light) || weights != Weights::LATEST;
        let options = Options { probes, imports_memories, weigh: &|body| weights.weigh(body) };
        let Instrumented { binary, call_sites, frame_limits } = instrument(module, options)?;
        let compiled = settings::compile(&binary, level, settings)?;
        let frames_fit = prologue::frames_fit(&compiled, &frame_limits);
        Ok(Self {
            code: MachineCode::new(compiled),
            call_sites: call_sites.into(),
            weights,
            frames_fit,
        })
    }

    /// An optimized build, unless a native frame outgrows its weight or the compiler refuses it.
    pub fn that_fits(
        module: &Module,
        probes: Probes<'_>,
        weights: Weights,
        settings: &CompileSettings,
    ) -> Result<Option<Self>, Error> {
        match Self::new(module, probes, weights, OptLevel::Speed, settings) {
            Err(Error::InvalidModule(_)) => Ok(None),
            build => Ok(Some(build?).filter(|build| build.frames_fit)),
        }
    }

    /// Probes and optimizations change no result. But each can make a native frame outgrow its weight,
    /// or take the module past a limit of the compiler's, and is then left out. The last attempt is the
    /// same at every level, so every level accepts the same modules.
    pub fn first_that_fits(
        module: &Module,
        follow_time: bool,
        weights: Weights,
        settings: &CompileSettings,
    ) -> Result<Self, Error> {
        for probes in follow_time.then_some(Probes::Light).into_iter().chain([Probes::None]) {
            if let Some(build) = Self::that_fits(module, probes, weights, settings)? {
                return Ok(build);
            }
        }
        // Each function's weight is chosen so that its frame fits in this build.
        Self::new(module, Probes::None, weights, OptLevel::None, settings)
    }
}
