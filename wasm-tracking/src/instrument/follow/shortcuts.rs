//! Functions that we add, which deal with the usual cases of a [probe](Probe) and so save a call to the host.

use wasm_encoder::{BlockType, Function, InstructionSink, ValType};

use super::{Operation, Probe};
use crate::handle::{INDEX_SHIFT, SCRAMBLED};
use crate::instrument::barrier::in_marks;
use crate::instrument::{Layout, Register};
use crate::marks::{
    FILTER_OFFSET, FILTER_PERIOD, HOLDS_OFFSET, LOAD_SLOTS, LOADS_OFFSET, SLOT_BYTES,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shortcut {
    /// [`Probe::Operate`] without its first parameter, so that all of them fit in registers.
    Operate(Operation),
    /// [`Probe::Load`] for eight bytes.
    Load,
    /// These three first look whether the probe is needed, which saves their caller a branch.
    PinIfNeeded,
    PinLoadIfNeeded,
    StoreIfNeeded,
}

// The parameters and the locals of an operation's shortcut.
const LEFT: u32 = 0;
const LEFT_HANDLE: u32 = 1;
const RIGHT: u32 = 2;
const RIGHT_HANDLE: u32 = 3;
const HANDLE: u32 = 4;
const SLOT: u32 = 5;
const LIMIT: u32 = 6;

impl Shortcut {
    pub const ALL: [Self; 15] = {
        use Operation::*;
        use Shortcut::*;
        [
            Operate(Add),
            Operate(Sub),
            Operate(And),
            Operate(Or),
            Operate(Xor),
            Operate(TrailingZeros),
            Operate(Equal),
            Operate(LessUnsigned),
            Operate(LessSigned),
            Operate(GreaterUnsigned),
            Operate(GreaterSigned),
            Load,
            PinIfNeeded,
            PinLoadIfNeeded,
            StoreIfNeeded,
        ]
    };

    pub fn signature(self) -> (&'static [ValType], &'static [ValType]) {
        let (parameters, results) = self.like().signature();
        (&parameters[usize::from(matches!(self, Self::Operate(_)))..], results)
    }

    fn like(self) -> Probe {
        match self {
            Self::Operate(_) => Probe::Operate,
            Self::Load => Probe::Load,
            Self::PinIfNeeded => Probe::Pin,
            Self::PinLoadIfNeeded | Self::StoreIfNeeded => Probe::Store,
        }
    }

    pub fn function(self, layout: &Layout<'_>) -> Function {
        let mut function = Function::new([(2, ValType::I32), (1, ValType::I64)]);
        let code = &mut function.instructions();
        code.block(BlockType::Empty);
        match self {
            Self::Operate(operation) => operate(operation, code),
            Self::Load => load(code),
            Self::PinIfNeeded => {
                code.local_get(0).global_get(layout.register(Register::Muted));
                code.i32_gt_u().br_if(0).return_();
            }
            Self::PinLoadIfNeeded | Self::StoreIfNeeded => {
                let (start, length, place) = (0, 1, 3);
                code.local_get(length).i64_const(32).i64_gt_u().br_if(0);
                code.local_get(start).i32_wrap_i64().i32_const(FILTER_PERIOD as i32 - 1).i32_and();
                code.local_tee(place).v128_load(in_marks(FILTER_OFFSET));
                code.local_get(place).v128_load(in_marks(FILTER_OFFSET + 16));
                code.v128_or().v128_any_true().br_if(0).return_();
            }
        }
        code.end();
        if self == Self::PinLoadIfNeeded {
            code.local_get(0).local_get(1).call(layout.probe(Probe::Load));
            code.call(layout.probe(Probe::Pin));
        } else {
            if let Self::Operate(operation) = self {
                code.i32_const(operation as i32);
            }
            (0..self.signature().0.len() as u32).for_each(|it| _ = code.local_get(it));
            // After a plain call it would have to save registers, on its quick path too.
            code.return_call(layout.probe(self.like()));
        }
        code.end();
        function
    }
}

fn count(code: &mut InstructionSink<'_>) {
    code.i32_const(0).i32_const(0).i64_load(in_marks(HOLDS_OFFSET));
    code.i64_const(1).i64_add().i64_store(in_marks(HOLDS_OFFSET));
}

/// Returns the handle that the host has noted, or else leaves the block.
fn load(code: &mut InstructionSink<'_>) {
    let (start, slot) = (0, 2);
    code.local_get(start).i32_wrap_i64().i32_const((LOAD_SLOTS as i32 - 1) * 8).i32_and();
    code.i32_const(SLOT_BYTES as i32 / 8)
        .i32_mul()
        .local_tee(slot)
        .i64_load(in_marks(LOADS_OFFSET));
    code.local_get(start).i64_const(-1).i64_xor().i64_ne().br_if(0);
    count(code);
    code.local_get(slot).i32_load(in_marks(LOADS_OFFSET + 8)).return_();
}

/// Returns the handle of the result if just one operand moves and no new handle is needed, or else
/// leaves the block.
fn operate(operation: Operation, code: &mut InstructionSink<'_>) {
    use Operation::*;
    code.local_get(LEFT_HANDLE).local_get(RIGHT_HANDLE).i32_or().local_tee(HANDLE);
    code.i32_const(SCRAMBLED as i32).i32_ge_u().br_if(0);
    code.local_get(RIGHT_HANDLE).i32_const(0).local_get(LEFT_HANDLE).select().br_if(0);
    count(code);
    // A shift takes only the bits of a handle that count its fixed bits.
    let unless_fixed = |code: &mut InstructionSink<'_>| {
        code.local_get(HANDLE).i64_extend_i32_u().i64_shr_u().i64_const(0).i64_ne().br_if(0);
    };
    match operation {
        Add => {}
        Sub => _ = code.local_get(RIGHT_HANDLE).br_if(0),
        And | Or | Xor => {
            code.local_get(RIGHT).local_get(LEFT).local_get(LEFT_HANDLE).select();
            code.i64_const(if operation == And { -1 } else { 0 }).i64_xor();
            unless_fixed(code);
        }
        TrailingZeros => {
            code.local_get(LEFT).local_get(RIGHT).i64_or().i64_ctz().i32_wrap_i64();
            code.local_get(HANDLE).i32_const((1 << INDEX_SHIFT) - 1).i32_and().i32_ge_u().br_if(0);
        }
        _ => compare(operation, code),
    }
    match operation.has_moving_result() {
        true => code.local_get(HANDLE).return_(),
        false => code.i32_const(0).return_(),
    };
}

