//! What a function's frame counts for on the call stack. It depends on the original code alone.

mod liveness;
mod ic_frame;

use wasm_tracking::{FunctionBody, Weight};
use wasmparser::{Operator, ValType};

use self::ic_frame::{NARROW, WIDE, bytes, calls_natively, ic_frame_bytes};
use self::liveness::{Live, is_wide, liveness};
use crate::limits::{CALL_STACK, COUNTED_STACK_BYTES, EARLIER_CALL_STACK};
use crate::protocol::{Feature, Protocol};

const MIN_WEIGHT_BY_SIZE: usize = 256;
/// The return address, the saved registers, and the meter's locals.
const FIXED_BYTES: usize = 256;
/// This many integers stay in registers beside those of our own code, as long as there is no call.
const FEW_VALUES: usize = 6;
/// The compiler may merge an instruction into its user, and so keep its operands in place of its result.
const SLOTS_PER_VALUE: usize = 4;

/// A way to count the call stack.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Weights {
    /// A frame weighs two for each instruction and local.
    BySize,
    /// The same, but never so little that the native stack could run out first.
    BySizeWithFloor,
    /// A frame weighs about the bytes that it takes on the IC, with that floor too.
    AsOnIc,
}

impl Weights {
    pub const LATEST: Self = Self::AsOnIc;

    #[inline]
    pub fn of(protocol: Protocol) -> Self {
        if protocol.has(Feature::IcCallStack) {
            Self::AsOnIc
        } else if protocol.has(Feature::FrameFloor) {
            Self::BySizeWithFloor
        } else {
            Self::BySize
        }
    }

    /// The most that the frames on the stack may weigh together.
    pub fn limit(self) -> i32 {
        if self == Self::AsOnIc { CALL_STACK } else { EARLIER_CALL_STACK }
    }

    /// A native frame may be this many times its weight.
    fn bytes_per_weight(self) -> usize {
        COUNTED_STACK_BYTES / self.limit() as usize
    }

    pub fn weigh(self, body: &FunctionBody<'_>) -> Weight {
        let (usual, native_bytes) = match self {
            Self::BySize => (weight_by_size(body), 0),
            Self::BySizeWithFloor => (weight_by_size(body), unoptimized_bytes(body)),
            Self::AsOnIc => {
                let liveness = liveness(body);
                let native_bytes = unoptimized_bytes(body).min(spilled_bytes(body, &liveness));
                (ic_frame_bytes(body, &liveness), native_bytes)
            }
        };
        let floor = native_bytes.div_ceil(self.bytes_per_weight());
        let weight = i32::try_from(usual.max(floor)).unwrap_or(i32::MAX);
        // After a tail call, the function's own arguments lie in no caller's frame.
        let arguments = WIDE * (body.signature.params().len() + 1);
        (weight, (weight as usize * self.bytes_per_weight()).saturating_sub(arguments))
    }
}

fn weight_by_size(body: &FunctionBody<'_>) -> usize {
    let computing = body.instructions.iter().filter(|step| !only_copies(&step.op)).count();
    (2 * (computing + body.local_count as usize + body.max_height())).max(MIN_WEIGHT_BY_SIZE)
}

fn only_copies(op: &Operator<'_>) -> bool {
    use Operator::*;
    matches!(
        op,
        LocalGet { .. }
            | LocalSet { .. }
            | LocalTee { .. }
            | I32Const { .. }
            | I64Const { .. }
            | Drop
    )
}

/// Arguments and results pass through the stack, and a tail call's have an area of their own.
fn fixed_bytes(body: &FunctionBody<'_>) -> usize {
    FIXED_BYTES + WIDE * (body.signature.params().len() + 2 * body.max_height())
}

/// The native frame if the compiler moves no code, and takes new slots for all values wherever it
/// may have to spill any. For a long function with few calls, that is far less than a slot for each.
fn spilled_bytes(body: &FunctionBody<'_>, liveness: &[Live]) -> usize {
    let spills = body.instructions.iter().zip(liveness).map(|(step, Live { across, taken })| {
        let has_floats = step.pushes_wide || across.wide + taken.wide > 0;
        let is_crowded = across.narrow + taken.narrow + step.pushes > FEW_VALUES;
        if calls_natively(step) || has_floats || is_crowded {
            // The one more is the meter's count.
            SLOTS_PER_VALUE * (bytes(*across) + bytes(*taken) + WIDE * step.pushes + NARROW)
        } else {
            0
        }
    });
    fixed_bytes(body) + spills.sum::<usize>()
}

/// The native frame if the compiler moves no code and gives each value a slot of its own.
fn unoptimized_bytes(body: &FunctionBody<'_>) -> usize {
    use Operator::*;
    let locals: Vec<usize> = body.local_types().map(slot).collect();
    let all_locals: usize = locals.iter().sum();
    let mut bytes = fixed_bytes(body) + all_locals;

    // Where paths join, a local is a new value if it was set on the way. In a loop, any may be.
    let mut open_blocks = Vec::new();
    let mut last_set = vec![0; locals.len()];
    let mut last_loop = 0;
    for (step, position) in body.instructions.iter().zip(1..) {
        let opened_since =
            |since| open_blocks.len() - open_blocks.partition_point(|at| *at <= since);
        bytes += match step.op {
            LocalGet { .. } => 0,
            LocalSet { local_index } | LocalTee { local_index } => {
                let since = std::mem::replace(&mut last_set[local_index as usize], position);
                opened_since(since.max(last_loop)) * locals[local_index as usize]
            }
            _ => step.pushes * if step.pushes_wide { WIDE } else { NARROW },
        };
        match step.op {
            Block { .. } | If { .. } => open_blocks.push(position),
            Loop { .. } => {
                bytes += (1 + opened_since(last_loop)) * all_locals;
                last_loop = position;
                open_blocks.push(position);
            }
            End => drop(open_blocks.pop()),
            _ => {}
        }
        // The meter makes a new count after each of these.
        if step.calls() || step.branches() || matches!(step.op, Loop { .. } | End) {
            bytes += NARROW;
        }
    }
    bytes
}

fn slot(ty: ValType) -> usize {
    if is_wide(ty) { WIDE } else { NARROW }
}
