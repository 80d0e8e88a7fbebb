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
    /// Is to a call of Motoko's arithmetic what `Operate` is to an instruction. Returns zero to decline.
    Calculate,
}

impl Probe {
    pub const ALL: [Self; 8] = {
        use Probe::*;
        [Take, Give, Pin, Operate, Load, Store, Copy, Calculate]
    };

    pub fn name(self) -> &'static str {
        ["take", "give", "pin", "operate", "load", "store", "copy", "calculate"][self as usize]
    }

    pub fn signature(self) -> (&'static [ValType], &'static [ValType]) {
        use ValType::{I32, I64};
        match self {
            Self::Take => (&[], &[I32]),
            Self::Give | Self::Pin => (&[I32], &[]),
            Self::Operate | Self::Calculate => (&[I32, I64, I32, I64, I32], &[I32]),
            Self::Load => (&[I64, I64], &[I32]),
            Self::Store => (&[I64, I64, I32], &[]),
            Self::Copy => (&[I64, I64, I64], &[]),
        }
    }
}

macro_rules! operations {
    ($($name:ident = $($wide:ident)|+ $(; $($narrow:ident)|+)?,)*) => {
        /// The instructions that the host can reason about. It takes an `i32` as an `i64` with a high half of zeros.
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub enum Operation {
            $($name),*
        }

        impl Operation {
            pub fn from_number(number: u32) -> Option<Self> {
                const ALL: &[Operation] = &[$(Operation::$name),*];
                ALL.get(number as usize).copied()
            }

            /// Also says whether its operands are `i32`s.
            pub(super) fn of(op: &Operator<'_>) -> Option<(Self, bool)> {
                match op {
                    $($(Operator::$wide)|+ => Some((Self::$name, false)),)*
                    $($($(Operator::$narrow)|+ => Some((Self::$name, true)),)?)*
                    _ => None,
                }
            }
        }
    };
}

operations! {
    Add = I64Add; I64ExtendI32U,
    Sub = I64Sub,
    Mul = I64Mul,
    DivUnsigned = I64DivU; I32DivU,
    DivSigned = I64DivS,
    RemUnsigned = I64RemU; I32RemU,
    RemSigned = I64RemS,
    ShiftLeft = I64Shl,
    ShiftRightUnsigned = I64ShrU,
    ShiftRightSigned = I64ShrS,
    And = I64And; I32And,
    Or = I64Or,
    Xor = I64Xor,
    LowHalf = I32WrapI64,
    // The host keeps the results of the rest as they are. A comparison stands for its negation too.
    // The trailing zeros are those of the `or` of both operands.
    TrailingZeros = I64Ctz,
    LeadingZeros = I64Clz,
    Equal = I64Eq | I64Ne | I64Eqz; I32Eq | I32Ne | I32Eqz,
    LessUnsigned = I64LtU | I64GeU; I32LtU | I32GeU,
    LessSigned = I64LtS | I64GeS,
    GreaterUnsigned = I64GtU | I64LeU; I32GtU | I32LeU,
    GreaterSigned = I64GtS | I64LeS,
}

impl Operation {
    pub(super) fn has_moving_result(self) -> bool {
        (self as u32) < Self::TrailingZeros as u32
    }
}
