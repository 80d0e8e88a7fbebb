//! The scratch build: it logs each read of the state, and allocates from the [scratch memory](Scratch).
//!
//! The log is at the end of the marks' memory, so an execution that fills it traps.

use wasm_encoder::{BlockType, Function, InstructionSink, MemArg, ValType};
use wasmparser::Operator::{self, *};

use super::barrier::{SavedOperand, bulk_operands, in_marks, memory_argument, pointer, store};
use super::locals::{Locals, Temporaries};
use super::{Layout, Register};
use crate::marks::LOG_OFFSET;
use crate::module::{FunctionBody, Instruction};
use crate::scratch::{Allocator, Footprint, Scratch, Space};

// An entry of the log has eight bytes: an address in five, a kind in one, and the function in two.
// Up to 16, the kind is the length of a load.
const KIND_SHIFT: u32 = 40;
const FUNCTION_SHIFT: u32 = 48;
/// The next entry is the length.
const COPY: u8 = 17;
const GLOBAL_GET: u8 = 18;
const GLOBAL_SET: u8 = 19;
const MEMORY_SIZE: u8 = 20;

const WIDEST_LOAD: u64 = 16;

pub struct Recorder<'a> {
    layout: &'a Layout<'a>,
    scratch: &'a Scratch,
    function: u32,
    temporaries: Temporaries,
}

impl<'a> Recorder<'a> {
    pub fn new(
        body: &FunctionBody<'_>,
        layout: &'a Layout<'a>,
        locals: &mut Locals,
    ) -> Option<Self> {
        let scratch = layout.scratch?;
        Some(Self { layout, scratch, function: body.index, temporaries: Temporaries::new(locals) })
    }

    pub fn before(&self, step: &Instruction<'_>, code: &mut InstructionSink<'_>) {
        match step.op {
            _ if !step.reachable => {}
            GlobalGet { global_index } => self.log_global(GLOBAL_GET, global_index, code),
            GlobalSet { global_index } => self.log_global(GLOBAL_SET, global_index, code),
            MemorySize { .. } | MemoryGrow { .. } => self.log(MEMORY_SIZE, None, 0, code),
            MemoryCopy { .. } => self.log_copy(&step.op, code),
            ref op if store(op).is_some() => {}
            ref op => memory_argument(op).into_iter().for_each(|it| self.log_load(step, it, code)),
        }
    }

    fn log_global(&self, kind: u8, global: u32, code: &mut InstructionSink<'_>) {
        let is_ours = global == self.scratch.stack_pointer
            || matches!(self.scratch.allocator, Allocator::MotokoBump { pointer } if pointer == global);
        if let (Ok(position), false) =
            (self.layout.module.mutable_globals.binary_search(&global), is_ours)
        {
            self.log(kind, None, position as u64, code);
        }
    }

    fn log_load(
        &self,
        step: &Instruction<'_>,
        argument: wasmparser::MemArg,
        code: &mut InstructionSink<'_>,
    ) {
        let ty = pointer(self.layout.module.heap.is_64_bit);
        let address = SavedOperand { local: self.temporaries.local(ty, 0), ty };
        match step.pops {
            1 => code.local_tee(address.local),
            // The only loads with a second operand are those of one lane.
            _ => {
                let value = self.temporaries.local(ValType::V128, 0);
                code.local_set(value).local_tee(address.local).local_get(value)
            }
        };
        let lowest = (self.scratch.end - WIDEST_LOAD).saturating_sub(argument.offset);
        if lowest > 0 {
            address.push_as_i64(code);
            code.i64_const(lowest as i64).i64_ge_u().if_(BlockType::Empty);
        }
        // An address that does not fit its five bytes is about to trap.
        self.log(1 << argument.max_align, Some(address), argument.offset, code);
        if lowest > 0 {
            code.end();
        }
    }

    fn log_copy(&self, op: &Operator<'_>, code: &mut InstructionSink<'_>) {
        let is_64_bit = self.layout.module.heap.is_64_bit;
        let [_, source, length] = bulk_operands(op, is_64_bit, self.temporaries, code);
        source.push_as_i64(code);
        length.push_as_i64(code);
        code.i64_add().i64_const(self.scratch.end as i64).i64_gt_u().if_(BlockType::Empty);
        self.log(COPY, Some(source), 0, code);
        self.append(code, |code| length.push_as_i64(code));
        code.end();
    }

