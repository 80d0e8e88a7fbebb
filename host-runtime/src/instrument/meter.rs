//! Counts instructions and call depth. Both come from the original code alone, so they are the same
//! at every tracking level and on every machine.
//!
//! A *run* is a sequence of instructions with no branch. It pays for all of them when it begins.
//! The fuel is checked only where a loop or a call could go on for ever, and by the host at the end.
//!
//! A function keeps the fuel in a local, because subtracting in memory is slow. It writes the fuel
//! to the register in each run that calls, returns or checks. After a trap in any other run, the
//! instructions since that write are not counted. They include no call and no whole turn of a loop.

use wasm_encoder::{BlockType, InstructionSink, ValType};
use wasmparser::Operator;

use super::locals::Locals;
use super::{Layout, Register};
use crate::limits::{CALL_STACK, DEEP_STACK};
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
        // This is the price for the largest table. No compiler for canisters emits these.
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

fn may_leave_function(step: &Instruction<'_>) -> bool {
    use Operator::*;
    match &step.op {
        Return | Unreachable => true,
        End => step.depth == 0,
        Br { relative_depth } | BrIf { relative_depth } => *relative_depth == step.depth,
        BrTable { targets } => {
            targets.targets().flatten().chain([targets.default()]).any(|it| it == step.depth)
        }
        _ => false,
    }
}

pub struct Meter<'a> {
    instructions: &'a [Instruction<'a>],
    fuel: u32,
    stack: u32,
    deep: u32,
    /// The local with the fuel.
    left: u32,
    /// The local with the room on the call stack that is left for callees.
    room: u32,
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
            weight,
        }
    }

    /// Counts the frame. Each caller sets the register before a call, so no return has to restore it.
    pub fn enter(&self, code: &mut InstructionSink<'_>) {
        let Some(weight) = self.weight else { return };
        code.global_get(self.stack).i32_const(weight).i32_sub().local_tee(self.room);
        code.i32_const(CALL_STACK - DEEP_STACK).i32_lt_s().if_(BlockType::Empty);
        code.local_get(self.room).i32_const(1).i32_or().global_set(self.deep);
        code.local_get(self.room).i32_const(0).i32_lt_s().if_(BlockType::Empty);
        code.unreachable().end().end();
    }

    pub fn before(&self, position: usize, code: &mut InstructionSink<'_>) {
        let previous = position.checked_sub(1).map(|position| &self.instructions[position]);
        if previous.is_none_or(shares_fuel) {
            code.global_get(self.fuel).local_set(self.left);
        }
        if previous.is_none_or(ends_run) {
            self.charge_run(position, previous, code);
        }
        let step = &self.instructions[position];
        if let Some(weight) = self.weight.filter(|_| step.calls()) {
            code.local_get(self.room);
            if step.tail_calls() {
                code.i32_const(weight).i32_add();
            }
            code.global_set(self.stack);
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
        if check || run.iter().any(|step| shares_fuel(step) || may_leave_function(step)) {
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
