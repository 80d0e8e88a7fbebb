//! Counts instructions and call depth. Both come from the original code alone, so they are the same
//! at every tracking level and on every machine.
//!
//! A *run* is a sequence of instructions with no branch. It pays for all of them when it begins.
//! The fuel is checked only where a loop or a call could go on for ever, and by the host at the end.
//!
//! A function keeps the fuel in a local, because subtracting in memory is slow. It writes the fuel
//! to the register in each run that calls, returns or checks. After a trap in any other run, the
//! instructions since that write are not counted. They include no call and no whole turn of a loop.
//!
//! A function that calls another takes its weight from the stack's register, and gives it back.

use wasm_encoder::{BlockType, InstructionSink, ValType};
use wasmparser::Operator;

use super::locals::Locals;
use super::{Layout, Register};
use crate::module::{FunctionBody, Instruction};

/// Each turn of a loop costs at least this, so that an empty loop soon reaches the limit.
const MIN_TURN: u32 = 10;
/// A run that costs more than this checks the fuel.
const MAX_UNCHECKED: u32 = 10_000;
/// A function that calls nothing and has at most this many instructions checks only in its loops.
const SMALL_FUNCTION: usize = 64;

fn cost(op: &Operator<'_>) -> u32 {
    use Operator::*;
    match op {
        Nop | Drop | Block { .. } | Loop { .. } | Else | End => 0,
        Call { .. } | ReturnCall { .. } => 5,
        CallIndirect { .. } | ReturnCallIndirect { .. } => 10,
        I32DivS | I32DivU | I32RemS | I32RemU | I64DivS | I64DivU | I64RemS | I64RemU => 10,
        F32Div | F64Div | F32Sqrt | F64Sqrt => 20,
        // The barrier adds one for each byte.
        MemoryFill { .. } | MemoryCopy { .. } | MemoryInit { .. } => 20,
        RefFunc { .. } | TableGet { .. } | TableSet { .. } | ElemDrop { .. } | DataDrop { .. } => {
            100
        }
        MemoryGrow { .. } => 1_000,
        // This is the price for the largest table. No compiler emits these.
        TableGrow { .. } | TableFill { .. } | TableCopy { .. } | TableInit { .. } => 10_000_000,
        _ => 1,
    }
}

fn ends_run(step: &Instruction<'_>) -> bool {
    use Operator::*;
    step.branches()
        || step.tail_calls()
        || matches!(step.op, Loop { .. } | End | Return | Unreachable)
}

/// Whether other code may read or change the fuel register while this instruction runs.
fn shares_fuel(step: &Instruction<'_>) -> bool {
    step.calls() || step.is_bulk()
}

fn always_leaves_function(step: &Instruction<'_>) -> bool {
    step.returns() || step.tail_calls() || step.op == Operator::Unreachable
}

/// Whether one of its targets, but perhaps not all, is the end of the function.
fn may_return(step: &Instruction<'_>) -> bool {
    match &step.op {
        Operator::BrIf { relative_depth } => *relative_depth == step.depth,
        Operator::BrTable { targets } => {
            targets.targets().flatten().chain([targets.default()]).any(|it| it == step.depth)
        }
        _ => false,
    }
}

fn needs_fuel_in_register(step: &Instruction<'_>) -> bool {
    shares_fuel(step) || always_leaves_function(step) || may_return(step)
}

pub struct Meter<'a> {
    instructions: &'a [Instruction<'a>],
    fuel: u32,
    stack: u32,
    deep: u32,
    /// The local with the fuel.
    left: u32,
    /// Whether other code may have taken fuel from the register in this run.
    is_left_stale: bool,
    /// The local with the room on the call stack that is left for callees.
    room: u32,
    /// Whether it may give its weight back and then not return. It then sets the room for each call.
    keeps_room: bool,
    weight: Option<i32>,
}

impl<'a> Meter<'a> {
    pub fn new(
        body: &'a FunctionBody<'a>,
        weight: Option<i32>,
        layout: &Layout<'_>,
        locals: &mut Locals,
    ) -> Self {
        Self {
            instructions: &body.instructions,
            fuel: layout.register(Register::Fuel),
            stack: layout.register(Register::Stack),
            deep: layout.register(Register::Deep),
            left: locals.add(1, ValType::I64),
            room: locals.add(1, ValType::I32),
            is_left_stale: false,
            keeps_room: body.instructions.iter().any(may_return),
            weight,
        }
    }

    /// Fetches the fuel, and counts the frame.
    pub fn enter(&self, code: &mut InstructionSink<'_>) {
        code.global_get(self.fuel).local_set(self.left);
        let Some(weight) = self.weight else { return };
        code.global_get(self.stack).i32_const(weight).i32_sub().local_tee(self.room);
        code.global_set(self.stack);
        code.global_get(self.deep).local_get(self.room).i32_and().global_set(self.deep);
        code.local_get(self.room).i32_const(0).i32_lt_s().if_(BlockType::Empty).unreachable().end();
    }

    pub fn before(&mut self, position: usize, code: &mut InstructionSink<'_>) {
        let previous = position.checked_sub(1).map(|position| &self.instructions[position]);
        let step = &self.instructions[position];
        if previous.is_none_or(ends_run) {
            self.charge_run(position, previous, code);
        }
        self.is_left_stale |= shares_fuel(step);
        if ends_run(step)
            && std::mem::take(&mut self.is_left_stale)
            && !always_leaves_function(step)
        {
            code.global_get(self.fuel).local_set(self.left);
        }
        let Some(weight) = self.weight else { return };
        if step.returns() || step.tail_calls() || may_return(step) {
            match self.keeps_room {
                true => code.local_get(self.room),
                false => code.global_get(self.stack),
            };
            code.i32_const(weight).i32_add().global_set(self.stack);
        } else if self.keeps_room && step.calls() {
            code.local_get(self.room).global_set(self.stack);
        }
    }

    fn charge_run(
        &self,
        start: usize,
        previous: Option<&Instruction<'_>>,
        code: &mut InstructionSink<'_>,
    ) {
        let rest = &self.instructions[start..];
        let length = rest.iter().position(ends_run).map_or(rest.len(), |last| last + 1);
        let run = &rest[..length];
        let mut total: i64 = run.iter().map(|step| i64::from(cost(&step.op))).sum();
        let mut check = total > i64::from(MAX_UNCHECKED);
        match previous {
            None => check |= self.weight.is_some() || self.instructions.len() > SMALL_FUNCTION,
            Some(Instruction { op: Operator::Loop { .. }, .. }) => {
                total = total.max(MIN_TURN.into());
                check = true;
            }
            Some(_) => {}
        }
        if total > 0 {
            code.local_get(self.left).i64_const(total).i64_sub().local_set(self.left);
        }
        if check || run.iter().any(needs_fuel_in_register) {
            code.local_get(self.left).global_set(self.fuel);
        }
        if check {
            check_fuel(self.fuel, code);
        }
    }
}

pub fn check_fuel(fuel: u32, code: &mut InstructionSink<'_>) {
    code.global_get(fuel).i64_const(0).i64_lt_s().if_(BlockType::Empty).unreachable().end();
}
