//! Which functions to follow. Any choice is sound: a value that leaves them is pinned.

use std::collections::{BTreeMap, BTreeSet};

use crate::module::{Outline, Shape};

/// How many wrappers deep a value is followed up from an import, and how many calls down again.
pub const MAX_DEPTH: usize = 8;
/// How many of a function's parameters can bring a handle.
pub const MAX_ARGUMENTS: usize = 4;
const MAX_RECEIVERS: usize = 1_000;
const MAX_INSTRUCTIONS: usize = 100_000;
const MAX_VARIABLES: usize = 4_000;
const MAX_COMPLEXITY: usize = 10_000_000;
/// The compiler's time grows faster than the number of branches in one function.
const MAX_CHECKS: usize = 500;
/// A module may have this many checks, and one more for each so many of its instructions.
const FREE_CHECKS: usize = 1_000;
const INSTRUCTIONS_PER_CHECK: usize = 100;
/// Each check counts once more for each so many variables that may be live across it.
const VARIABLES_PER_CHECK: usize = 100;

#[derive(Default)]
pub struct Plan {
    /// The functions whose result comes with a handle: the imports that return the time or the
    /// balance, and their wrappers. A wrapper calls a source, returns an `i64`, and has no branch.
    sources: BTreeSet<u32>,
    /// The functions that call a source.
    fetchers: BTreeSet<u32>,
    /// The functions that are passed such a value, with the parameters that it comes in.
    receivers: BTreeMap<u32, Vec<u32>>,
}

/// Any instruction may get a branch of ours, and each variable a handle.
fn is_small(shape: &Shape) -> bool {
    shape.instructions <= MAX_INSTRUCTIONS
        && shape.variables <= MAX_VARIABLES
        && shape.instructions * shape.variables <= MAX_COMPLEXITY
}

impl Plan {
    /// With no receivers yet.
    pub fn new(outline: &Outline) -> Self {
        let imports = outline.imports.iter().zip(0..).filter(|(import, _)| import.is_followed());
        let mut plan =
            Self { sources: imports.map(|(_, index)| index).collect(), ..Self::default() };
        for _ in 0..MAX_DEPTH {
            for (shape, index) in outline.shapes.iter().zip(outline.imports.len() as u32..) {
                if is_small(shape) && shape.callees.iter().any(|callee| plan.is_source(*callee)) {
                    plan.fetchers.insert(index);
                }
            }
            let is_wrapper = |index: &u32| {
                outline.shape(*index).is_some_and(|shape| shape.returns_i64 && shape.has_one_path)
            };
            plan.sources.extend(plan.fetchers.iter().copied().filter(is_wrapper));
        }
        plan
    }

    pub fn is_empty(&self) -> bool {
        self.fetchers.is_empty() && self.receivers.is_empty()
    }

    pub fn fetchers(&self) -> BTreeSet<u32> {
        self.fetchers.clone()
    }

    pub fn followed(&self) -> BTreeSet<u32> {
        self.fetchers.iter().chain(self.receivers.keys()).copied().collect()
    }

    /// Takes the number of checks that following adds to each function. Keeps the cheapest
    /// functions, as long as the module compiles in about the time that it takes without probes.
    pub fn keep_affordable(&mut self, outline: &Outline, mut checks: Vec<(u32, usize)>) {
        let instructions: usize = outline.shapes.iter().map(|shape| shape.instructions).sum();
        let mut budget = FREE_CHECKS + instructions / INSTRUCTIONS_PER_CHECK;
        checks.sort_by_key(|(_, checks)| *checks);
        for (function, checks) in checks {
            let variables = outline.shape(function).map_or(0, |shape| shape.variables);
            let cost = checks + checks * variables / VARIABLES_PER_CHECK;
            if checks <= MAX_CHECKS && cost <= budget {
                budget -= cost;
            } else {
                self.sources.remove(&function);
                self.fetchers.remove(&function);
                self.receivers.remove(&function);
            }
        }
    }

    pub fn is_source(&self, function: u32) -> bool {
        self.sources.contains(&function)
    }

    pub fn follows(&self, function: u32) -> bool {
        self.fetchers.contains(&function) || self.receivers.contains_key(&function)
    }

    /// The parameters that bring a handle. Each has the argument register of its position here.
    pub fn parameters(&self, function: u32) -> &[u32] {
        self.receivers.get(&function).map_or(&[], Vec::as_slice)
    }

    /// Returns whether the parameter has been added now.
    pub fn add_parameter(&mut self, outline: &Outline, function: u32, parameter: u32) -> bool {
        let known = self.parameters(function);
        let is_new = outline.shape(function).is_some_and(is_small)
            && !known.contains(&parameter)
            && known.len() < MAX_ARGUMENTS
            && self.receivers.len() < MAX_RECEIVERS;
        if is_new {
            self.receivers.entry(function).or_default().push(parameter);
        }
        is_new
    }
}