    fn log(
        &self,
        kind: u8,
        base: Option<SavedOperand>,
        offset: u64,
        code: &mut InstructionSink<'_>,
    ) {
        let constant = u64::from(self.function) << FUNCTION_SHIFT | u64::from(kind) << KIND_SHIFT;
        self.append(code, |code| {
            code.i64_const(constant.wrapping_add(offset) as i64);
            if let Some(base) = base {
                base.push_as_i64(code);
                code.i64_add();
            }
        });
    }

    fn append(&self, code: &mut InstructionSink<'_>, entry: impl FnOnce(&mut InstructionSink<'_>)) {
        let length = self.layout.register(Register::Logged);
        code.global_get(length);
        entry(code);
        code.i64_store(in_marks(LOG_OFFSET));
        code.global_get(length).i32_const(size_of::<u64>() as i32).i32_add().global_set(length);
    }
}

/// Adds the log of an execution that has not trapped to its footprint.
pub fn read_log(log: &[u8], footprint: &mut Footprint) {
    let mut entries = log.as_chunks().0.iter().map(|entry| u64::from_le_bytes(*entry));
    let mut is_written = [false; crate::limits::MAX_GLOBALS];
    while let Some(entry) = entries.next() {
        let (address, function) = (entry % (1 << KIND_SHIFT), (entry >> FUNCTION_SHIFT) as u16);
        match (entry >> KIND_SHIFT) as u8 {
            COPY => footprint.add(Space::Heap, address, entries.next().unwrap_or(0), function),
            GLOBAL_SET => is_written[address as usize] = true,
            GLOBAL_GET if is_written[address as usize] => {}
            GLOBAL_GET => footprint.add(Space::Global, address, 1, function),
            MEMORY_SIZE => footprint.add(Space::Size, Space::Heap as u64, 1, function),
            length => footprint.add(Space::Heap, address, length.into(), function),
        }
    }
}

/// What takes the place of this function, if it belongs to the allocator. It marks no page.
pub fn replacement(function: u32, layout: &Layout<'_>) -> Option<Function> {
    let (scratch, is_64_bit) = (layout.scratch?, layout.module.heap.is_64_bit);
    let (next, size, block) = (layout.register(Register::Allocated), 1, 2);
    let mut replacement = Function::new([(2, ValType::I32)]);
    let code = &mut replacement.instructions();
    // The request is cut to a size that cannot wrap, and is still too large.
    let bump = |code: &mut InstructionSink<'_>, bytes: &dyn Fn(&mut InstructionSink<'_>)| {
        let (request, end) =
            (SavedOperand { local: 0, ty: pointer(is_64_bit) }, scratch.end as i32);
        request.push_as_i64(code);
        code.i32_wrap_i64().i32_const(end);
        request.push_as_i64(code);
        code.i64_const(end.into()).i64_lt_u().select();
        bytes(code);
        code.local_tee(size).global_get(next).local_tee(block).i32_add().global_set(next);
        code.global_get(next).i32_const(end - WIDEST_LOAD as i32).i32_gt_u();
        code.if_(BlockType::Empty).unreachable().end();
    };
    match scratch.allocator {
        Allocator::Dlmalloc { malloc, .. } if malloc == function => {
            // A block has dlmalloc's size and header, and so has the next one. Both are in use.
            let header = MemArg { offset: 4, align: 2, memory_index: 0 };
            bump(code, &|code| {
                code.local_tee(size)
                    .i32_const(12)
                    .local_get(size)
                    .i32_const(12)
                    .i32_gt_u()
                    .select();
                code.i32_const(11).i32_add().i32_const(!7).i32_and();
            });
            code.local_get(block).local_get(size).i32_const(3).i32_or().i32_store(header);
            code.global_get(next).i32_const(3).i32_store(header);
            code.local_get(block).i32_const(8).i32_add();
        }
        Allocator::Dlmalloc { ref frees, .. } if frees.contains(&function) => {}
        Allocator::MotokoPartitions { allocate } if allocate == function => {
            bump(code, &|code| _ = code.i32_const(if is_64_bit { 8 } else { 4 }).i32_mul());
            code.local_get(block).i32_const(1).i32_sub();
            if is_64_bit {
                code.i64_extend_i32_u();
            }
        }
        _ => return None,
    }
    code.end();
    Some(replacement)
}
