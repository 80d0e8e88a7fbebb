//! How handles go into a call and come back out.
//!
//! They pass through registers, which are zero but for the moment of a call or a return. The side
//! that takes a handle clears its register, so code that has no handle to pass does nothing.

use wasm_encoder::InstructionSink;
use wasmparser::{Operator, ValType};

use super::{MAX_ARGUMENTS, Operation, Plan, Probe, ValueTracker};
use crate::handle::ACCEPTED;
use crate::module::{FunctionBody, Instruction};

/// The parameters of a function that bring a handle, each with its argument register.
pub fn parameters(body: &FunctionBody<'_>, plan: &Plan) -> Vec<(u32, usize)> {
    if !plan.is_shadow() {
        return plan.parameters(body.index).iter().copied().zip(0..).collect();
    }
    let types = body.signature.params().iter().take(MAX_ARGUMENTS).enumerate();
    types.filter(|(_, ty)| **ty == ValType::I64).map(|(at, _)| (at as u32, at)).collect()
}

impl ValueTracker<'_> {
    pub(super) fn take_arguments(&mut self, code: &mut InstructionSink<'_>) {
        for &(parameter, position) in &self.parameters {
            let register = self.layout.argument_register(position);
            code.global_get(register).local_set(self.first_local_handle + parameter);
            code.i32_const(0).global_set(register);
            self.blocks.assign(parameter, true);
        }
    }

    pub(super) fn pass_arguments(
        &mut self,
        call: &Operator<'_>,
        first: usize,
        code: &mut InstructionSink<'_>,
    ) {
        let callee = callee(call);
        if let Operator::Call { function_index } = call
            && let Some(operation) = self.layout.plan.arithmetic(*function_index)
        {
            self.offer_calculation(operation, first, code);
        }
        // An indirect call's last operand is the index in the table.
        let end = self.operands.len() - usize::from(callee.is_none());
        self.pin_from(end, code);
        for (operand, parameter) in (first..end).zip(0..) {
            if !self.operands[operand] {
                continue;
            }
            let position = match self.layout.plan.is_shadow() {
                true => Some(parameter as usize).filter(|position| {
                    *position < MAX_ARGUMENTS && self.integers[operand] && !self.is_import(callee)
                }),
                false => callee.and_then(|callee| {
                    self.passed.insert((callee, parameter));
                    self.layout.plan.parameters(callee).iter().position(|it| *it == parameter)
                }),
            };
            match position {
                Some(position) => {
                    self.get_handle(operand, code);
                    code.global_set(self.layout.argument_register(position));
                }
                None => self.pin(operand, code),
            }
        }
    }

    /// If the host follows the whole call as one step, the callee gets no handles.
    fn offer_calculation(
        &mut self,
        operation: Operation,
        first: usize,
        code: &mut InstructionSink<'_>,
    ) {
        self.report(operation, Probe::Calculate, false, first, code);
        code.local_set(self.calculated);
        for operand in (first..first + 2).filter(|operand| self.operands[*operand]) {
            let handle = self.first_operand_handle + operand as u32;
            code.i32_const(0)
                .local_get(handle)
                .local_get(self.calculated)
                .select()
                .local_set(handle);
        }
        self.is_calculating = true;
    }

    /// In the light build a caller may not be followed, so a wrapper offers its handle to the host,
    /// which pins it unless the caller claims it. In the shadow build every caller takes it.
    pub(super) fn give_result(&mut self, first: usize, code: &mut InstructionSink<'_>) {
        let plan = &self.layout.plan;
        if plan.is_source(self.body.index) {
            self.get_handle(first, code);
            code.call(self.layout.probe(Probe::Give));
        } else if plan.is_shadow() && self.body.signature.results() == [ValType::I64] {
            self.get_handle(first, code);
            code.global_set(self.layout.result_register());
        } else {
            self.pin_from(first, code);
        }
    }

    pub(super) fn take_result(
        &mut self,
        instruction: &Instruction<'_>,
        code: &mut InstructionSink<'_>,
    ) {
        if !instruction.calls() || instruction.tail_calls() || !instruction.pushes_i64 {
            return;
        }
        let (callee, plan) = (callee(&instruction.op), &self.layout.plan);
        let is_calculated = std::mem::take(&mut self.is_calculating);
        if callee.is_some_and(|callee| plan.is_source(callee)) {
            code.call(self.layout.probe(Probe::Take));
        } else if plan.is_shadow() && !self.is_import(callee) {
            let register = self.layout.result_register();
            code.global_get(register).i32_const(0).global_set(register);
        } else if is_calculated {
            code.i32_const(0);
        } else {
            return;
        }
        if is_calculated {
            code.local_get(self.calculated).i32_const(!ACCEPTED as i32).i32_and().i32_or();
        }
        self.set_result(instruction.height_after - 1, code);
    }

    /// A module whose tables could hold an import has no shadow build.
    fn is_import(&self, callee: Option<u32>) -> bool {
        callee.is_some_and(|callee| self.layout.module.shape(callee).is_none())
    }
}

/// `None` for an indirect call.
pub fn callee(call: &Operator<'_>) -> Option<u32> {
    match *call {
        Operator::Call { function_index } | Operator::ReturnCall { function_index } => {
            Some(function_index)
        }
        _ => None,
    }
}
