//! A function that is too large for the shadow build to follow. It pins each value that reaches it,
//! and gets no branch of ours, since those are what makes compiling slow.

use wasm_encoder::InstructionSink;

use super::Shortcut;
use super::access::{Access, watch_bulk};
use super::calls::{callee, parameters};
use crate::instrument::Layout;
use crate::instrument::barrier::store;
use crate::instrument::locals::{Locals, Temporaries};
use crate::module::{FunctionBody, Instruction};

pub struct Guard<'a> {
    layout: &'a Layout<'a>,
    temporaries: Temporaries,
}

impl<'a> Guard<'a> {
    pub fn new(layout: &'a Layout<'a>, locals: &mut Locals) -> Self {
        Self { layout, temporaries: Temporaries::new(locals) }
    }

    pub fn enter(&self, body: &FunctionBody<'_>, code: &mut InstructionSink<'_>) {
        for (_, position) in parameters(body, &self.layout.plan) {
            self.pin(self.layout.argument_register(position), code);
        }
    }

    pub fn before(&self, instruction: &Instruction<'_>, code: &mut InstructionSink<'_>) {
        if !instruction.reachable {
            return;
        }
        if instruction.is_bulk() {
            watch_bulk(&instruction.op, self.temporaries, self.layout, code);
        } else if let Some(access) = Access::save(instruction, self.temporaries, self.layout, code)
        {
            let is_store = store(&instruction.op).is_some();
            let shortcut =
                if is_store { Shortcut::StoreIfNeeded } else { Shortcut::PinLoadIfNeeded };
            access.push_range(code);
            code.i32_const(0).call(self.layout.shortcut(shortcut));
        }
    }

    /// What an import offers stays unclaimed, and so is pinned too.
    pub fn after(&self, instruction: &Instruction<'_>, code: &mut InstructionSink<'_>) {
        let is_import =
            callee(&instruction.op).is_some_and(|it| self.layout.module.shape(it).is_none());
        if instruction.calls() && !instruction.tail_calls() && instruction.pushes_i64 && !is_import
        {
            self.pin(self.layout.result_register(), code);
        }
    }

    fn pin(&self, register: u32, code: &mut InstructionSink<'_>) {
        code.global_get(register).call(self.layout.shortcut(Shortcut::PinIfNeeded));
        code.i32_const(0).global_set(register);
    }
}
