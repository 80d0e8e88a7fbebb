//! The write barrier: after each store, marks its page in the [map of dirty pages](marks).
//!
//! The store has succeeded by then, so the mark needs no bounds check of its own.
//! A bulk instruction can take seconds, so it is checked, charged and marked before it runs.

use std::convert::Infallible;

use wasm_encoder::reencode::{self, Reencode};
use wasm_encoder::{BlockType, Function, InstructionSink, MemArg, ValType};
use wasmparser::Operator;

use super::locals::{Locals, Temporaries};
use super::marked::{AddressLocal, Marked};
use super::meter::check_fuel;
use super::{Layout, Register};
use crate::limits::WASM_PAGE;
use crate::marks;
use crate::module::{FunctionBody, Instruction};

pub const MARKS_MEMORY: u32 = 1;

/// The page to mark once a store has run: the local with its address, and the store's offset.
type Due = Option<(u32, u64)>;

pub struct Barrier {
    is_64_bit: bool,
    bulk_function: u32,
    /// For each operand, the local that it is a copy of.
    operands: Vec<Option<AddressLocal>>,
    marked: Marked,
    due: Due,
    page: u32,
    temporaries: Temporaries,
}

impl Barrier {
    pub fn new(body: &FunctionBody<'_>, layout: &Layout<'_>, locals: &mut Locals) -> Self {
        let is_64_bit = layout.module.heap.is_64_bit;
        Self {
            is_64_bit,
            bulk_function: layout.bulk_barrier(),
            operands: Vec::new(),
            marked: Marked::new(body),
            due: None,
            page: locals.add(1, ValType::I32),
            temporaries: Temporaries::new(locals),
        }
    }

    pub fn before(&mut self, step: &Instruction<'_>, code: &mut InstructionSink<'_>) {
        self.due = None;
        if !step.reachable {
            return;
        }
        if let Some((value, offset)) = store(&step.op) {
            self.due = self.before_store(value, offset, code);
        } else if step.is_bulk() {
            self.before_bulk(&step.op, code);
        }
    }

    fn before_store(&mut self, value: ValType, offset: u64, code: &mut InstructionSink<'_>) -> Due {
        let offset = offset - offset % marks::OFFSET_WINDOW;
        let Some(base) = self.operands[self.operands.len() - 2] else {
            let address = self.temporaries.local(pointer(self.is_64_bit), 0);
            let value = self.temporaries.local(value, 1);
            code.local_set(value).local_tee(address).local_get(value);
            return Some((address, offset));
        };
        if base != self.marked.current(base.local) {
            self.operands.iter_mut().rev().take(2).for_each(|operand| *operand = None);
            return self.before_store(value, offset, code);
        }
        self.marked.insert((base, offset)).then_some((base.local, offset))
    }

    fn before_bulk(&self, op: &Operator<'_>, code: &mut InstructionSink<'_>) {
        let [start, source, length] = bulk_operands(op, self.is_64_bit, self.temporaries, code);
        if let Operator::MemoryInit { data_index, .. } = *op {
            let (source, length) = (source.local, length.local);
            // Copying no bytes from the end of the source traps if the segment is too short.
            match self.is_64_bit {
                true => code.i64_const(0),
                false => code.i32_const(0),
            };
            code.local_get(source).local_get(length).i32_add().i32_const(-1);
            code.local_get(source).local_get(length).i32_const(-1).i32_xor().i32_le_u().select();
            code.i32_const(0).memory_init(0, data_index);
        }
        let read = if matches!(op, Operator::MemoryCopy { .. }) { source } else { start };
        [start, read, length].iter().for_each(|operand| operand.push_as_i64(code));
        code.call(self.bulk_function);
    }

    pub fn after(&mut self, step: &Instruction<'_>, code: &mut InstructionSink<'_>) {
        if let Some((address, offset)) = self.due {
            // The store succeeded, so this sum does not wrap.
            code.local_get(address);
            if self.is_64_bit {
                code.i64_const(offset as i64).i64_add();
                code.i64_const(marks::PAGE_SHIFT.into()).i64_shr_u().i32_wrap_i64();
            } else {
                code.i32_const(offset as i32).i32_add();
                code.i32_const(marks::PAGE_SHIFT as i32).i32_shr_u();
            }
            code.local_set(self.page);
            mark(self.page, code);
        }
        self.track(step);
    }

    fn track(&mut self, step: &Instruction<'_>) {
        self.marked.step(step);
        let pushed = match step.op {
            Operator::LocalGet { local_index } | Operator::LocalTee { local_index } => {
                Some(self.marked.current(local_index))
            }
            _ => None,
        };
        step.apply(&mut self.operands, pushed);
    }
}

/// An integer operand that has been copied to a local.
#[derive(Clone, Copy)]
pub struct SavedOperand {
    pub local: u32,
    pub ty: ValType,
}

