//! What a function's frame counts for on the call stack. It depends on the original code alone.

use wasmparser::{Operator, ValType};

use crate::limits::{OPTIMIZED_BYTES_PER_WEIGHT, UNOPTIMIZED_BYTES_PER_WEIGHT};
use crate::module::{FunctionBody, is_wide};

const MIN_WEIGHT: usize = 256;
/// The largest value on the native stack, and a pointer or an integer there.
const WIDE: usize = 16;
const NARROW: usize = 8;
/// The return address, the saved registers, and the meter's locals.
const FIXED_BYTES: usize = 256;

/// `None` for a function that calls nothing. Only one such frame can be on the stack.
pub fn weight(body: &FunctionBody<'_>) -> Option<i32> {
    body.instructions.iter().any(|step| step.calls()).then(|| {
        let computing = body.instructions.iter().filter(|step| !only_copies(&step.op)).count();
        let usual = 2 * (computing + body.local_count as usize + body.max_height());
        let needed = unoptimized_bytes(body).div_ceil(UNOPTIMIZED_BYTES_PER_WEIGHT);
        i32::try_from(usual.max(needed).max(MIN_WEIGHT)).unwrap_or(i32::MAX)
    })
}

/// The bytes that the optimized function may take from the native stack, without its own arguments.
/// After a tail call, those lie in no caller's frame.
pub fn frame_limit(body: &FunctionBody<'_>, weight: i32) -> usize {
    let arguments = WIDE * (body.signature.params().len() + 1);
    (weight as usize * OPTIMIZED_BYTES_PER_WEIGHT).saturating_sub(arguments)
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

/// The native frame if the compiler moves no code and gives each value a slot of its own.
fn unoptimized_bytes(body: &FunctionBody<'_>) -> usize {
    use Operator::*;
    let locals: Vec<usize> = body.local_types().map(slot).collect();
    let all_locals: usize = locals.iter().sum();
    // Arguments and results pass through the stack, and a tail call's have an area of their own.
    let passed = body.signature.params().len() + 2 * body.max_height();
    let mut bytes = FIXED_BYTES + all_locals + WIDE * passed;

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
