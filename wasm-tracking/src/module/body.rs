//! A function's instructions, each with its effect on the operand stack.

use std::ops::Range;

use wasmparser::{FuncToValidate, Operator, ValType, ValidatorResources};
use wasmparser::{FuncType, WasmModuleResources};

use super::at_most;
use crate::limits;
use crate::message::Error;

pub struct Instruction<'a> {
    pub op: Operator<'a>,
    /// Where it is in the module.
    pub bytes: Range<usize>,
    /// How many operands it takes, including those that a branch or a block passes on.
    pub pops: usize,
    pub pushes: usize,
    /// Whether any value that it pushes [is wide](is_wide).
    pub pushes_wide: bool,
    /// Whether it pushes one `i64` and nothing else.
    pub pushes_i64: bool,
    pub height_after: usize,
    /// How many blocks are open around it. A branch of this depth leaves the function.
    pub depth: u32,
    /// False for dead code, where `pops` may be more than the stack holds.
    pub reachable: bool,
}

impl Instruction<'_> {
    /// Applies it to a model of the operand stack, where `pushed` stands for each of its results.
    pub fn apply<T: Clone>(&self, stack: &mut Vec<T>, pushed: T) {
        stack.truncate(self.height_after.saturating_sub(self.pushes));
        stack.resize(self.height_after, pushed);
    }

    pub fn calls(&self) -> bool {
        matches!(self.op, Operator::Call { .. } | Operator::CallIndirect { .. })
            || self.tail_calls()
    }

    pub fn tail_calls(&self) -> bool {
        matches!(self.op, Operator::ReturnCall { .. } | Operator::ReturnCallIndirect { .. })
    }

    /// Whether it always returns from the function, other than by a tail call.
    pub fn returns(&self) -> bool {
        match self.op {
            Operator::End => self.depth == 0,
            Operator::Br { relative_depth } => relative_depth == self.depth,
            ref op => *op == Operator::Return,
        }
    }

    /// Whether it writes a range of memory whose length is an operand.
    pub fn is_bulk(&self) -> bool {
        use Operator::*;
        matches!(self.op, MemoryFill { .. } | MemoryCopy { .. } | MemoryInit { .. })
    }

    pub fn branches(&self) -> bool {
        use Operator::*;
        matches!(self.op, If { .. } | Else | Br { .. } | BrIf { .. } | BrTable { .. })
    }
}

