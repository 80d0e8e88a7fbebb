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
        let encode = |&(count, ty)| (count, ValType::try_from(ty).expect("the type is valid"));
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
