//! Follows the time and the balance through a module. The manual's "Tracking levels" says why that is sound.
//!
//! Each local and operand that may hold a value made from the time gets a *handle*: the host's name
//! for how the value was made, or zero. A copy copies the handle, and an [`Operation`] reports to
//! the host. Any other instruction first *pins* the value, so that it is the same at every time
//! for which the answer is kept.

mod access;
mod arithmetic;
mod blocks;
mod calls;
mod guard;
mod plan;
mod probe;
mod shortcuts;

use std::collections::BTreeSet;

use wasm_encoder::{BlockType, InstructionSink, ValType};
use wasmparser::Operator;

use self::access::Accesses;
pub use self::arithmetic::arithmetic_fingerprints;
use self::blocks::{Blocks, MAX_NESTED_RESULTS};
pub use self::guard::Guard;
pub use self::plan::{MAX_ARGUMENTS, Plan};
pub use self::probe::{Operation, PROBE_MODULE, Probe};
pub use self::shortcuts::Shortcut;
use super::locals::Locals;
use super::{Layout, Register};
use crate::module::{FunctionBody, Instruction, Module, Result};

/// How often to go over a function to learn which locals need handles. Any choice is sound.
const LEARNING_ROUNDS: usize = 3;

/// The plan of the light build: the functions that fetch a value, and those that they pass it to.
pub fn light_plan<'a>(
    module: &Module,
    body: impl Fn(u32) -> Result<FunctionBody<'a>>,
) -> Result<Plan> {
    let mut layout = Layout {
        module,
        plan: Plan::light(module),
        notes_entries: false,
        unnoted: None,
        scratch: None,
        imports_memories: false,
    };
    let mut changed = layout.plan.followed();
    for _ in 0..plan::MAX_DEPTH {
        for function in std::mem::take(&mut changed) {
            let body = body(function)?;
            let tracker = ValueTracker::new(&body, &layout, &mut Locals::of(&body, &layout));
            for (callee, parameter) in tracker.map(|it| it.passed).unwrap_or_default() {
                if layout.plan.add_parameter(module, callee, parameter) {
                    changed.insert(callee);
                }
            }
        }
    }
    let mut checks = Vec::new();
    for function in layout.plan.followed() {
        let body = body(function)?;
        let tracker = ValueTracker::new(&body, &layout, &mut Locals::of(&body, &layout));
        checks.push((function, tracker.map_or(0, |it| it.checks)));
    }
    layout.plan.keep_affordable(module, checks);
    Ok(layout.plan)
}

/// Writes the code that moves handles along with the values of one function.
pub struct ValueTracker<'a> {
    body: &'a FunctionBody<'a>,
    layout: &'a Layout<'a>,
    /// The parameters that bring a handle, each with its argument register.
    parameters: Vec<(u32, usize)>,
    /// Each callee and parameter that it may pass a value with a handle to.
    passed: BTreeSet<(u32, u32)>,
    is_learning: bool,
    /// How many probes it has put behind a branch.
    checks: usize,
    /// Which locals have a handle anywhere in the function.
    locals: Vec<bool>,
    /// Which operands may have a handle here.
    operands: Vec<bool>,
    /// Which operands are known to be `i64`s. Those of an instruction with several results are not.
    integers: Vec<bool>,
    /// Whether what the current instruction pushes may have a handle.
    result: bool,
    blocks: Blocks,
    /// Only in the shadow build.
    accesses: Option<Accesses>,
    first_local_handle: u32,
    first_operand_handle: u32,
    /// Two `i64` locals.
    values: u32,
    condition: u32,
    /// The local with the host's answer to [`Probe::Calculate`], and whether the current call has asked.
    calculated: u32,
    is_calculating: bool,
}

impl<'a> ValueTracker<'a> {
    /// `None` for a function that is not followed.
    pub fn new(
        body: &'a FunctionBody<'a>,
        layout: &'a Layout<'a>,
        locals: &mut Locals,
    ) -> Option<Self> {
        let plan = &layout.plan;
        if !plan.follows(layout.module, body.index) {
            return None;
        }
        let mut tracker = Self {
            body,
            layout,
            parameters: calls::parameters(body, plan),
            passed: BTreeSet::new(),
            is_learning: true,
            checks: 0,
            locals: vec![false; body.local_count as usize],
            operands: Vec::new(),
            integers: Vec::new(),
            result: false,
            blocks: Blocks::new(locals.add(MAX_NESTED_RESULTS, ValType::I32)),
            accesses: plan.is_shadow().then(|| Accesses::new(body, layout, locals)),
            first_local_handle: locals.add(body.local_count, ValType::I32),
            first_operand_handle: locals.add(body.max_height() as u32, ValType::I32),
            values: locals.add(2, ValType::I64),
            condition: locals.add(1, ValType::I32),
            calculated: locals.add(1, ValType::I32),
            is_calculating: false,
        };
        for (parameter, _) in &tracker.parameters {
            tracker.locals[*parameter as usize] = true;
        }
        for _ in 0..LEARNING_ROUNDS {
            let known = tracker.locals.clone();
            let mut discarded = Vec::new();
            let code = &mut InstructionSink::new(&mut discarded);
            tracker.enter(code);
            for (position, instruction) in body.instructions.iter().enumerate() {
                tracker.before(position, code);
                tracker.after(instruction, code);
            }
            if tracker.locals == known {
                break;
            }
        }
        tracker.is_learning = false;
        plan.affords(body, tracker.checks).then_some(tracker)
    }

