//! Follows the time through the function that fetched it. `docs/tracking.md` has the argument.
//!
//! Beside each local and operand that may hold a value made from the time lives a *handle*: the
//! host's name for how it was made, or zero. Copies copy the handle, the [`Operation`]s report to
//! the host, and anything else that takes such a value first *pins* it.

use std::collections::HashSet;

use wasm_encoder::{BlockType, InstructionSink, ValType};
use wasmparser::Operator;

use super::function::Locals;
use super::{Layout, Register};
use crate::module::{Body, Outline, Shape, Step};

pub const PROBE_MODULE: &str = "follow";

const MAX_WRAPPER_DEPTH: usize = 8;
/// How often to go over a function to learn which locals need handles. Any choice is sound.
const LEARNING_ROUNDS: usize = 3;
const MAX_INSTRUCTIONS: usize = 100_000;
const MAX_VARIABLES: usize = 4_000;

/// The host functions that followed code calls.
#[derive(Clone, Copy)]
pub enum Probe {
    /// Claims the handle of the value that a source has just returned.
    Take,
    /// Offers the handle of the value that a wrapper returns.
    Give,
    /// Says that the value must stay as it is.
    Pin,
    /// Reports an operation and both operands with their handles, for the result's handle.
    Operate,
}

impl Probe {
    pub(super) const ALL: [Self; 4] = [Self::Take, Self::Give, Self::Pin, Self::Operate];

    pub fn name(self) -> &'static str {
        ["take", "give", "pin", "operate"][self as usize]
    }

    pub(super) fn signature(self) -> (&'static [ValType], &'static [ValType]) {
        use ValType::{I32, I64};
        match self {
            Self::Take => (&[], &[I32]),
            Self::Give | Self::Pin => (&[I32], &[]),
            Self::Operate => (&[I32, I64, I32, I64, I32], &[I32]),
        }
    }
}

/// The instructions on two `i64`s that the host can reason about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Add,
    Sub,
    Mul,
    DivUnsigned,
    DivSigned,
    RemUnsigned,
    ShiftRight,
    // A comparison stands for its negation too.
    Equal,
    LessUnsigned,
    LessSigned,
    GreaterUnsigned,
    GreaterSigned,
}

impl Operation {
    pub fn from_number(number: u32) -> Option<Self> {
        use Operation::*;
        let arithmetic = [Add, Sub, Mul, DivUnsigned, DivSigned, RemUnsigned, ShiftRight];
        let comparisons = [Equal, LessUnsigned, LessSigned, GreaterUnsigned, GreaterSigned];
        arithmetic.into_iter().chain(comparisons).find(|operation| *operation as u32 == number)
    }

    fn of(op: &Operator<'_>) -> Option<Self> {
        use Operator::*;
        Some(match op {
            I64Add => Self::Add,
            I64Sub => Self::Sub,
            I64Mul => Self::Mul,
            I64DivU => Self::DivUnsigned,
            I64DivS => Self::DivSigned,
            I64RemU => Self::RemUnsigned,
            I64ShrU => Self::ShiftRight,
            I64Eq | I64Ne | I64Eqz => Self::Equal,
            I64LtU | I64GeU => Self::LessUnsigned,
            I64LtS | I64GeS => Self::LessSigned,
            I64GtU | I64LeU => Self::GreaterUnsigned,
            I64GtS | I64LeS => Self::GreaterSigned,
            _ => return None,
        })
    }

    fn is_comparison(self) -> bool {
        self as u32 >= Self::Equal as u32
    }
}

/// The functions whose result comes with a handle: the imports that return the time or the balance,
/// and their wrappers. A wrapper calls a source, returns an `i64`, and has no branch.
#[derive(Default)]
pub struct Sources(HashSet<u32>);

impl Sources {
    pub fn of(outline: &Outline) -> Self {
        let imports = outline.imports.iter().zip(0..);
        let mut sources = Self(
            imports.filter(|(import, _)| import.is_followed()).map(|(_, index)| index).collect(),
        );
        for _ in 0..MAX_WRAPPER_DEPTH {
            let functions = outline.shapes.iter().zip(outline.imports.len() as u32..);
            let wrappers: Vec<u32> = functions
                .filter(|(shape, _)| {
                    shape.returns_i64 && shape.has_one_path && sources.reach(shape)
                })
                .map(|(_, index)| index)
                .collect();
            sources.0.extend(wrappers);
        }
        sources
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether to follow a function. One that is not followed claims no handle, so reads exactly.
    fn reach(&self, shape: &Shape) -> bool {
        shape.instructions <= MAX_INSTRUCTIONS
            && shape.variables <= MAX_VARIABLES
            && shape.callees.iter().any(|callee| self.0.contains(callee))
    }
}

pub struct Follower<'a> {
    steps: &'a [Step<'a>],
    layout: &'a Layout<'a>,
    is_wrapper: bool,
    is_learning: bool,
    /// Which locals and operands have a handle.
    locals: Vec<bool>,
    operands: Vec<bool>,
    /// Whether what the current step pushes has one.
    result: bool,
    first_local_handle: u32,
    first_operand_handle: u32,
    /// Two `i64` locals.
    values: u32,
    condition: u32,
}

