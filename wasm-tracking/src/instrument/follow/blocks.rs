//! The blocks that are open at an instruction: where the handle of each one's result goes, and
//! which locals may have a handle on the paths that join at its end.

use wasm_encoder::InstructionSink;
use wasmparser::{BlockType, Operator, ValType};

use crate::module::Instruction;

/// How many nested blocks can have a result with a handle. The results of deeper ones are pinned.
pub const MAX_NESTED_RESULTS: u32 = 32;

#[derive(Default)]
struct Block {
    is_loop: bool,
    /// The local for the handle of its result, if that is one `i64`. It is zero until a path leaves.
    result: Option<u32>,
    /// Whether any path sets that local.
    is_result_set: bool,
    /// The locals that may have a handle on the paths that have reached its end so far.
    at_end: Vec<bool>,
    /// The same for the path that skips the first arm of an `if`.
    at_else: Option<Vec<bool>>,
}

pub struct Blocks {
    /// The function's own block comes first.
    open: Vec<Block>,
    /// The locals that may have a handle here.
    here: Vec<bool>,
    first_result: u32,
    results_in_use: u32,
}

impl Blocks {
    /// Takes the first of [`MAX_NESTED_RESULTS`] locals.
    pub fn new(first_result: u32) -> Self {
        Self { open: Vec::new(), here: Vec::new(), first_result, results_in_use: 0 }
    }

    pub fn reset(&mut self, local_count: usize) {
        (self.open, self.here) = (vec![Block::default()], vec![false; local_count]);
    }

    pub fn may_have_handle(&self, local: u32) -> bool {
        self.here[local as usize]
    }

    pub fn assign(&mut self, local: u32, has_handle: bool) {
        self.here[local as usize] = has_handle;
    }

    /// Writes the code that comes before `op` opens a block.
    pub fn clear_result(&self, op: &Operator<'_>, code: &mut InstructionSink<'_>) {
        if let Some(result) = self.result_local(op) {
            code.i32_const(0).local_set(result);
        }
    }

    /// The local for the result's handle, for a branch of this depth or for the end of a block.
    pub fn claim_result(&mut self, branch: Option<u32>) -> Option<u32> {
        let block = self.at_depth(branch.unwrap_or(0));
        let result = block.result.filter(|_| branch.is_none() || !block.is_loop)?;
        block.is_result_set = true;
        Some(result)
    }

    /// Goes past an instruction. At the end of a block whose result may have a handle, returns the
    /// local with that handle.
    pub fn step(&mut self, instruction: &Instruction<'_>, with_handle: &[bool]) -> Option<u32> {
        match &instruction.op {
            op @ (Operator::Block { .. } | Operator::Loop { .. } | Operator::If { .. }) => {
                let is_loop = matches!(op, Operator::Loop { .. });
                if is_loop {
                    // The branches back to here have not been seen yet.
                    self.here.copy_from_slice(with_handle);
                }
                let result = self.result_local(op);
                self.results_in_use += u32::from(result.is_some());
                let at_else = matches!(op, Operator::If { .. }).then(|| self.here.clone());
                self.open.push(Block { is_loop, result, at_else, ..Block::default() });
            }
            Operator::Br { relative_depth } | Operator::BrIf { relative_depth } => {
                self.join(*relative_depth);
            }
            Operator::BrTable { targets } => {
                targets.targets().flatten().chain([targets.default()]).for_each(|it| self.join(it));
            }
            Operator::Else => {
                if instruction.reachable {
                    self.join(0);
                }
                self.here = self.at_depth(0).at_else.take()?;
            }
            Operator::End => {
                let block = self.open.pop()?;
                if !instruction.reachable {
                    self.here.fill(false);
                }
                add(&mut self.here, &block.at_end);
                add(&mut self.here, &block.at_else.unwrap_or_default());
                self.results_in_use -= u32::from(block.result.is_some());
                return block.result.filter(|_| block.is_result_set);
            }
            _ => {}
        }
        None
    }

    fn join(&mut self, depth: u32) {
        let index = self.open.len() - 1 - depth as usize;
        let block = &mut self.open[index];
        if !block.is_loop {
            block.at_end.resize(self.here.len(), false);
            add(&mut block.at_end, &self.here);
        }
    }

    fn at_depth(&mut self, depth: u32) -> &mut Block {
        self.open.iter_mut().nth_back(depth as usize).expect("the function is valid")
    }

    fn result_local(&self, op: &Operator<'_>) -> Option<u32> {
        let (Operator::Block { blockty } | Operator::Loop { blockty } | Operator::If { blockty }) =
            op
        else {
            return None;
        };
        (*blockty == BlockType::Type(ValType::I64) && self.results_in_use < MAX_NESTED_RESULTS)
            .then_some(self.first_result + self.results_in_use)
    }
}

fn add(set: &mut [bool], more: &[bool]) {
    set.iter_mut().zip(more).for_each(|(is_in, is_added)| *is_in |= is_added);
}
