//! A module that has been rewritten in one way, and compiled.

use wasmtime::OptLevel;

use super::code::MachineCode;
use super::engine::{self, CompileSettings};
use super::prologue;
use crate::instrument::{CallSites, Instrumented, Probes, Weights, instrument};
use crate::message::Error;
use crate::module::Module;

pub struct Build {
    pub code: MachineCode,
    pub call_sites: CallSites,
    pub weights: Weights,
    /// Whether each native frame is within what its weight allows.
    pub(super) frames_fit: bool,
}

impl Build {
    pub(super) fn new(
        module: &Module,
        probes: Probes<'_>,
        weights: Weights,
        level: OptLevel,
        settings: &CompileSettings,
    ) -> Result<Self, Error> {
        let Instrumented { binary, call_sites, frame_limits } =
            instrument(module, probes, weights)?;
        let compiled = engine::compile(&binary, level, settings)?;
        let frames_fit = prologue::frames_fit(&compiled, &frame_limits);
        Ok(Self { code: MachineCode::new(compiled), call_sites, weights, frames_fit })
    }
}
