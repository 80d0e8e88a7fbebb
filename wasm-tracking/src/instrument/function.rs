//! Rewrites one function: each original instruction, with the passes' code around it.

use wasm_encoder::Function;
use wasm_encoder::reencode::Reencode;
use wasmparser::Operator::{self, *};

use super::barrier::{Barrier, in_marks};
use super::follow::{Guard, ValueTracker};
use super::locals::Locals;
use super::meter::Meter;
use super::outcomes::Outcomes;
use super::record::Recorder;
use super::sections::Translate;
use super::{Layout, Register};
use crate::marks;
use crate::module::FunctionBody;

/// Returns the new function and its [call sites](super::CallSites).
pub fn rewrite(
    body: &FunctionBody<'_>,
    weight: Option<i32>,
    layout: &Layout<'_>,
) -> (Function, Box<[(u32, u32)]>) {
    let mut locals = Locals::of(body, layout);
    let mut meter = Meter::new(body, weight, layout, &mut locals);
    let mut barrier = Barrier::new(body, layout, &mut locals);
    let mut tracker = ValueTracker::new(body, layout, &mut locals);
    let is_guarded = tracker.is_none() && layout.plan.is_shadow();
    let guard = is_guarded.then(|| Guard::new(layout, &mut locals));
    let mut outcomes = Outcomes::new(body, layout, &mut locals);
    let recorder = Recorder::new(body, layout, &mut locals);

    let mut function = Function::new(locals.declared);
    let mut call_sites = Vec::new();
    if layout.notes_entries {
        let offset = marks::ENTERED_OFFSET + body.index as usize - layout.module.imports.len();
        function.instructions().i32_const(0).i32_const(1).i32_store8(in_marks(offset));
    }
    if let Some(tracker) = &mut tracker {
        tracker.enter(&mut function.instructions());
    } else if let Some(guard) = &guard {
        call_sites.push((0, body.instructions[0].bytes.start as u32));
        guard.enter(body, &mut function.instructions());
    }
    outcomes.iter_mut().for_each(|outcomes| outcomes.enter(&mut function.instructions()));
    meter.enter(&mut function.instructions());
    for (position, step) in body.instructions.iter().enumerate() {
        // In a followed function, any instruction may call a probe.
        if step.calls() || tracker.is_some() || is_guarded {
            call_sites.push((function.byte_len() as u32, step.bytes.start as u32));
        }
        let code = &mut function.instructions();
        outcomes.iter_mut().for_each(|outcomes| outcomes.before(position, code));
        meter.before(position, code);
        if let Some(tracker) = &mut tracker {
            tracker.before(position, code);
        }
        guard.iter().for_each(|guard| guard.before(step, code));
        if let Some(recorder) = &recorder {
            recorder.before(step, code);
        }
        barrier.before(step, code);
        if spoils_instance(&step.op) {
            code.i32_const(1).global_set(layout.register(Register::Spoiled));
        }

        if names_function_or_type(&step.op) {
            let translated = Translate(layout).instruction(step.op.clone());
            function.instruction(&translated.expect("it is valid"));
        } else {
            function.raw(layout.module.bytes()[step.bytes.clone()].iter().copied());
        }

        let code = &mut function.instructions();
        barrier.after(step, code);
        if let Some(tracker) = &mut tracker {
            tracker.after(step, code);
        }
        guard.iter().for_each(|guard| guard.after(step, code));
    }
    (function, call_sites.into())
}

/// Stands in for a function of any type that the shadow build leaves out.
pub fn missing(layout: &Layout<'_>) -> Function {
    let mut function = Function::new([]);
    let missing = layout.register(Register::Missing);
    function.instructions().i32_const(1).global_set(missing).unreachable().end();
    function
}

fn names_function_or_type(op: &Operator<'_>) -> bool {
    matches!(op, Call { .. } | ReturnCall { .. } | RefFunc { .. } | RefNull { .. })
        || matches!(op, Block { .. } | Loop { .. } | If { .. } | TypedSelect { .. })
}

/// Whether it changes something that a snapshot does not hold, so that only a new instance undoes it.
fn spoils_instance(op: &Operator<'_>) -> bool {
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