impl<'a> Follower<'a> {
    pub fn new(body: &'a Body<'a>, layout: &'a Layout<'a>, locals: &mut Locals) -> Option<Self> {
        let shape = &layout.outline.shapes[body.index as usize - layout.outline.imports.len()];
        if !layout.sources.reach(shape) {
            return None;
        }
        let mut follower = Self {
            steps: &body.steps,
            layout,
            is_wrapper: layout.sources.0.contains(&body.index),
            is_learning: true,
            locals: vec![false; body.local_count as usize],
            operands: Vec::new(),
            result: false,
            first_local_handle: locals.add(body.local_count, ValType::I32),
            first_operand_handle: locals.add(body.max_height() as u32, ValType::I32),
            values: locals.add(2, ValType::I64),
            condition: locals.add(1, ValType::I32),
        };
        for _ in 0..LEARNING_ROUNDS {
            let mut discarded = Vec::new();
            for (position, step) in body.steps.iter().enumerate() {
                follower.before(position, &mut InstructionSink::new(&mut discarded));
                follower.after(step, &mut InstructionSink::new(&mut discarded));
            }
            follower.operands.clear();
        }
        follower.is_learning = false;
        Some(follower)
    }

    pub fn before(&mut self, position: usize, code: &mut InstructionSink<'_>) {
        use Operator::*;
        let step = &self.steps[position];
        self.result = false;
        if !step.reachable {
            return;
        }
        let first = self.operands.len() - step.pops;
        let any_handle = self.operands[first..].contains(&true);
        let returns = matches!(step.op, Return) || position + 1 == self.steps.len();
        match step.op {
            _ if returns && self.is_wrapper => {
                self.get_handle(first, code);
                code.call(self.layout.probe(Probe::Give));
            }
            LocalGet { local_index } if self.locals[local_index as usize] => {
                code.local_get(self.first_local_handle + local_index);
                self.set_result(first, code);
            }
            LocalSet { local_index } | LocalTee { local_index } => {
                self.assign(local_index, first, code)
            }
            _ if !any_handle => {}
            Drop => {}
            Select | TypedSelect { .. } => {
                code.local_set(self.condition);
                self.get_handle(first, code);
                self.get_handle(first + 1, code);
                code.local_get(self.condition).select();
                self.set_result(first, code);
                code.local_get(self.condition);
            }
            ref op => match Operation::of(op) {
                Some(operation) => self.operate(operation, first, code),
                None => (first..self.operands.len()).for_each(|operand| self.pin(operand, code)),
            },
        }
    }

    pub fn after(&mut self, step: &Step<'_>, code: &mut InstructionSink<'_>) {
        if let Operator::Call { function_index } = step.op
            && self.layout.sources.0.contains(&function_index)
        {
            code.call(self.layout.probe(Probe::Take));
            self.set_result(step.height_after - 1, code);
        }
        step.apply(&mut self.operands, self.result);
    }

    fn assign(&mut self, local: u32, operand: usize, code: &mut InstructionSink<'_>) {
        self.result = self.operands[operand];
        self.locals[local as usize] |= self.result && self.is_learning;
        if self.locals[local as usize] {
            self.get_handle(operand, code);
            code.local_set(self.first_local_handle + local);
        } else {
            self.pin(operand, code);
        }
    }

    fn operate(&mut self, operation: Operation, first: usize, code: &mut InstructionSink<'_>) {
        let (left, right) = (self.values, self.values + 1);
        let is_unary = first + 1 == self.operands.len();
        if is_unary {
            code.local_tee(left).i64_const(0).local_set(right);
        } else {
            code.local_set(right).local_tee(left).local_get(right);
        }
        self.get_handle(first, code);
        self.get_handle(first + 1, code);
        code.i32_or();
        self.if_listening(BlockType::Result(ValType::I32), code);
        code.i32_const(operation as i32).local_get(left);
        self.get_handle(first, code);
        code.local_get(right);
        self.get_handle(first + 1, code);
        code.call(self.layout.probe(Probe::Operate)).else_().i32_const(0).end();
        if operation.is_comparison() {
            code.drop();
        } else {
            self.set_result(first, code);
        }
    }

    fn pin(&self, operand: usize, code: &mut InstructionSink<'_>) {
        if self.operands[operand] {
            self.get_handle(operand, code);
            self.if_listening(BlockType::Empty, code);
            self.get_handle(operand, code);
            code.call(self.layout.probe(Probe::Pin)).end();
        }
    }

    /// Takes a handle, and opens an `if` for when it is not zero and the probes are not muted.
    fn if_listening(&self, ty: BlockType, code: &mut InstructionSink<'_>) {
        code.i32_const(0)
            .global_get(self.layout.register(Register::Muted))
            .i32_eqz()
            .select()
            .if_(ty);
    }

    fn get_handle(&self, operand: usize, code: &mut InstructionSink<'_>) {
        match self.operands.get(operand) {
            Some(true) => code.local_get(self.first_operand_handle + operand as u32),
            _ => code.i32_const(0),
        };
    }

    fn set_result(&mut self, operand: usize, code: &mut InstructionSink<'_>) {
        code.local_set(self.first_operand_handle + operand as u32);
        self.result = true;
    }
}
