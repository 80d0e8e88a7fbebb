//! The shadow build's check of each load and store.
//!
//! The host knows which bytes of memory hold part of a value with a handle. An access first looks
//! its bytes up in a small [filter](marks::FILTER_OFFSET), and calls the host only if they may.

use wasm_encoder::{BlockType, InstructionSink, MemArg, ValType};
use wasmparser::Operator;

use super::{Probe, Shortcut, ValueTracker};
use crate::instrument::Layout;
use crate::instrument::barrier::{
    MARKS_MEMORY, SavedOperand, bulk_operands, memory_argument, pointer, store,
};
use crate::instrument::locals::{Locals, Temporaries};
use crate::marks;
use crate::module::{FunctionBody, Instruction};

/// How many instructions to search for the store that a loaded local is copied to.
const COPY_DISTANCE: usize = 400;
/// A function that works on the digits of a big number calls none, and has at most this many instructions.
const DIGIT_FUNCTION: usize = 200;

pub struct Accesses {
    /// For each instruction that pushes one value: the one that pops it, and as which operand.
    uses: Vec<Option<(usize, usize)>>,
    temporaries: Temporaries,
    /// Whether it may load the digits of a big number, which have 32 bits in a 32-bit module.
    may_load_digits: bool,
}

impl Accesses {
    pub fn new(body: &FunctionBody<'_>, layout: &Layout<'_>, locals: &mut Locals) -> Self {
        let (mut uses, mut producers) = (vec![None; body.instructions.len()], Vec::new());
        for (position, instruction) in body.instructions.iter().enumerate() {
            if instruction.reachable {
                let popped = &producers[producers.len() - instruction.pops..];
                for (operand, producer) in popped.iter().enumerate() {
                    uses[*producer] = Some((position, operand));
                }
            }
            instruction.apply(&mut producers, position);
        }
        let may_load_digits = !layout.module.heap.is_64_bit
            && body.instructions.len() <= DIGIT_FUNCTION
            && !body.instructions.iter().any(Instruction::calls);
        Self { uses, temporaries: Temporaries::new(locals), may_load_digits }
    }

    /// Whether a load's result gets a handle. If not, its bytes are pinned, so any choice is sound.
    fn is_followed(&self, body: &FunctionBody<'_>, load: usize) -> bool {
        use Operator::*;
        let Some((user, operand)) = self.uses[load] else { return false };
        let is_address = operand == 0 && memory_argument(&body.instructions[user].op).is_some();
        match body.instructions[load].op {
            I64Load { .. } => !is_address,
            I32Load { .. } | I64Load32U { .. } if self.may_load_digits => !is_address,
            // These keep each byte in its place. Compilers copy padding with them, and padding
            // holds whatever an earlier call has left on the stack.
            I32Load { .. } | I32Load8U { .. } | I32Load16U { .. } | V128Load { .. } => {
                self.is_copied(body, load)
            }
            I64Load8U { .. } | I64Load16U { .. } | I64Load32U { .. } => self.is_copied(body, load),
            _ => false,
        }
    }

    /// Whether a value is stored, at once or from a local.
    fn is_copied(&self, body: &FunctionBody<'_>, value: usize) -> bool {
        use Operator::*;
        let op = |position: usize| &body.instructions[position].op;
        let is_stored = |value: usize| {
            self.uses[value]
                .is_some_and(|(user, operand)| operand == 1 && store(op(user)).is_some())
        };
        let Some((user, _)) = self.uses[value] else { return false };
        let local = match *op(user) {
            LocalSet { local_index } => local_index,
            LocalTee { .. } => return is_stored(user),
            _ => return is_stored(value),
        };
        (user + 1..body.instructions.len())
            .take(COPY_DISTANCE)
            .take_while(|at| !matches!(*op(*at), LocalSet { local_index } | LocalTee { local_index } if local_index == local))
            .any(|at| *op(at) == LocalGet { local_index: local } && is_stored(at))
    }
}

