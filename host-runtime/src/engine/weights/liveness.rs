//! How many of a function's values are needed at each instruction. A count is never too low.

use std::collections::HashMap;

use wasm_tracking::FunctionBody;
use wasmparser::{Operator, ValType};

pub fn is_wide(ty: ValType) -> bool {
    matches!(ty, ValType::F32 | ValType::F64 | ValType::V128)
}

/// A number of values. Floats and vectors are wide, and have registers of their own.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Values {
    pub narrow: usize,
    pub wide: usize,
}

impl Values {
    fn of_kind(&mut self, is_wide: bool) -> &mut usize {
        if is_wide { &mut self.wide } else { &mut self.narrow }
    }
}

#[derive(Clone, Copy)]
pub struct Live {
    /// The locals and operands that are older than the instruction, and needed after it.
    pub across: Values,
    /// The operands that it takes.
    pub taken: Values,
}

pub fn liveness(body: &FunctionBody<'_>) -> Vec<Live> {
    // For each operand, the count up to and with it.
    let mut operands: Vec<Values> = Vec::new();
    let live = body.instructions.iter().zip(locals_across(body)).map(|(step, locals)| {
        let all = operands.last().copied().unwrap_or_default();
        operands.truncate(step.height_after.saturating_sub(step.pushes));
        let kept = operands.last().copied().unwrap_or_default();
        let mut top = kept;
        while operands.len() < step.height_after {
            *top.of_kind(step.pushes_wide) += 1;
            operands.push(top);
        }
        Live {
            across: Values { narrow: locals.narrow + kept.narrow, wide: locals.wide + kept.wide },
            taken: Values { narrow: all.narrow - kept.narrow, wide: all.wide - kept.wide },
        }
    });
    live.collect()
}

/// One bit for each local.
#[derive(Clone)]
struct LocalSet(Vec<u64>);

impl LocalSet {
    fn contains(&self, local: u32) -> bool {
        self.0[local as usize / 64] >> (local % 64) & 1 == 1
    }

    fn toggle(&mut self, local: u32) {
        self.0[local as usize / 64] ^= 1 << (local % 64);
    }

    fn add_all(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(word, other)| *word |= other);
    }

    fn count(&self, wide: &Self) -> Values {
        let all: u32 = self.0.iter().map(|word| word.count_ones()).sum();
        let wide: u32 = self.0.iter().zip(&wide.0).map(|(a, b)| (a & b).count_ones()).sum();
        Values { narrow: (all - wide) as usize, wide: wide as usize }
    }
}

struct Block {
    end: usize,
    /// The locals that a branch to it needs.
    at_label: LocalSet,
    at_else: Option<LocalSet>,
}

/// Goes backwards through the code. The first pass finds what each loop needs at its start, and the
/// second takes that to the branches that lead there.
fn locals_across(body: &FunctionBody<'_>) -> Vec<Values> {
    use Operator as Op;
    let steps = &body.instructions;
    let none = LocalSet(vec![0; (body.local_count as usize).div_ceil(64)]);
    let mut wide = none.clone();
    body.local_types().zip(0..).filter(|(ty, _)| is_wide(*ty)).for_each(|(_, it)| wide.toggle(it));
    let mut loops: HashMap<_, _> = loop_ends(body).map(|end| (end, none.clone())).collect();

    let mut counts = vec![Values::default(); steps.len()];
    for _ in 0..if loops.is_empty() { 1 } else { 2 } {
        let (mut here, mut count) = (none.clone(), Values::default());
        let (mut open, mut open_loops) = (Vec::<Block>::new(), Vec::<usize>::new());
        for (position, step) in steps.iter().enumerate().rev() {
            counts[position] = count;
            let label = |depth: u32| &open[open.len() - 1 - depth as usize].at_label;
            match step.op {
                Op::LocalGet { local_index }
                | Op::LocalSet { local_index }
                | Op::LocalTee { local_index } => {
                    let is_read = matches!(step.op, Op::LocalGet { .. });
                    if here.contains(local_index) != is_read {
                        here.toggle(local_index);
                        let count = count.of_kind(wide.contains(local_index));
                        *count = if is_read { *count + 1 } else { *count - 1 };
                    }
                    continue;
                }
                Op::End => {
                    let mut at_label = loops.get(&position).unwrap_or(&here).clone();
                    if loops.contains_key(&position) {
                        // Assuming that it needs all that an outer loop does saves more passes.
                        if let Some(outer) = open_loops.last() {
                            at_label.add_all(&open[*outer].at_label);
                        }
                        open_loops.push(open.len());
                    }
                    open.push(Block { end: position, at_label, at_else: None });
                }
                Op::Else => {
                    let block = open.last_mut().expect("the function is valid");
                    block.at_else = Some(std::mem::replace(&mut here, block.at_label.clone()));
                }
                Op::Block { .. } => drop(open.pop()),
                Op::If { .. } => {
                    let block = open.pop().expect("the function is valid");
                    here.add_all(&block.at_else.unwrap_or(block.at_label));
                }
                Op::Loop { .. } => {
                    open_loops.pop();
                    loops.insert(open.pop().expect("the function is valid").end, here.clone());
                }
                Op::Br { relative_depth } => here.clone_from(label(relative_depth)),
                Op::BrIf { relative_depth } => here.add_all(label(relative_depth)),
                Op::BrTable { ref targets } => {
                    here.clone_from(label(targets.default()));
                    targets.targets().flatten().for_each(|depth| here.add_all(label(depth)));
                }
                Op::Return
                | Op::Unreachable
                | Op::ReturnCall { .. }
                | Op::ReturnCallIndirect { .. }
                    if count != Values::default() =>
                {
                    here.clone_from(&none);
                    counts[position] = Values::default();
                }
                _ => continue,
            }
            count = here.count(&wide);
        }
    }
    counts
}

fn loop_ends(body: &FunctionBody<'_>) -> impl Iterator<Item = usize> {
    let mut are_loops = Vec::new();
    body.instructions.iter().enumerate().filter_map(move |(position, step)| {
        match step.op {
            Operator::Block { .. } | Operator::If { .. } => are_loops.push(false),
            Operator::Loop { .. } => are_loops.push(true),
            Operator::End => return are_loops.pop()?.then_some(position),
            _ => {}
        }
        None
    })
}
