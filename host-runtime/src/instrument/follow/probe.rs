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
    /// Reports an operation and both operands with their handles, for the result's handle.
    Operate,
}

impl Probe {
    pub const ALL: [Self; 4] = [Self::Take, Self::Give, Self::Pin, Self::Operate];

    pub fn name(self) -> &'static str {
        ["take", "give", "pin", "operate"][self as usize]
    }

    pub fn signature(self) -> (&'static [ValType], &'static [ValType]) {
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

    pub(super) fn of(op: &Operator<'_>) -> Option<Self> {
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

    pub(super) fn is_comparison(self) -> bool {
        self as u32 >= Self::Equal as u32
    }
}
