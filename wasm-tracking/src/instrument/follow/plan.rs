//! Which functions to follow. Any choice is sound: a value that leaves them is pinned.

use std::collections::{BTreeMap, BTreeSet};

use super::{Operation, arithmetic};
use crate::module::{FunctionBody, Module, Shape};

/// How many wrappers deep a value is followed up from an import, and how many calls down again.
pub const MAX_DEPTH: usize = 8;
/// How many of a function's parameters can bring a handle.
pub const MAX_ARGUMENTS: usize = 16;
/// A wrapper with a branch has at most this many instructions.
const SMALL_WRAPPER: usize = 32;
const MAX_RECEIVERS: usize = 1_000;
const MAX_INSTRUCTIONS: usize = 100_000;
const MAX_VARIABLES: usize = 4_000;
const MAX_COMPLEXITY: usize = 10_000_000;

// A check is a branch around a probe. The compiler's time grows faster than the number of branches
// in one function, and with the variables that are live across each.
const VARIABLES_PER_CHECK: usize = 100;
const MAX_LIGHT_CHECKS: usize = 500;
const MAX_SHADOW_CHECKS: usize = 5_000;
/// A light build may have this many checks, and one more for each so many of its instructions.
const FREE_CHECKS: usize = 1_000;
const INSTRUCTIONS_PER_CHECK: usize = 100;

#[derive(Default)]
pub struct Plan {
    /// Whether it follows every function, and memory too.
    is_shadow: bool,
    /// The functions that offer the handle of their result to the host: the imports that return the
    /// time or the balance, and their wrappers. A wrapper calls a source, returns an `i64`, and is
    /// small or has no branch.
    sources: BTreeSet<u32>,
    /// The functions that call a source.
    fetchers: BTreeSet<u32>,
    /// The functions that are passed such a value, with the parameters that it comes in.
    receivers: BTreeMap<u32, Vec<u32>>,
    /// The functions that are Motoko's arithmetic on big numbers.
    arithmetic: BTreeMap<u32, Operation>,
}

/// Any instruction may get a branch of ours, and each variable a handle.
fn is_small(shape: &Shape) -> bool {
    shape.instructions <= MAX_INSTRUCTIONS
        && shape.variables <= MAX_VARIABLES
        && shape.instructions * shape.variables <= MAX_COMPLEXITY
}

fn cost(checks: usize, variables: usize) -> usize {
    checks + checks * variables / VARIABLES_PER_CHECK
}

impl Plan {
    pub fn shadow(module: &Module) -> Self {
        let imports = module.imports.iter().zip(0..).filter(|(import, _)| import.is_followed);
        Self {
            is_shadow: true,
            sources: imports.map(|(_, index)| index).collect(),
            arithmetic: arithmetic::find(module),
            ..Self::default()
        }
    }

    /// With no receivers yet.
    pub fn light(module: &Module) -> Self {
        let mut plan = Self { is_shadow: false, ..Self::shadow(module) };
        for _ in 0..MAX_DEPTH {
            for (shape, index) in module.shapes.iter().zip(module.imports.len() as u32..) {
                if is_small(shape) && shape.callees.iter().any(|callee| plan.is_source(*callee)) {
                    plan.fetchers.insert(index);
                }
            }
            let is_wrapper = |index: &u32| {
                module.shape(*index).is_some_and(|shape| {
                    let is_simple = !shape.has_branch || shape.instructions <= SMALL_WRAPPER;
                    shape.returns_i64 && shape.has_plain_returns && is_simple
                })
            };
            plan.sources.extend(plan.fetchers.iter().copied().filter(is_wrapper));
        }
        plan
    }

    pub fn is_shadow(&self) -> bool {
        self.is_shadow
    }

    pub fn is_empty(&self) -> bool {
        !self.is_shadow && self.fetchers.is_empty() && self.receivers.is_empty()
    }

    /// The functions that a light build follows.
    pub fn followed(&self) -> BTreeSet<u32> {
        self.fetchers.iter().chain(self.receivers.keys()).copied().collect()
    }

    pub fn follows(&self, module: &Module, function: u32) -> bool {
        match self.is_shadow {
            true => module.shape(function).is_some_and(is_small),
            false => self.fetchers.contains(&function) || self.receivers.contains_key(&function),
        }
    }

    /// No caller in a shadow build needs to know whether a function is followed, so each can decide
    /// for itself.
    pub fn affords(&self, body: &FunctionBody<'_>, checks: usize) -> bool {
        !self.is_shadow
            || cost(checks, body.local_count as usize + body.max_height()) <= MAX_SHADOW_CHECKS
    }

    /// Takes the number of checks in each function of a light build. Keeps the cheapest functions,
    /// as long as the module compiles in about the time that it takes without probes.
    pub fn keep_affordable(&mut self, module: &Module, mut checks: Vec<(u32, usize)>) {
        let mut budget = FREE_CHECKS + module.instructions() / INSTRUCTIONS_PER_CHECK;
        checks.sort_by_key(|(_, checks)| *checks);
        for (function, checks) in checks {
            let cost = cost(checks, module.shape(function).map_or(0, |shape| shape.variables));
            if checks <= MAX_LIGHT_CHECKS && cost <= budget {
                budget -= cost;
            } else {
                self.sources.remove(&function);
                self.fetchers.remove(&function);
                self.receivers.remove(&function);
            }
        }
    }

    pub fn arithmetic(&self, function: u32) -> Option<Operation> {
        self.arithmetic.get(&function).copied()
    }

    pub fn is_source(&self, function: u32) -> bool {
        self.sources.contains(&function)
    }

    /// The parameters that bring a handle in a light build. Each has the argument register of its
    /// position here.
    pub fn parameters(&self, function: u32) -> &[u32] {
        self.receivers.get(&function).map_or(&[], Vec::as_slice)
    }

    /// Returns whether the parameter has been added now.
    pub fn add_parameter(&mut self, module: &Module, function: u32, parameter: u32) -> bool {
        let known = self.parameters(function);
        let is_new = module.shape(function).is_some_and(is_small)
            && !known.contains(&parameter)
            && known.len() < MAX_ARGUMENTS
            && self.receivers.len() < MAX_RECEIVERS;
        if is_new {
            self.receivers.entry(function).or_default().push(parameter);
        }
        is_new
    }
}
