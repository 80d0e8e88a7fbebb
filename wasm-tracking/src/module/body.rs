//! A function's instructions, each with its effect on the operand stack.

use std::ops::Range;

use wasmparser::{FuncToValidate, Operator, ValType, ValidatorResources};
use wasmparser::{FuncType, WasmModuleResources};

use super::{InvalidModule, Result, at_most};
use crate::limits;

/// An instruction of a valid function.
#[non_exhaustive]
pub struct Instruction<'a> {
    /// What it does.
    pub op: Operator<'a>,
    /// Where it is in the module.
    pub bytes: Range<usize>,
    /// How many operands it takes, including those that a branch or a block passes on.
    pub pops: usize,
    /// How many results it leaves.
    pub pushes: usize,
    /// Whether any of those is a float or a vector.
    pub pushes_wide: bool,
    /// Whether it pushes one `i64` and nothing else.
    pub(crate) pushes_i64: bool,
    /// The height of the operand stack after it.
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

    /// Whether it is a call of any kind.
    pub fn calls(&self) -> bool {
        matches!(self.op, Operator::Call { .. } | Operator::CallIndirect { .. })
            || self.tail_calls()
    }

    pub(crate) fn tail_calls(&self) -> bool {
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

    fn compares(&self) -> bool {
        use Operator::*;
        matches!(
            self.op,
            I32Eqz
                | I32Eq
                | I32Ne
                | I32LtS
                | I32LtU
                | I32GtS
                | I32GtU
                | I32LeS
                | I32LeU
                | I32GeS
                | I32GeU
        ) || matches!(
            self.op,
            I64Eqz
                | I64Eq
                | I64Ne
                | I64LtS
                | I64LtU
                | I64GtS
                | I64GtU
                | I64LeS
                | I64LeU
                | I64GeS
                | I64GeU
        ) || matches!(
            self.op,
            F32Eq
                | F32Ne
                | F32Lt
                | F32Gt
                | F32Le
                | F32Ge
                | F64Eq
                | F64Ne
                | F64Lt
                | F64Gt
                | F64Le
                | F64Ge
        )
    }

    /// Whether it may go on elsewhere in the function.
    pub fn branches(&self) -> bool {
        use Operator::*;
        matches!(self.op, If { .. } | Else | Br { .. } | BrIf { .. } | BrTable { .. })
    }
}

/// The name of an instruction in the text format, such as `i32.wrap_i64`.
pub fn instruction_name(op: &Operator<'_>) -> String {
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

/// A valid function.
pub struct FunctionBody<'a> {
    pub(crate) index: u32,
    /// Its type.
    pub signature: FuncType,
    /// The declarations, as runs of one type.
    pub(crate) declared_locals: Vec<(u32, ValType)>,
    /// How many locals it has, with the parameters.
    pub local_count: u32,
    /// Its code, with the last `end`.
    pub instructions: Vec<Instruction<'a>>,
}

impl<'a> FunctionBody<'a> {
    pub(crate) fn validate(
        function: FuncToValidate<ValidatorResources>,
        body: &wasmparser::FunctionBody<'a>,
    ) -> Result<Self> {
        let index = function.index;
        let signature =
            function.resources.sub_type_at(function.ty).map(|ty| ty.unwrap_func().clone());
        let signature = signature.ok_or_else(|| InvalidModule("a function has no type".into()))?;
        let mut validator = function.into_validator(Default::default());

        let mut declared_locals = Vec::new();
        for run in body.get_locals_reader()? {
            let (count, ty) = run?;
            validator.define_locals(body.range().start, count, ty)?;
            declared_locals.push((count, ty));
        }
        let local_count = validator.len_locals();
        at_most(limits::FUNCTION_LOCALS, "locals in one function", local_count as usize)?;

        let mut instructions = Vec::new();
        let mut reader = body.get_operators_reader()?;
        while !reader.eof() {
            let (op, start) = reader.read_with_offset()?;
            let reachable = validator.get_control_frame(0).is_some_and(|frame| !frame.unreachable);
            let depth = validator.control_stack_height().saturating_sub(1);
            let arity = op.operator_arity(&validator);
            validator.op(start, &op)?;
            let (pops, pushes) =
                arity.ok_or_else(|| InvalidModule(format!("{op:?} is not supported")))?;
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
                pushes_wide: pushed
                    .any(|ty| matches!(ty, ValType::F32 | ValType::F64 | ValType::V128)),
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
        reader.finish()?;
        Ok(Self { index, signature, declared_locals, local_count, instructions })
    }

    /// The type of each local, with the parameters first.
    pub fn local_types(&self) -> impl Iterator<Item = ValType> {
        let declared = self.declared_locals.iter();
        let declared = declared.flat_map(|&(count, ty)| std::iter::repeat_n(ty, count as usize));
        self.signature.params().iter().copied().chain(declared)
    }

    /// The greatest height of its operand stack.
    pub fn max_height(&self) -> usize {
        self.instructions.iter().map(|step| step.height_after).max().unwrap_or(0)
    }

    /// How many outcomes the value on top of the stack decides between, just before this instruction. It
    /// does so as a condition, or as the result of a comparison.
    pub(crate) fn outcomes_at(&self, position: usize) -> usize {
        use Operator::*;
        let instruction = &self.instructions[position];
        let follows_comparison =
            position > 0 && self.instructions[position - 1].compares() && instruction.op != I32Eqz;
        match &instruction.op {
            _ if !instruction.reachable => 0,
            BrTable { targets } => targets.len() as usize + 1,
            If { .. } | BrIf { .. } | Select | TypedSelect { .. } => 2,
            _ => 2 * usize::from(follows_comparison),
        }
    }

    pub(super) fn shape(&self, first_outcome: usize) -> Shape {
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
        let outcomes: usize = (0..self.instructions.len()).map(|it| self.outcomes_at(it)).sum();
        Shape {
            outcomes: first_outcome..first_outcome + 1 + outcomes,
            callees: callees.into(),
            code: self.instructions[0].bytes.start
                ..self.instructions[self.instructions.len() - 1].bytes.end,
            arity: (self.signature.params().len(), self.signature.results().len()),
            edges: self.instructions.iter().map(edges).sum(),
            instructions: self.instructions.len(),
            variables: self.local_count as usize + self.max_height(),
            returns_i64: self.signature.results() == [ValType::I64],
            has_branch: self.instructions.iter().any(Instruction::branches),
            has_plain_returns: !self.instructions.iter().any(|step| {
                step.tail_calls()
                    || matches!(step.op, Operator::BrIf { .. } | Operator::BrTable { .. })
            }),
        }
    }
}

/// What the rewriting of one function needs to know about the others.
pub struct Shape {
    /// The functions that it calls directly, other than by a tail call.
    pub(crate) callees: Box<[u32]>,
    /// The numbers of its outcomes. The first is that it is entered.
    pub(crate) outcomes: Range<usize>,
    /// Where its instructions are in the module.
    pub(crate) code: Range<usize>,
    /// How many parameters and results it has.
    pub(crate) arity: (usize, usize),
    /// How many instructions it has.
    pub instructions: usize,
    /// The number of locals plus the greatest height of the operand stack.
    pub(crate) variables: usize,
    /// The number of edges in its control flow graph.
    pub(crate) edges: usize,
    pub(crate) returns_i64: bool,
    pub(crate) has_branch: bool,
    /// Whether each instruction that can leave it always does.
    pub(crate) has_plain_returns: bool,
}

impl Shape {
    pub(crate) fn complexity(&self) -> usize {
        self.variables * self.edges
    }
}
