//! Rewrites a module before it is compiled. The new code counts instructions and call depth, marks
//! the pages that it writes, exports all of its state, and reports how it uses the time.
//!
//! We add our globals, memory and function after the canister's, so its code cannot name them and
//! its indices stay valid. The probes are the exception: they are imports, which shift its functions.

mod barrier;
mod follow;
mod function;
mod ic_frame;
mod liveness;
mod locals;
mod marked;
mod meter;
mod sections;
mod weight;

use std::ops::RangeInclusive;

use rayon::iter::{IntoParallelIterator, ParallelIterator};
use wasmparser::{FuncToValidate, Payload, ValidPayload};

use self::follow::Plan;
pub use self::follow::{Operation, PROBE_MODULE, Probe};
use self::sections::Sections;
pub use self::weight::Weights;
use crate::message::Error;
use crate::module::{FunctionBody, Module, Outline, validator};

/// The names that an instrumented module exports.
pub mod names {
    pub const HEAP: &str = "heap";
    pub const MARKS: &str = "marks";
    pub const TABLE: &str = "table";

    pub fn global(index: u32) -> String {
        format!("g{index}")
    }

    pub fn function(export: usize) -> String {
        format!("f{export}")
    }
}

/// The globals that we add, through which the host and our code talk to each other.
#[derive(Clone, Copy)]
pub enum Register {
    /// `i64`: instructions left. Negative once the limit is passed.
    Fuel,
    /// `i32`: the room that is left on the call stack. Negative after an overflow.
    Stack,
    /// `i32`: the bits that every such room has had in common. High ones go once the stack is deep.
    Deep,
    /// `i32`: set once a table or a segment has changed, which only a new instance undoes.
    Spoiled,
    /// `i32`: set to -1 by the host to turn the probes off.
    Muted,
    /// `i32`: set by a function that the shadow build has no code for, which then traps.
    Missing,
}

impl Register {
    const ALL: [Self; 6] =
        [Self::Fuel, Self::Stack, Self::Deep, Self::Spoiled, Self::Muted, Self::Missing];

    pub fn index(self, outline: &Outline) -> u32 {
        outline.global_count + self as u32
    }
}

/// The globals in which a call passes the handle of its result, and then those of its arguments.
pub fn handle_registers(outline: &Outline) -> RangeInclusive<u32> {
    let first = outline.global_count + Register::ALL.len() as u32;
    first..=first + follow::MAX_ARGUMENTS as u32
}

/// How far a build follows the time and the balance.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Probes<'a> {
    None,
    /// Through the functions that fetch them, and those that they pass them to. It also notes which
    /// functions it enters.
    Light,
    /// Through every function, and through memory. Only the functions that are `true` here have their code.
    Shadow(&'a [bool]),
}

/// Where things are in the instrumented module.
struct Layout<'a> {
    outline: &'a Outline,
    plan: Plan,
    notes_entries: bool,
    /// Whether it runs on the memories of an instance of the main build.
    imports_memories: bool,
}

impl Layout<'_> {
    fn register(&self, register: Register) -> u32 {
        register.index(self.outline)
    }

    fn result_register(&self) -> u32 {
        *handle_registers(self.outline).start()
    }

    fn argument_register(&self, position: usize) -> u32 {
        self.result_register() + 1 + position as u32
    }

    fn probes(&self) -> &'static [Probe] {
        if self.plan.is_empty() { &[] } else { &Probe::ALL }
    }

    fn probe(&self, probe: Probe) -> u32 {
        self.outline.imports.len() as u32 + probe as u32
    }

    fn function(&self, original: u32) -> u32 {
        let is_import = (original as usize) < self.outline.imports.len();
        original + if is_import { 0 } else { self.probes().len() as u32 }
    }

    /// The index of [`barrier::bulk_function`].
    fn bulk_barrier(&self) -> u32 {
        self.function((self.outline.imports.len() + self.outline.shapes.len()) as u32)
    }
}

/// Maps the frames of a running instance back to the original module.
#[derive(Default)]
pub struct CallSites {
    first_function: u32,
    probes: u32,
    /// For each function and each call in it: the offset in the new body, and in the old module.
    functions: Vec<Box<[(u32, u32)]>>,
}

impl CallSites {
    /// The original function, and the offset of the instruction that made the call.
    pub fn locate(&self, function: u32, body_offset: usize) -> Option<(u32, usize)> {
        let original = function.checked_sub(self.probes)?;
        let calls = self.functions.get(original.checked_sub(self.first_function)? as usize)?;
        let after = calls.partition_point(|(offset, _)| *offset as usize <= body_offset);
        Some((original, calls[after.checked_sub(1)?].1 as usize))
    }
}

pub struct Instrumented {
    pub binary: Vec<u8>,
    pub call_sites: CallSites,
    /// For each function that calls another: the most that its native frame may take, in bytes.
    pub frame_limits: Vec<Option<usize>>,
}

pub fn instrument(
    module: &Module,
    probes: Probes<'_>,
    weights: Weights,
) -> Result<Instrumented, Error> {
    let outline = module.outline();
    let (mut payloads, mut functions) = (Vec::new(), Vec::new());
    let (mut validator, parser) = validator();
    for payload in parser.parse_all(module.bytes()) {
        let payload = payload.map_err(Error::invalid_module)?;
        match validator.payload(&payload).map_err(Error::invalid_module)? {
            ValidPayload::Func(function, body) => functions.push((function, body)),
            _ if matches!(payload, Payload::CustomSection(_)) => {}
            _ => payloads.push(payload),
        }
    }
    let first_function = outline.imports.len() as u32;
    let body = |index: u32| {
        let (function, body) = &functions[(index - first_function) as usize];
        FunctionBody::validate(
            FuncToValidate { resources: function.resources.clone(), ..*function },
            body,
        )
    };
    let plan = match probes {
        Probes::None => Plan::default(),
        Probes::Light => follow::light_plan(outline, body)?,
        Probes::Shadow(_) => Plan::shadow(outline),
    };
    let imports_memories = plan.is_shadow() || weights != Weights::LATEST;
    let layout = Layout { outline, plan, notes_entries: probes == Probes::Light, imports_memories };

    let mut sections = Sections::default();
    for payload in payloads {
        sections.copy(payload, &layout).map_err(Error::invalid_module)?;
    }
    let mut call_sites =
        CallSites { first_function, probes: layout.probes().len() as u32, functions: Vec::new() };
    let mut frame_limits = Vec::new();
    let rewrite = |index| {
        if matches!(probes, Probes::Shadow(has_code) if !has_code[(index - first_function) as usize])
        {
            return Ok(((function::missing(&layout), Box::default()), None));
        }
        let body = body(index)?;
        let weight = weights.weight(&body);
        let frame_limit = weight.map(|weight| weights.frame_limit(&body, weight));
        Ok((function::rewrite(&body, weight, module.bytes(), &layout), frame_limit))
    };
    let indices = first_function..first_function + functions.len() as u32;
    for rewritten in indices.into_par_iter().map(rewrite).collect::<Vec<Result<_, Error>>>() {
        let ((function, calls), frame_limit) = rewritten?;
        frame_limits.push(frame_limit);
        sections.add_function(&function);
        call_sites.functions.push(calls);
    }
    Ok(Instrumented { binary: sections.finish(&layout), call_sites, frame_limits })
}
