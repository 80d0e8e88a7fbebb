//! The locals of a function, to which each pass adds its own.

use wasm_encoder::ValType;
use wasm_encoder::reencode::Reencode;

use super::Layout;
use super::sections::Translate;
use crate::module::FunctionBody;

/// The locals that we add to a function. One that is never used costs nothing.
pub struct Locals {
    pub declared: Vec<(u32, ValType)>,
    count: u32,
}

impl Locals {
    pub fn of(body: &FunctionBody<'_>, layout: &Layout<'_>) -> Self {
        let encode = |&(count, ty)| (count, Translate(layout).val_type(ty).expect("it is valid"));
        let declared = body.declared_locals.iter().map(encode);
        Self { declared: declared.collect(), count: body.local_count }
    }

    /// Adds `count` locals, and returns the index of the first.
    pub fn add(&mut self, count: u32, ty: ValType) -> u32 {
        self.declared.push((count, ty));
        self.count += count;
        self.count - count
    }
}

/// Three locals of each numeric type, to hold the operands of one instruction.
#[derive(Clone, Copy)]
pub struct Temporaries([u32; Self::TYPES.len()]);

impl Temporaries {
    const TYPES: [ValType; 5] =
        [ValType::I32, ValType::I64, ValType::F32, ValType::F64, ValType::V128];

    pub fn new(locals: &mut Locals) -> Self {
        Self(Self::TYPES.map(|ty| locals.add(3, ty)))
    }

    pub fn local(self, ty: ValType, operand: u32) -> u32 {
        self.0[Self::TYPES.iter().position(|known| *known == ty).expect("a numeric type")] + operand
    }
}
