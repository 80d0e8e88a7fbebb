//! The locals of a function, to which each pass adds its own.

use wasm_encoder::ValType;

use crate::module::FunctionBody;

/// The locals that we add to a function. One that is never used costs nothing.
pub struct Locals {
    pub declared: Vec<(u32, ValType)>,
    count: u32,
}

impl Locals {
    pub fn of(body: &FunctionBody<'_>) -> Self {
        let declared = body.declared_locals.iter().map(|&(count, ty)| (count, encoded(ty)));
        Self { declared: declared.collect(), count: body.local_count }
    }

    /// The index of the first of `count` new locals.
    pub fn add(&mut self, count: u32, ty: ValType) -> u32 {
        self.declared.push((count, ty));
        self.count += count;
        self.count - count
    }
}

fn encoded(ty: wasmparser::ValType) -> ValType {
    match ty {
        wasmparser::ValType::I32 => ValType::I32,
        wasmparser::ValType::I64 => ValType::I64,
        wasmparser::ValType::F32 => ValType::F32,
        wasmparser::ValType::F64 => ValType::F64,
        wasmparser::ValType::V128 => ValType::V128,
        // The validator allows no other reference.
        wasmparser::ValType::Ref(_) => ValType::FUNCREF,
    }
}
