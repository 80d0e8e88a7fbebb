//! Estimates the native frame that a function has on the IC, where wasmtime compiles it for x86-64
//! with no optimizations. Steps depend on these numbers, so a change needs a new protocol.

use wasm_tracking::{FunctionBody, Instruction};
use wasmparser::Operator;

use super::liveness::{Live, Values, is_wide};

pub const WIDE: usize = 16;
pub const NARROW: usize = 8;
/// The return address and the frame pointer.
const LINK_BYTES: usize = 16;
const ALIGNMENT: usize = 16;
/// The integer registers that keep their values across a call. A function saves those that it uses.
const SAVED_REGISTERS: usize = 5;
/// The other integer registers, less those that one instruction may need for itself.
const FREE_REGISTERS: usize = 6;
const FREE_WIDE_REGISTERS: usize = 12;
const ARGUMENT_REGISTERS: Values = Values { narrow: 4, wide: 8 };
/// The compiler reuses slots less well in a long function. It may waste one for so many instructions.
const INSTRUCTIONS_PER_WASTED_SLOT: usize = 64;

pub fn bytes(values: Values) -> usize {
    NARROW * values.narrow + WIDE * values.wide
}

/// Whether the machine code for it may call a function, the canister's or wasmtime's.
pub fn calls_natively(step: &Instruction<'_>) -> bool {
    use Operator::*;
    step.calls()
        || step.is_bulk()
        || matches!(step.op, MemoryGrow { .. } | RefFunc { .. } | DataDrop { .. } | ElemDrop { .. })
        || matches!(step.op, TableGet { .. } | TableSet { .. } | TableGrow { .. })
        || matches!(step.op, TableFill { .. } | TableCopy { .. } | TableInit { .. })
}

pub fn ic_frame_bytes(body: &FunctionBody<'_>, liveness: &[Live]) -> usize {
    // The most values that do not fit the registers which a call overwrites.
    let mut held = Values::default();
    let mut hold = |narrow, wide| {
        held = Values { narrow: held.narrow.max(narrow), wide: held.wide.max(wide) };
    };
    // The IC's meter may make a call at the start of the function, and of each loop.
    let parameters = body.signature.params();
    let wide = parameters.iter().filter(|ty| is_wide(**ty)).count();
    hold(parameters.len() - wide, wide);
    let mut passed = 0;
    for (step, Live { across, taken }) in body.instructions.iter().zip(liveness) {
        let (narrow, wide) = (across.narrow + taken.narrow, across.wide + taken.wide);
        match step.op {
            // wasmtime may make a call to fill in the table, while it holds the arguments.
            Operator::CallIndirect { .. }
            | Operator::ReturnCallIndirect { .. }
            | Operator::Loop { .. } => hold(narrow, wide),
            _ if calls_natively(step) => hold(across.narrow, across.wide),
            _ => {}
        }
        let spilled_wide = wide.saturating_sub(FREE_WIDE_REGISTERS);
        hold(narrow.saturating_sub(FREE_REGISTERS + 1), spilled_wide);
        if step.calls() {
            passed = passed.max(passed_on_stack(step, *taken));
        }
    }

    // The pointer to the instance is one more, and the compiler often takes a spare register too.
    let narrow = held.narrow + 1;
    let saved = (narrow + 1).min(SAVED_REGISTERS);
    let spilled = bytes(Values { narrow: narrow.saturating_sub(SAVED_REGISTERS), ..held });
    let most_wasted = spilled + if narrow < SAVED_REGISTERS { 0 } else { NARROW };
    let wasted = most_wasted.min(body.instructions.len() / INSTRUCTIONS_PER_WASTED_SLOT * NARROW);
    let areas = [LINK_BYTES, NARROW * saved, spilled + wasted, passed];
    areas.iter().map(|bytes| bytes.next_multiple_of(ALIGNMENT)).sum()
}

fn passed_on_stack(call: &Instruction<'_>, arguments: Values) -> usize {
    let results = if call.pushes > 1 { call.pushes } else { 0 };
    let arguments = Values {
        narrow: arguments.narrow.saturating_sub(ARGUMENT_REGISTERS.narrow),
        wide: arguments.wide.saturating_sub(ARGUMENT_REGISTERS.wide),
    };
    bytes(arguments) + results * if call.pushes_wide { WIDE } else { NARROW }
}
