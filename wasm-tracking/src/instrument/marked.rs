//! The marks that every path to an instruction has made, so that a store need not make them again.

use wasmparser::Operator;

use crate::module::{FunctionBody, Instruction};

const REMEMBERED_MARKS: usize = 16;

/// The value of a local between two assignments. Stores to one such address can share a mark.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct AddressLocal {
    pub local: u32,
    assignments: u32,
}

/// Each is an address and an offset. The one that was needed last is at the end.
type Marks = Vec<(AddressLocal, u64)>;

#[derive(Default)]
struct Block {
    is_loop: bool,
    /// What all paths that have reached its end so far have in common.
    at_end: Option<Marks>,
    /// The marks on the path that skips the first arm of an `if`.
    at_else: Option<Marks>,
}

pub struct Marked {
    here: Marks,
    /// The function's own block comes first.
    open: Vec<Block>,
    /// For each local, how many instructions assign to it: up to here, and in the whole function.
    assignments: Vec<u32>,
    all_assignments: Vec<u32>,
}

impl Marked {
    pub fn new(body: &FunctionBody<'_>) -> Self {
        let assignments = vec![0; body.local_count as usize];
        let mut all_assignments = assignments.clone();
        for local in body.instructions.iter().filter_map(assigned) {
            all_assignments[local] += 1;
        }
        Self { here: Marks::new(), open: vec![Block::default()], assignments, all_assignments }
    }

    pub fn current(&self, local: u32) -> AddressLocal {
        AddressLocal { local, assignments: self.assignments[local as usize] }
    }

    /// Returns whether the mark is new.
    pub fn insert(&mut self, mark: (AddressLocal, u64)) -> bool {
        let known = self.here.len();
        self.here.retain(|other| *other != mark);
        let is_new = self.here.len() == known;
        if self.here.len() == REMEMBERED_MARKS {
            self.here.remove(0);
        }
        self.here.push(mark);
        is_new
    }

    /// Goes past an instruction.
    pub fn step(&mut self, step: &Instruction<'_>) {
        if let Some(local) = assigned(step) {
            self.assignments[local] += 1;
            self.here.retain(|(address, _)| address.local as usize != local);
        }
        match &step.op {
            Operator::Block { .. } => self.open.push(Block::default()),
            Operator::If { .. } => {
                self.open.push(Block { at_else: Some(self.here.clone()), ..Block::default() });
            }
            Operator::Loop { .. } => {
                // A later assignment may run before the branch back to here.
                self.here
                    .retain(|(it, _)| it.assignments == self.all_assignments[it.local as usize]);
                self.open.push(Block { is_loop: true, ..Block::default() });
            }
            Operator::Br { relative_depth } | Operator::BrIf { relative_depth } => {
                self.branch(*relative_depth);
            }
            Operator::BrTable { targets } => {
                targets
                    .targets()
                    .flatten()
                    .chain([targets.default()])
                    .for_each(|it| self.branch(it));
            }
            Operator::Else | Operator::End => {
                let mut block = self.open.pop().expect("the function is valid");
                if step.reachable {
                    join(&mut block.at_end, &self.here);
                }
                if step.op == Operator::Else {
                    self.here = block.at_else.take().unwrap_or_default();
                    self.open.push(block);
                } else {
                    block.at_else.iter().for_each(|marks| join(&mut block.at_end, marks));
                    self.here = block.at_end.unwrap_or_default();
                }
            }
            _ => {}
        }
    }

    fn branch(&mut self, depth: u32) {
        let block = self.open.iter_mut().nth_back(depth as usize).expect("the function is valid");
        if !block.is_loop {
            join(&mut block.at_end, &self.here);
        }
    }
}

fn join(common: &mut Option<Marks>, path: &Marks) {
    common.get_or_insert_with(|| path.clone()).retain(|mark| path.contains(mark));
}

fn assigned(step: &Instruction<'_>) -> Option<usize> {
    match step.op {
        Operator::LocalSet { local_index } | Operator::LocalTee { local_index } => {
            Some(local_index as usize)
        }
        _ => None,
    }
}
