//! Rewrites a module before it is compiled. The new code counts instructions and call depth, marks
//! the pages that it writes, exports all of its state, and reports how it uses the time.
//!
//! We add our globals, memory and function after the module's, so its code cannot name them and
//! its indices stay valid. The probes are the exception: they are imports, which shift its functions.

mod barrier;
mod follow;
mod function;
mod locals;
mod marked;
mod meter;
mod outcomes;
mod record;
mod sections;

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use rayon::iter::{IntoParallelIterator, ParallelIterator};
use wasmparser::{FuncToValidate, Payload, ValidPayload};

pub use self::follow::{Operation, PROBE_MODULE, Probe, arithmetic_fingerprints};
use self::follow::{Plan, Shortcut};
pub use self::record::read_log;
use self::sections::Sections;
use crate::module::Result;
use crate::module::{FunctionBody, Module, validator};
use crate::scratch::Scratch;

/// The names that an instrumented module exports.
pub mod names {
    pub const HEAP: &str = "memory";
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
    /// `i32`: the bytes in a scratch build's log.
    Logged,
    /// `i32`: the end of its heap.
    Allocated,
}

impl Register {
    const ALL: [Self; 8] = {
        use Register::*;
        [Fuel, Stack, Deep, Spoiled, Muted, Missing, Logged, Allocated]
    };

    pub fn index(self, module: &Module) -> u32 {
        module.globals.len() as u32 + self as u32
    }
}

/// The globals in which a call passes the handle of its result, and then those of its arguments.
pub fn handle_registers(module: &Module) -> RangeInclusive<u32> {
    let first = (module.globals.len() + Register::ALL.len()) as u32;
    first..=first + follow::MAX_ARGUMENTS as u32
}

/// How far a build follows the time and the balance, or that it records its reads.
#[derive(Clone, Copy)]
pub enum Probes<'a> {
    /// Not at all.
    None,
    /// Through the functions that fetch them, and those that they pass them to. It also notes which
    /// functions it enters.
    Light,
    /// Through every function, and through memory. Only the functions that are `true` here have their code.
    Shadow(&'a [bool]),
    /// It follows nothing, and is for [scratch executions](crate::Instance::enter_scratch).
    Scratch(&'a Scratch),
    /// It follows nothing, and notes [which way](crate::Instance::take_outcomes) each branch, `select` and
    /// comparison goes, and which functions are entered.
    Outcomes,
}

/// How to rewrite a module.
#[derive(Clone, Copy)]
pub struct Options<'a> {
    /// What it reports.
    pub probes: Probes<'a>,
    /// Whether it runs on the [memories of another instance](crate::Instance::lend_memories).
    pub imports_memories: bool,
    /// Weighs each function that calls another.
    pub weigh: &'a (dyn Fn(&FunctionBody<'_>) -> Weight + Sync),
}

/// What a function's frame counts for on the call stack, and the most bytes that its native frame may
/// then take. Only the host can check those.
pub type Weight = (i32, usize);

/// Where things are in the instrumented module.
struct Layout<'a> {
    module: &'a Module,
    plan: Plan,
    notes_entries: bool,
    /// Set if it notes outcomes, to the functions in which it does not.
    unnoted: Option<BTreeSet<u32>>,
    scratch: Option<&'a Scratch>,
    /// Whether it runs on the memories of an instance of the main build.
    imports_memories: bool,
}

impl Layout<'_> {
    fn register(&self, register: Register) -> u32 {
        register.index(self.module)
    }

    fn result_register(&self) -> u32 {
        *handle_registers(self.module).start()
    }

    fn argument_register(&self, position: usize) -> u32 {
        self.result_register() + 1 + position as u32
    }

    fn probes(&self) -> &'static [Probe] {
        if self.plan.is_empty() { &[] } else { &Probe::ALL }
    }

    fn probe(&self, probe: Probe) -> u32 {
        self.module.imports.len() as u32 + probe as u32
    }

    fn shortcuts(&self) -> &'static [Shortcut] {
        if self.plan.is_empty() { &[] } else { &Shortcut::ALL }
    }

    /// It must be one of [`Shortcut::ALL`].
    fn shortcut(&self, shortcut: Shortcut) -> u32 {
        let position = Shortcut::ALL.iter().position(|it| *it == shortcut);
        self.bulk_barrier() + 1 + position.expect("there is such a shortcut") as u32
    }

    fn function(&self, original: u32) -> u32 {
        let is_import = (original as usize) < self.module.imports.len();
        original + if is_import { 0 } else { self.probes().len() as u32 }
    }

    /// The index of [`barrier::bulk_function`].
    fn bulk_barrier(&self) -> u32 {
        self.function((self.module.imports.len() + self.module.shapes.len()) as u32)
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

/// An instruction in the original module.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Frame {
    /// The index of the function that holds it.
    pub function_index: u32,
    /// Where it is in the module's binary.
    pub module_offset: usize,
}

