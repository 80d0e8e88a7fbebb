//! Notes which way each of an execution's decisions has gone. It adds no branch.
//!
//! Stored tags name outcomes by their numbers, so the numbering is part of their format.

use std::collections::BTreeSet;

use wasm_encoder::{InstructionSink, ValType};
use wasmparser::Operator::*;

use super::Layout;
use super::barrier::in_marks;
use super::locals::Locals;
use crate::marks::OUTCOMES_OFFSET;
use crate::module::{FunctionBody, Module};
use crate::scratch::Scratch;

/// The allocator takes new paths for as long as the heap grows, and decides nothing but addresses.
pub fn unnoted(module: &Module) -> BTreeSet<u32> {
    Scratch::find(module).map(|it| it.allocator.functions(module)).unwrap_or_default()
}

pub struct Outcomes<'a> {
    body: &'a FunctionBody<'a>,
    next: usize,
    value: u32,
}

impl<'a> Outcomes<'a> {
    pub fn new(
        body: &'a FunctionBody<'a>,
        layout: &Layout<'_>,
        locals: &mut Locals,
    ) -> Option<Self> {
        layout.unnoted.as_ref().filter(|it| !it.contains(&body.index))?;
        let next = layout.module.shape(body.index)?.outcomes.start;
        Some(Self { body, next, value: locals.add(1, ValType::I32) })
    }

    /// An indirect call decides which function is entered.
    pub fn enter(&mut self, code: &mut InstructionSink<'_>) {
        code.i32_const(0);
        self.note(1, code);
    }

    /// Each decision is on the stack by the next instruction.
    pub fn before(&mut self, position: usize, code: &mut InstructionSink<'_>) {
        let (count, value) = (self.body.outcomes_at(position), self.value);
        let instruction = &self.body.instructions[position];
        if count == 0 {
            return;
        }
        code.local_tee(value).local_get(value);
        if let BrTable { targets } = &instruction.op {
            let default = targets.len() as i32;
            code.i32_const(default).local_get(value).i32_const(default).i32_lt_u().select();
        } else {
            code.i32_eqz();
        }
        self.note(count, code);
    }

    fn note(&mut self, count: usize, code: &mut InstructionSink<'_>) {
        code.i32_const(1).i32_store8(in_marks(OUTCOMES_OFFSET + self.next));
        self.next += count;
    }
}
