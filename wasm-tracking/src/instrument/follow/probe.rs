//! How followed code reports to the host.

use wasm_encoder::ValType;
use wasmparser::Operator;

pub const PROBE_MODULE: &str = "follow";

/// The host functions that followed code calls.
#[derive(Clone, Copy)]
pub enum Probe {
    /// Claims the handle of the value that a source has just returned.
    Take,
    /// Offers the handle of the value that a wrapper returns.
    Give,
    /// Says that the value must stay as it is.
    Pin,
    /// Reports an operation and both operands with their handles. Returns the result's handle.
    Operate,
    /// Takes the start and the length of a load. Returns the handle of its value.
    Load,
    /// Takes the start and the length of a store, and the handle of its value.
    Store,
    /// Takes the operands of `memory.copy`.
    Copy,
    /// Says that a function is running which the shadow build does not follow.
    GiveUp,
}

impl Probe {
    pub const ALL: [Self; 8] = {
        use Probe::*;
        [Take, Give, Pin, Operate, Load, Store, Copy, GiveUp]
    };

    pub fn name(self) -> &'static str {
        ["take", "give", "pin", "operate", "load", "store", "copy", "give_up"][self as usize]
    }

    pub fn signature(self) -> (&'static [ValType], &'static [ValType]) {
        use ValType::{I32, I64};
        match self {
            Self::Take => (&[], &[I32]),
            Self::Give | Self::Pin => (&[I32], &[]),
            Self::Operate => (&[I32, I64, I32, I64, I32], &[I32]),
            Self::Load => (&[I64, I64], &[I32]),
            Self::Store => (&[I64, I64, I32], &[]),
            Self::Copy => (&[I64, I64, I64], &[]),
            Self::GiveUp => (&[], &[]),
        }
    }
}

/// The instructions on `i64`s that the host can reason about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Add,
    Sub,
    Mul,
    DivUnsigned,
    DivSigned,
    RemUnsigned,
    RemSigned,
    ShiftLeft,
    ShiftRightUnsigned,
    ShiftRightSigned,
    And,
    Or,
    Xor,
    // The host keeps the results of the rest as they are. A comparison stands for its negation too.
    TrailingZeros,
    LeadingZeros,
    LowHalf,
    Equal,
    LessUnsigned,
    LessSigned,
    GreaterUnsigned,
    GreaterSigned,
}

impl Operation {
    pub fn from_number(number: u32) -> Option<Self> {
        use Operation::*;
        #[rustfmt::skip]
        const ALL: [Operation; 21] = [
            Add, Sub, Mul, DivUnsigned, DivSigned, RemUnsigned, RemSigned,
            ShiftLeft, ShiftRightUnsigned, ShiftRightSigned, And, Or, Xor,
            TrailingZeros, LeadingZeros, LowHalf,
            Equal, LessUnsigned, LessSigned, GreaterUnsigned, GreaterSigned,
        ];
        ALL.get(number as usize).copied().filter(|operation| *operation as u32 == number)
    }

    pub(super) fn of(op: &Operator<'_>) -> Option<Self> {
        use Operator::*;
        Some(match op {
            I64Add => Self::Add,
            I64Sub => Self::Sub,
            I64Mul => Self::Mul,
            I64DivU => Self::DivUnsigned,
            I64DivS => Self::DivSigned,
            I64RemU => Self::RemUnsigned,
            I64RemS => Self::RemSigned,
            I64Shl => Self::ShiftLeft,
            I64ShrU => Self::ShiftRightUnsigned,
            I64ShrS => Self::ShiftRightSigned,
            I64And => Self::And,
            I64Or => Self::Or,
            I64Xor => Self::Xor,
            I64Ctz => Self::TrailingZeros,
            I64Clz => Self::LeadingZeros,
            I32WrapI64 => Self::LowHalf,
            I64Eq | I64Ne | I64Eqz => Self::Equal,
            I64LtU | I64GeU => Self::LessUnsigned,
            I64LtS | I64GeS => Self::LessSigned,
            I64GtU | I64LeU => Self::GreaterUnsigned,
            I64GtS | I64LeS => Self::GreaterSigned,
            _ => return None,
        })
    }

    pub(super) fn has_moving_result(self) -> bool {
        (self as u32) < Self::TrailingZeros as u32
    }
}