    /// Starts a pass over the function. Its code must come before anything that can trap.
    pub fn enter(&mut self, code: &mut InstructionSink<'_>) {
        self.checks = 0;
        self.operands.clear();
        self.integers.clear();
        self.blocks.reset(self.locals.len());
        self.take_arguments(code);
    }

    pub fn before(&mut self, position: usize, code: &mut InstructionSink<'_>) {
        use Operator::*;
        let instruction = &self.body.instructions[position];
        self.result = false;
        if !instruction.reachable {
            return;
        }
        let first = self.operands.len() - instruction.pops;
        match instruction.op {
            LocalGet { local_index } if self.blocks.may_have_handle(local_index) => {
                code.local_get(self.first_local_handle + local_index);
                self.set_result(first, code);
            }
            LocalSet { local_index } | LocalTee { local_index } => {
                self.assign(local_index, first, code)
            }
            _ if instruction.returns() => self.give_result(first, code),
            Block { .. } | Loop { .. } | If { .. } => {
                self.pin_from(first, code);
                self.blocks.clear_result(&instruction.op, code);
            }
            _ if self.watch_memory(position, first, code) => {}
            _ if !self.operands[first..].contains(&true) => {}
            Drop => {}
            Br { .. } | BrIf { .. } | Else | End => self.leave_block(&instruction.op, first, code),
            _ if instruction.calls() => self.pass_arguments(&instruction.op, first, code),
            Select | TypedSelect { .. } => {
                self.pin(first + 2, code);
                code.local_tee(self.condition);
                self.get_handle(first, code);
                self.get_handle(first + 1, code);
                code.local_get(self.condition).select();
                self.set_result(first, code);
            }
            // Motoko tests the tags of two numbers at once.
            I64Or if self.body.instructions[position + 1].op == I64Ctz => {
                self.operate(Operation::TrailingZeros, false, first, code);
            }
            ref op => match Operation::of(op) {
                Some((operation, is_narrow)) => self.operate(operation, is_narrow, first, code),
                None => self.pin_from(first, code),
            },
        }
    }

    pub fn after(&mut self, instruction: &Instruction<'_>, code: &mut InstructionSink<'_>) {
        if let Some(handle) = self.blocks.step(instruction, &self.locals) {
            code.local_get(handle);
            self.set_result(instruction.height_after - 1, code);
        }
        self.take_result(instruction, code);
        instruction.apply(&mut self.operands, self.result);
        instruction.apply(&mut self.integers, instruction.pushes_i64);
    }

    fn assign(&mut self, local: u32, operand: usize, code: &mut InstructionSink<'_>) {
        self.result = self.operands[operand];
        self.locals[local as usize] |= self.result && self.is_learning;
        if self.locals[local as usize] {
            self.get_handle(operand, code);
            code.local_set(self.first_local_handle + local);
            self.blocks.assign(local, self.result);
        } else {
            self.pin(operand, code);
        }
    }

    /// Hands the handle of a block's result to the block's end, if the branch is taken.
    fn leave_block(&mut self, op: &Operator<'_>, first: usize, code: &mut InstructionSink<'_>) {
        let depth = match *op {
            Operator::Br { relative_depth } | Operator::BrIf { relative_depth } => {
                Some(relative_depth)
            }
            _ => None,
        };
        let Some(result) = self.blocks.claim_result(depth) else {
            return self.pin_from(first, code);
        };
        self.pin_from(first + 1, code);
        if matches!(op, Operator::BrIf { .. }) {
            code.local_tee(self.condition);
            self.get_handle(first, code);
            code.i32_const(0).local_get(self.condition).select();
            self.result = self.operands[first];
        } else {
            self.get_handle(first, code);
        }
        code.local_set(result);
    }

    fn operate(
        &mut self,
        operation: Operation,
        is_narrow: bool,
        first: usize,
        code: &mut InstructionSink<'_>,
    ) {
        self.report(operation, Probe::Operate, is_narrow, first, code);
        if operation.has_moving_result() {
            self.set_result(first, code);
        } else {
            code.drop();
        }
    }

    /// Pushes what `probe` says to the operands, or zero if neither has a handle.
    fn report(
        &mut self,
        operation: Operation,
        probe: Probe,
        is_narrow: bool,
        first: usize,
        code: &mut InstructionSink<'_>,
    ) {
        let (left, right) = (self.values, self.values + 1);
        let saved = &[left, right][..self.operands.len() - first];
        code.i64_const(0).local_set(right);
        for local in saved.iter().rev() {
            if is_narrow {
                code.i64_extend_i32_u();
            }
            code.local_set(*local);
        }
        for local in saved {
            code.local_get(*local);
            if is_narrow {
                code.i32_wrap_i64();
            }
        }
        self.get_handle(first, code);
        self.get_handle(first + 1, code);
        code.i32_or();
        self.if_listening(BlockType::Result(ValType::I32), code);
        let shortcut = Shortcut::Operate(operation);
        let function = if matches!(probe, Probe::Operate) && Shortcut::ALL.contains(&shortcut) {
            self.layout.shortcut(shortcut)
        } else {
            code.i32_const(operation as i32);
            self.layout.probe(probe)
        };
        code.local_get(left);
        self.get_handle(first, code);
        code.local_get(right);
        self.get_handle(first + 1, code);
        code.call(function).else_().i32_const(0).end();
    }

    fn pin_from(&mut self, first: usize, code: &mut InstructionSink<'_>) {
        (first..self.operands.len()).for_each(|operand| self.pin(operand, code));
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
        code.global_get(self.layout.register(Register::Muted)).i32_gt_u().if_(ty);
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