/// Turns the name of a variant such as `I32WrapI64` into `i32.wrap_i64`.
pub fn text_name(op: &Operator<'_>) -> String {
    let mut name = String::new();
    for letter in format!("{op:?}").chars().take_while(char::is_ascii_alphanumeric) {
        if letter.is_ascii_uppercase() && !name.is_empty() {
            let is_prefix =
                !name.contains(['.', '_']) && !["br", "call", "return", "typed"].contains(&&*name);
            name.push(if is_prefix { '.' } else { '_' });
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}

/// Whether a value lives in a vector register.
pub fn is_wide(ty: ValType) -> bool {
    matches!(ty, ValType::F32 | ValType::F64 | ValType::V128)
}

pub struct FunctionBody<'a> {
    pub index: u32,
    pub signature: FuncType,
    /// The declarations, as runs of one type.
    pub declared_locals: Vec<(u32, ValType)>,
    /// This includes the parameters.
    pub local_count: u32,
    pub instructions: Vec<Instruction<'a>>,
}

impl<'a> FunctionBody<'a> {
    pub fn validate(
        function: FuncToValidate<ValidatorResources>,
        body: &wasmparser::FunctionBody<'a>,
    ) -> Result<Self, Error> {
        let index = function.index;
        let signature =
            function.resources.sub_type_at(function.ty).map(|ty| ty.unwrap_func().clone());
        let signature = signature.ok_or_else(|| Error::invalid_module("a function has no type"))?;
        let mut validator = function.into_validator(Default::default());

        let mut declared_locals = Vec::new();
        for run in body.get_locals_reader().map_err(Error::invalid_module)? {
            let (count, ty) = run.map_err(Error::invalid_module)?;
            validator
                .define_locals(body.range().start, count, ty)
                .map_err(Error::invalid_module)?;
            declared_locals.push((count, ty));
        }
        let local_count = validator.len_locals();
        at_most(limits::FUNCTION_LOCALS, "locals in one function", local_count as usize)?;

        let mut instructions = Vec::new();
        let mut reader = body.get_operators_reader().map_err(Error::invalid_module)?;
        while !reader.eof() {
            let (op, start) = reader.read_with_offset().map_err(Error::invalid_module)?;
            let reachable = validator.get_control_frame(0).is_some_and(|frame| !frame.unreachable);
            let depth = validator.control_stack_height().saturating_sub(1);
            let arity = op.operator_arity(&validator);
            validator.op(start, &op).map_err(Error::invalid_module)?;
            let (pops, pushes) =
                arity.ok_or_else(|| Error::InvalidModule(format!("{op:?} is not supported")))?;
            let height_after = validator.operand_stack_height() as usize;
            at_most(limits::OPERANDS, "operands at once", height_after)?;
            at_most(limits::RESULTS, "results of one call or block", pushes as usize)?;
            let mut pushed =
                (0..pushes as usize).filter_map(|at| validator.get_operand_type(at)?);
            instructions.push(Instruction {
                op,
                bytes: start..reader.original_position(),
                pops: pops as usize,
                pushes: pushes as usize,
                pushes_wide: pushed.any(is_wide),
                pushes_i64: pushes == 1
                    && validator.get_operand_type(0) == Some(Some(ValType::I64)),
                height_after,
                depth,
                reachable,
            });
            at_most(
                limits::FUNCTION_INSTRUCTIONS,
                "instructions in one function",
                instructions.len(),
            )?;
        }
        reader.finish().map_err(Error::invalid_module)?;
        Ok(Self { index, signature, declared_locals, local_count, instructions })
    }

    /// The type of each local, with the parameters first.
    pub fn local_types(&self) -> impl Iterator<Item = ValType> {
        let declared = self.declared_locals.iter();
        let declared = declared.flat_map(|&(count, ty)| std::iter::repeat_n(ty, count as usize));
        self.signature.params().iter().copied().chain(declared)
    }

    pub fn max_height(&self) -> usize {
        self.instructions.iter().map(|step| step.height_after).max().unwrap_or(0)
    }

    pub fn shape(&self) -> Shape {
        let mut callees: Vec<u32> = (self.instructions.iter())
            .filter_map(|step| match step.op {
                Operator::Call { function_index } => Some(function_index),
                _ => None,
            })
            .collect();
        callees.sort_unstable();
        callees.dedup();
        let edges = |step: &Instruction<'_>| match &step.op {
            Operator::BrTable { targets } => targets.len() as usize + 1,
            op => {
                usize::from(step.branches() || matches!(op, Operator::Loop { .. } | Operator::End))
            }
        };
        Shape {
            callees: callees.into(),
            edges: self.instructions.iter().map(edges).sum(),
            instructions: self.instructions.len(),
            variables: self.local_count as usize + self.max_height(),
            returns_i64: self.signature.results() == [ValType::I64],
            has_one_path: !self
                .instructions
                .iter()
                .any(|step| step.branches() || step.tail_calls()),
        }
    }
}

/// What the rewriting of one function needs to know about the others.
pub struct Shape {
    /// The functions that it calls directly, other than by a tail call.
    pub callees: Box<[u32]>,
    pub instructions: usize,
    /// The number of locals plus the greatest height of the operand stack.
    pub variables: usize,
    /// The number of edges in its control flow graph.
    pub edges: usize,
    pub returns_i64: bool,
    pub has_one_path: bool,
}

impl Shape {
    pub fn complexity(&self) -> usize {
        self.variables * self.edges
    }
}