fn compare(operation: Operation, code: &mut InstructionSink<'_>) {
    use Operation::*;
    if matches!(operation, LessSigned | GreaterSigned) {
        for operand in [LEFT, RIGHT] {
            code.local_get(operand).i64_const(i64::MIN).i64_xor().local_set(operand);
        }
    }
    code.local_get(HANDLE).i32_const(INDEX_SHIFT as i32).i32_shr_u();
    code.i32_const(SLOT_BYTES as i32).i32_mul().local_set(SLOT);
    // Whether a left operand that is less than the right one, or greater, gives another outcome than an equal one.
    let tells_less = !matches!(operation, GreaterUnsigned | GreaterSigned);
    let tells_greater = !matches!(operation, LessUnsigned | LessSigned);
    code.local_get(LEFT_HANDLE).if_(BlockType::Empty);
    hold(LEFT, RIGHT, [tells_less, tells_greater], code);
    code.else_();
    hold(RIGHT, LEFT, [tells_greater, tells_less], code);
    code.end();
}

/// Keeps `moving` on its side of `constant`.
fn hold(moving: u32, constant: u32, tells: [bool; 2], code: &mut InstructionSink<'_>) {
    let [tells_less, tells_greater] = tells;
    // Takes the complement of a limit, and keeps the tighter of that and the one before.
    let note = |half: usize, code: &mut InstructionSink<'_>| {
        let place = in_marks(HOLDS_OFFSET + 8 * half);
        code.local_tee(LIMIT).local_get(SLOT).i64_load(place).i64_gt_u().if_(BlockType::Empty);
        code.local_get(SLOT).local_get(LIMIT).i64_store(place).end();
    };
    let is_low = |code: &mut InstructionSink<'_>| {
        code.local_get(moving).local_get(constant);
        _ = if tells_less { code.i64_lt_u() } else { code.i64_le_u() };
    };
    let is_high = |code: &mut InstructionSink<'_>| {
        code.local_get(moving).local_get(constant);
        _ = if tells_greater { code.i64_gt_u() } else { code.i64_ge_u() };
    };

    code.i64_const(0).local_get(constant).i64_const(tells_greater.into()).i64_const(0);
    is_high(code);
    code.select().i64_add();
    is_low(code);
    code.select().local_get(moving).i64_sub().i64_const(1).i64_sub();
    note(0, code);

    code.local_get(moving)
        .i64_const(-1)
        .local_get(constant)
        .i64_const(tells_less.into())
        .i64_const(0);
    is_low(code);
    code.select().i64_sub();
    is_high(code);
    code.select().i64_sub().i64_const(1).i64_sub();
    note(1, code);
}