impl CallSites {
    /// The instruction that made the call.
    pub(crate) fn locate(&self, frame: &wasmtime::FrameInfo) -> Option<Frame> {
        let (function_index, at) =
            (frame.func_index().checked_sub(self.probes)?, frame.func_offset()?);
        let calls = self.functions.get(function_index.checked_sub(self.first_function)? as usize)?;
        let after = calls.partition_point(|(offset, _)| *offset as usize <= at);
        Some(Frame { function_index, module_offset: calls[after.checked_sub(1)?].1 as usize })
    }
}

/// A rewritten module.
pub struct Instrumented {
    /// In the binary format. It has two memories.
    pub binary: Vec<u8>,
    /// What [`Tracker::traced`](crate::Tracker::traced) needs.
    pub call_sites: CallSites,
    /// The second half of each function's [`Weight`], if it has one.
    pub frame_limits: Vec<Option<usize>>,
}

/// Rewrites a module. Run the result as an [`Instance`](crate::Instance).
pub fn instrument(module: &Module, options: Options<'_>) -> Result<Instrumented> {
    let Options { probes, imports_memories, weigh } = options;
    let (mut payloads, mut functions) = (Vec::new(), Vec::new());
    let (mut validator, parser) = validator();
    for payload in parser.parse_all(module.bytes()) {
        let payload = payload?;
        match validator.payload(&payload)? {
            ValidPayload::Func(function, body) => functions.push((function, body)),
            _ if matches!(payload, Payload::CustomSection(_)) => {}
            _ => payloads.push(payload),
        }
    }
    let first_function = module.imports.len() as u32;
    let body = |index: u32| {
        let (function, body) = &functions[(index - first_function) as usize];
        FunctionBody::validate(
            FuncToValidate { resources: function.resources.clone(), ..*function },
            body,
        )
    };
    let plan = match probes {
        Probes::None | Probes::Scratch(_) | Probes::Outcomes => Plan::default(),
        Probes::Light => follow::light_plan(module, body)?,
        Probes::Shadow(_) => Plan::shadow(module),
    };
    let notes_entries = matches!(probes, Probes::Light);
    let scratch = if let Probes::Scratch(scratch) = probes { Some(scratch) } else { None };
    let unnoted = matches!(probes, Probes::Outcomes).then(|| outcomes::unnoted(module));
    let layout = Layout { module, plan, notes_entries, unnoted, scratch, imports_memories };

    let mut sections = Sections::default();
    for payload in payloads {
        sections.copy(payload, &layout).expect("the module is valid");
    }
    let mut call_sites =
        CallSites { first_function, probes: layout.probes().len() as u32, functions: Vec::new() };
    let mut frame_limits = Vec::new();
    let rewrite = |index| {
        if matches!(probes, Probes::Shadow(has_code) if !has_code[(index - first_function) as usize])
        {
            return Ok(((function::missing(&layout), Box::default()), None));
        }
        if let Some(function) = record::replacement(index, &layout) {
            return Ok(((function, Box::default()), None));
        }
        let body = body(index)?;
        // Only one frame that calls nothing can be on the stack.
        let calls = body.instructions.iter().any(|step| step.calls());
        let (weight, frame_limit) = calls.then(|| weigh(&body)).unzip();
        Ok((function::rewrite(&body, weight, &layout), frame_limit))
    };
    let indices = first_function..first_function + functions.len() as u32;
    for rewritten in indices.into_par_iter().map(rewrite).collect::<Vec<Result<_>>>() {
        let ((function, calls), frame_limit) = rewritten?;
        frame_limits.push(frame_limit);
        sections.add_function(&function);
        call_sites.functions.push(calls);
    }
    Ok(Instrumented { binary: sections.finish(&layout), call_sites, frame_limits })
}
