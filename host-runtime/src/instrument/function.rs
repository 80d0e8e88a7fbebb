//! Rewrites one function: each original instruction, with the passes' code around it.

use wasm_encoder::{Function, InstructionSink, ValType};
use wasmparser::Operator;

use super::barrier::Barrier;
use super::follow::Follower;
use super::meter::Meter;
use super::{Layout, Register};
use crate::module::{Body, Step};

/// The locals that we add to a function. One that is never used costs nothing.
pub struct Locals {
    declared: Vec<(u32, ValType)>,
    count: u32,
}

impl Locals {
    pub fn of(body: &Body<'_>) -> Self {
        let declared = body.declared_locals.iter().map(|&(count, ty)| (count, encoded(ty)));
        Self { declared: declared.collect(), count: body.local_count }
    }

    /// The index of the first of `count` new locals.
    pub fn add(&mut self, count: u32, ty: ValType) -> u32 {
        self.declared.push((count, ty));
        self.count += count;
        self.count - count
    }
}

/// The new function, and its [call sites](super::CallSites).
pub fn rewrite(
    body: &Body<'_>,
    module: &[u8],
    layout: &Layout<'_>,
) -> (Function, Box<[(u32, u32)]>) {
    let mut locals = Locals::of(body);
    let meter = Meter::new(body, layout, &mut locals);
    let mut barrier = Barrier::new(body, layout, &mut locals);
    let mut follower = Follower::new(body, layout, &mut locals);

    let mut function = Function::new(locals.declared);
    let mut call_sites = Vec::new();
    if let Some(follower) = &follower {
        follower.enter(&mut function.instructions());
    }
    meter.enter(&mut function.instructions());
    for (position, step) in body.steps.iter().enumerate() {
        let code = &mut function.instructions();
        meter.before(position, code);
        if let Some(follower) = &mut follower {
            follower.before(position, code);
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
        if let Some(follower) = &mut follower {
            follower.after(step, code);
        }
    }
    (function, call_sites.into())
}

/// Writes a step that names a function. Returns false for any other.
fn renumber(step: &Step<'_>, layout: &Layout<'_>, code: &mut InstructionSink<'_>) -> bool {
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

fn encoded(ty: wasmparser::ValType) -> ValType {
    match ty {
        wasmparser::ValType::I32 => ValType::I32,
        wasmparser::ValType::I64 => ValType::I64,
        wasmparser::ValType::F32 => ValType::F32,
        wasmparser::ValType::F64 => ValType::F64,
        wasmparser::ValType::V128 => ValType::V128,
        // The validator allows no other reference.
        wasmparser::ValType::Ref(_) => ValType::FUNCREF,
    }
}
