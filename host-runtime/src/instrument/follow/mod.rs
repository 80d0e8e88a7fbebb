//! Follows the time through the function that fetched it, and those that it is passed to.
//! `docs/tracking.md` has the argument.
//!
//! Beside each local and operand that may hold a value made from the time lives a *handle*: the
//! host's name for how it was made, or zero. Copies copy the handle, the [`Operation`]s report to
//! the host, and anything else that takes such a value first *pins* it.

mod plan;
mod probe;

use std::collections::BTreeSet;

use wasm_encoder::{BlockType, InstructionSink, ValType};
use wasmparser::Operator;

pub use self::plan::{MAX_ARGUMENTS, Plan};
pub use self::probe::{Operation, PROBE_MODULE, Probe};
use super::locals::Locals;
use super::{Layout, Register};
use crate::message::Error;
use crate::module::{FunctionBody, Instruction, Outline};

/// How often to go over a function to learn which locals need handles. Any choice is sound.
const LEARNING_ROUNDS: usize = 3;

/// Starts from the functions that fetch a value, and adds those that they pass it to.
pub fn plan<'a>(
    outline: &Outline,
    body: impl Fn(u32) -> Result<FunctionBody<'a>, Error>,
) -> Result<Plan, Error> {
    let mut layout = Layout { outline, plan: Plan::new(outline) };
    let mut changed = layout.plan.fetchers();
    for _ in 0..plan::MAX_DEPTH {
        for function in std::mem::take(&mut changed) {
            let body = body(function)?;
            let tracker = ValueTracker::new(&body, &layout, &mut Locals::of(&body));
            for (callee, parameter) in tracker.map(|it| it.passed).unwrap_or_default() {
                if layout.plan.add_parameter(outline, callee, parameter) {
                    changed.insert(callee);
                }
            }
        }
    }
    let mut checks = Vec::new();
    for function in layout.plan.followed() {
        let body = body(function)?;
        let tracker = ValueTracker::new(&body, &layout, &mut Locals::of(&body));
        checks.push((function, tracker.map_or(0, |it| it.checks)));
    }
    layout.plan.keep_affordable(outline, checks);
    Ok(layout.plan)
}

pub struct ValueTracker<'a> {
    instructions: &'a [Instruction<'a>],
    layout: &'a Layout<'a>,
    is_wrapper: bool,
    parameters: &'a [u32],
    /// Each callee and parameter that it may pass a value with a handle to.
    passed: BTreeSet<(u32, u32)>,
    is_learning: bool,
    /// How many probes it has put behind a branch.
    checks: usize,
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

impl<'a> ValueTracker<'a> {
    pub fn new(
        body: &'a FunctionBody<'a>,
        layout: &'a Layout<'a>,
        locals: &mut Locals,
    ) -> Option<Self> {
        if !layout.plan.follows(body.index) {
            return None;
        }
        let mut tracker = Self {
            instructions: &body.instructions,
            layout,
            is_wrapper: layout.plan.is_source(body.index),
            parameters: layout.plan.parameters(body.index),
            passed: BTreeSet::new(),
            is_learning: true,
            checks: 0,
            locals: vec![false; body.local_count as usize],
            operands: Vec::new(),
            result: false,
            first_local_handle: locals.add(body.local_count, ValType::I32),
            first_operand_handle: locals.add(body.max_height() as u32, ValType::I32),
            values: locals.add(2, ValType::I64),
            condition: locals.add(1, ValType::I32),
        };
        for parameter in tracker.parameters {
            tracker.locals[*parameter as usize] = true;
        }
        for _ in 0..LEARNING_ROUNDS {
            let mut discarded = Vec::new();
            tracker.checks = 0;
            for (position, step) in body.instructions.iter().enumerate() {
                tracker.before(position, &mut InstructionSink::new(&mut discarded));
                tracker.after(step, &mut InstructionSink::new(&mut discarded));
            }
            tracker.operands.clear();
        }
        tracker.is_learning = false;
        Some(tracker)
    }

    /// Must come before anything that can trap. Then the argument registers are zero but for the
    /// moment of a call, and a caller that knows nothing of them passes no handle.
    pub fn enter(&self, code: &mut InstructionSink<'_>) {
        for (position, parameter) in self.parameters.iter().enumerate() {
            let register = self.layout.argument_register(position);
            code.global_get(register).local_set(self.first_local_handle + parameter);
            code.i32_const(0).global_set(register);
        }
    }

    pub fn before(&mut self, position: usize, code: &mut InstructionSink<'_>) {
        use Operator::*;
        let step = &self.instructions[position];
        self.result = false;
        if !step.reachable {
            return;
        }
        let first = self.operands.len() - step.pops;
        let any_handle = self.operands[first..].contains(&true);
        let returns = matches!(step.op, Return) || position + 1 == self.instructions.len();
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
            Call { function_index } => self.pass(function_index, first, code),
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

    pub fn after(&mut self, step: &Instruction<'_>, code: &mut InstructionSink<'_>) {
        if let Operator::Call { function_index } = step.op
            && self.layout.plan.is_source(function_index)
        {
            code.call(self.layout.probe(Probe::Take));
            self.set_result(step.height_after - 1, code);
        }
        step.apply(&mut self.operands, self.result);
    }

    fn pass(&mut self, callee: u32, first: usize, code: &mut InstructionSink<'_>) {
        for (operand, parameter) in (first..self.operands.len()).zip(0..) {
            if !self.operands[operand] {
                continue;
            }
            self.passed.insert((callee, parameter));
            match self.layout.plan.parameters(callee).iter().position(|it| *it == parameter) {
                Some(position) => {
                    self.get_handle(operand, code);
                    code.global_set(self.layout.argument_register(position));
                }
                None => self.pin(operand, code),
            }
        }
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

    fn pin(&mut self, operand: usize, code: &mut InstructionSink<'_>) {
        if self.operands[operand] {
            self.get_handle(operand, code);
            self.if_listening(BlockType::Empty, code);
            self.get_handle(operand, code);
            code.call(self.layout.probe(Probe::Pin)).end();
        }
    }

    /// Takes a handle, and opens an `if` for when it is not zero and the probes are not muted.
    fn if_listening(&mut self, ty: BlockType, code: &mut InstructionSink<'_>) {
        self.checks += 1;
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
