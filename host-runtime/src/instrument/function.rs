//! Rewrites one function: each original instruction, with the passes' code around it.

use wasm_encoder::{Function, InstructionSink};
use wasmparser::Operator;

use super::barrier::Barrier;
use super::follow::ValueTracker;
use super::locals::Locals;
use super::meter::Meter;
use super::{Layout, Register};
use crate::module::{FunctionBody, Instruction};

/// The new function, and its [call sites](super::CallSites).
pub fn rewrite(
    body: &FunctionBody<'_>,
    weight: Option<i32>,
    module: &[u8],
    layout: &Layout<'_>,
) -> (Function, Box<[(u32, u32)]>) {
    let mut locals = Locals::of(body);
    let meter = Meter::new(body, weight, layout, &mut locals);
    let mut barrier = Barrier::new(body, layout, &mut locals);
    let mut tracker = ValueTracker::new(body, layout, &mut locals);

    let mut function = Function::new(locals.declared);
    let mut call_sites = Vec::new();
    if let Some(tracker) = &tracker {
        tracker.enter(&mut function.instructions());
    }
    meter.enter(&mut function.instructions());
    for (position, step) in body.steps.iter().enumerate() {
        let code = &mut function.instructions();
        meter.before(position, code);
        if let Some(tracker) = &mut tracker {
            tracker.before(position, code);
        }
        barrier.before(step, code);
        if spoils_instance(&step.op) {
            code.i32_const(1).global_set(layout.register(Register::Spoiled));
        }
        if step.calls() {
            call_sites.push((function.byte_len() as u32, step.bytes.start as u32));
        }

        if !renumber(step, layout, &mut function.instructions()) {
            function.raw(module[step.bytes.clone()].iter().copied());
        }

        let code = &mut function.instructions();
        barrier.after(step, code);
        if let Some(tracker) = &mut tracker {
            tracker.after(step, code);
        }
    }
    (function, call_sites.into())
}

/// Writes a step that names a function. Returns false for any other.
fn renumber(step: &Instruction<'_>, layout: &Layout<'_>, code: &mut InstructionSink<'_>) -> bool {
    match step.op {
        Operator::Call { function_index } => code.call(layout.function(function_index)),
        Operator::ReturnCall { function_index } => {
            code.return_call(layout.function(function_index))
        }
        Operator::RefFunc { function_index } => code.ref_func(layout.function(function_index)),
        _ => return false,
    };
    true
}

fn spoils_instance(op: &Operator<'_>) -> bool {
    use Operator::*;
    matches!(
        op,
        TableSet { .. }
            | TableGrow { .. }
            | TableFill { .. }
            | TableCopy { .. }
            | TableInit { .. }
            | ElemDrop { .. }
            | DataDrop { .. }
    )
}