impl SavedOperand {
    pub fn push_as_i64(self, code: &mut InstructionSink<'_>) {
        code.local_get(self.local);
        if self.ty == ValType::I32 {
            code.i64_extend_i32_u();
        }
    }
}

/// Copies the three operands of a bulk instruction to locals, and leaves them on the stack too.
pub fn bulk_operands(
    op: &Operator<'_>,
    is_64_bit: bool,
    temporaries: Temporaries,
    code: &mut InstructionSink<'_>,
) -> [SavedOperand; 3] {
    let pointer = pointer(is_64_bit);
    let types = match op {
        Operator::MemoryCopy { .. } => [pointer; 3],
        Operator::MemoryFill { .. } => [pointer, ValType::I32, pointer],
        _ => [pointer, ValType::I32, ValType::I32],
    };
    let [start, source, length] = [0, 1, 2]
        .map(|at| SavedOperand { local: temporaries.local(types[at], at as u32), ty: types[at] });
    code.local_set(length.local).local_set(source.local).local_tee(start.local);
    code.local_get(source.local).local_get(length.local);
    [start, source, length]
}

/// `(start: i64, source: i64, length: i64)`: charges a bulk instruction by the byte, and marks what
/// it will write. One that is out of bounds is about to trap, and costs nothing.
pub fn bulk_function(layout: &Layout<'_>) -> Function {
    let (start, source, length, room, page, last) = (0, 1, 2, 3, 4, 5);
    let fuel = layout.register(Register::Fuel);
    let mut function = Function::new([(1, ValType::I64), (2, ValType::I32)]);
    let code = &mut function.instructions();
    code.local_get(length).i64_eqz().br_if(0);
    code.memory_size(0);
    if !layout.module.heap.is_64_bit {
        code.i64_extend_i32_u();
    }
    code.i64_const(WASM_PAGE as i64)
        .i64_mul()
        .local_tee(room)
        .local_get(length)
        .i64_lt_u()
        .br_if(0);
    code.local_get(room).local_get(length).i64_sub().local_set(room);
    for address in [start, source] {
        code.local_get(address).local_get(room).i64_gt_u().br_if(0);
    }
    code.global_get(fuel).local_get(length).i64_sub().global_set(fuel);
    check_fuel(fuel, code);

    code.local_get(start).i64_const(marks::PAGE_SHIFT.into()).i64_shr_u().i32_wrap_i64();
    code.local_set(page);
    code.local_get(start).local_get(length).i64_add().i64_const(1).i64_sub();
    code.i64_const(marks::PAGE_SHIFT.into()).i64_shr_u().i32_wrap_i64().local_set(last);
    code.loop_(BlockType::Empty);
    mark(page, code);
    code.local_get(page).i32_const(1).i32_add().local_tee(page).local_get(last).i32_le_u().br_if(0);
    code.end().end();
    function
}

fn mark(page: u32, code: &mut InstructionSink<'_>) {
    code.local_get(page).i32_const(1).i32_store8(in_marks(marks::PAGES_OFFSET));
    code.local_get(page).i32_const(marks::GROUP_SHIFT as i32).i32_shr_u();
    code.i32_const(1).i32_store8(in_marks(0));
}

pub fn in_marks(offset: usize) -> MemArg {
    MemArg { offset: offset as u64, align: 0, memory_index: MARKS_MEMORY }
}

pub fn pointer(is_64_bit: bool) -> ValType {
    if is_64_bit { ValType::I64 } else { ValType::I32 }
}

/// If the instruction is a store, returns its value's type and its offset.
pub fn store(op: &Operator<'_>) -> Option<(ValType, u64)> {
    use Operator::*;
    let (ty, memarg) = match op {
        I32Store { memarg } | I32Store8 { memarg } | I32Store16 { memarg } => {
            (ValType::I32, memarg)
        }
        I64Store { memarg }
        | I64Store8 { memarg }
        | I64Store16 { memarg }
        | I64Store32 { memarg } => (ValType::I64, memarg),
        F32Store { memarg } => (ValType::F32, memarg),
        F64Store { memarg } => (ValType::F64, memarg),
        V128Store { memarg }
        | V128Store8Lane { memarg, .. }
        | V128Store16Lane { memarg, .. }
        | V128Store32Lane { memarg, .. }
        | V128Store64Lane { memarg, .. } => (ValType::V128, memarg),
        _ => return None,
    };
    Some((ty, memarg.offset))
}

/// Finds the memory argument of any instruction that has one, so that no list can leave one out.
pub fn memory_argument(op: &Operator<'_>) -> Option<wasmparser::MemArg> {
    struct Find(Option<wasmparser::MemArg>);
    impl Reencode for Find {
        type Error = Infallible;

        fn mem_arg(&mut self, argument: wasmparser::MemArg) -> Result<MemArg, reencode::Error> {
            self.0 = Some(argument);
            reencode::utils::mem_arg(self, argument)
        }
    }
    let mut find = Find(None);
    find.instruction(op.clone()).expect("the instruction is valid");
    find.0
}