impl ValueTracker<'_> {
    /// Writes the check of an instruction that touches memory. Returns false for any other.
    pub(super) fn watch_memory(
        &mut self,
        position: usize,
        first: usize,
        code: &mut InstructionSink<'_>,
    ) -> bool {
        let Some(accesses) = &self.accesses else { return false };
        let (instruction, temporaries) = (&self.body.instructions[position], accesses.temporaries);
        if instruction.is_bulk() {
            self.pin_from(first, code);
            watch_bulk(&instruction.op, temporaries, self.layout, code);
            return true;
        }
        let Some(access) = Access::save(instruction, temporaries, self.layout, code) else {
            return false;
        };
        let is_followed = accesses.is_followed(self.body, position);
        self.pin(first, code);
        match store(&instruction.op) {
            Some(_) => self.watch_store(&instruction.op, &access, first + 1, code),
            None => self.watch_load(&access, first, is_followed, code),
        }
        true
    }

    fn watch_load(
        &mut self,
        access: &Access,
        first: usize,
        is_followed: bool,
        code: &mut InstructionSink<'_>,
    ) {
        self.pin_from(first + 1, code);
        self.checks += 1;
        access.test_filter(code);
        code.if_(if is_followed { BlockType::Result(ValType::I32) } else { BlockType::Empty });
        access.push_range(code);
        code.call(match access.width() {
            8 => self.layout.shortcut(Shortcut::Load),
            _ => self.layout.probe(Probe::Load),
        });
        if is_followed {
            code.else_().i32_const(0).end();
            self.set_result(first, code);
        } else {
            code.call(self.layout.probe(Probe::Pin)).end();
        }
    }

    fn watch_store(
        &mut self,
        op: &Operator<'_>,
        access: &Access,
        value: usize,
        code: &mut InstructionSink<'_>,
    ) {
        use Operator::*;
        // A lane is not at the start of its value, so its bytes would get the wrong handles.
        if matches!(
            op,
            V128Store8Lane { .. }
                | V128Store16Lane { .. }
                | V128Store32Lane { .. }
                | V128Store64Lane { .. }
        ) {
            self.pin(value, code);
            self.operands[value] = false;
        }
        access.test_filter(code);
        if self.operands[value] {
            self.get_handle(value, code);
            code.i32_or();
            self.if_listening(BlockType::Empty, code);
        } else {
            self.checks += 1;
            code.if_(BlockType::Empty);
        }
        access.push_range(code);
        self.get_handle(value, code);
        code.call(self.layout.probe(Probe::Store)).end();
    }
}

pub fn watch_bulk(
    op: &Operator<'_>,
    temporaries: Temporaries,
    layout: &Layout<'_>,
    code: &mut InstructionSink<'_>,
) {
    let [start, source, length] =
        bulk_operands(op, layout.module.heap.is_64_bit, temporaries, code);
    if matches!(op, Operator::MemoryCopy { .. }) {
        [start, source, length].iter().for_each(|operand| operand.push_as_i64(code));
        code.call(layout.probe(Probe::Copy));
    } else {
        [start, length].iter().for_each(|operand| operand.push_as_i64(code));
        code.i32_const(0).call(layout.shortcut(Shortcut::StoreIfNeeded));
    }
}

/// A load or a store, with its address in a local.
pub struct Access {
    address: SavedOperand,
    argument: wasmparser::MemArg,
}

impl Access {
    /// Copies the address, if the instruction is a load or a store.
    pub fn save(
        instruction: &Instruction<'_>,
        temporaries: Temporaries,
        layout: &Layout<'_>,
        code: &mut InstructionSink<'_>,
    ) -> Option<Self> {
        let (argument, ty) =
            (memory_argument(&instruction.op)?, pointer(layout.module.heap.is_64_bit));
        let address = SavedOperand { local: temporaries.local(ty, 0), ty };
        if instruction.pops == 1 {
            code.local_tee(address.local);
        } else {
            // The only loads with a second operand are those of one lane.
            let value = store(&instruction.op).map_or(ValType::V128, |(ty, _)| ty);
            let value = temporaries.local(value, 1);
            code.local_set(value).local_tee(address.local).local_get(value);
        }
        Some(Self { address, argument })
    }

    /// Pushes an `i32` that is not zero if any of the bytes may have a handle.
    fn test_filter(&self, code: &mut InstructionSink<'_>) {
        code.local_get(self.address.local);
        if self.address.ty == ValType::I64 {
            code.i32_wrap_i64();
        }
        code.i32_const(marks::FILTER_PERIOD as i32 - 1).i32_and();
        let offset =
            marks::FILTER_OFFSET as u64 + self.argument.offset % marks::FILTER_PERIOD as u64;
        let filter = MemArg { offset, align: 0, memory_index: MARKS_MEMORY };
        match self.width() {
            1 => code.i32_load8_u(filter),
            2 => code.i32_load16_u(filter),
            4 => code.i32_load(filter),
            8 => code.i64_load(filter).i64_const(0).i64_ne(),
            _ => code.v128_load(filter).v128_any_true(),
        };
    }

    /// Pushes the start and the length. If the sum wraps, the access traps.
    pub fn push_range(&self, code: &mut InstructionSink<'_>) {
        self.address.push_as_i64(code);
        code.i64_const(self.argument.offset as i64).i64_add().i64_const(self.width());
    }

    fn width(&self) -> i64 {
        1 << self.argument.max_align
    }
}
