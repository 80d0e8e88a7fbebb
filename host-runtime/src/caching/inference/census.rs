//! The first pass: how much traffic each canister has, and what its queries cost.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use candid::Principal;

use super::budget::ExperimentBudget;
use crate::caching::replica::{Replica, Snapshot};
use crate::ic::state::Code;
use crate::message::{Call, Error};

/// Every so many queries, one is executed to see what they cost.
const QUERY_SAMPLING: u64 = 16;

#[derive(Default)]
pub struct Census {
    canisters: BTreeMap<Principal, Count>,
    queries: u64,
    instructions: u64,
    costliest_query: u64,
}

/// The calls to a canister since it last got another module. Tags speak of one module.
struct Count {
    code: Code,
    first_step: u64,
    calls: u64,
    updates: BTreeSet<String>,
}

/// Which part of the traffic is for what. Steps are numbered from 1.
pub struct Plan {
    pub canister: Principal,
    pub code: Code,
    pub first_step: u64,
    /// The canister's first calls are learned from, and the rest are measured.
    pub learning_calls: u64,
    pub budget: ExperimentBudget,
}

fn code_of(snapshot: &Snapshot, canister: Principal) -> Option<&Code> {
    snapshot.state.get(canister)?.code.as_ref()
}

impl Count {
    /// An upgrade keeps the install's argument, and a reinstall has one of its own.
    fn is_of(&self, code: &Code) -> bool {
        self.code.program.module.sha256() == code.program.module.sha256()
            && Arc::ptr_eq(&self.code.init_arg, &code.init_arg)
    }
}

impl Census {
    pub fn add(
        &mut self,
        replica: &Replica,
        step: u64,
        call: &Call<'_>,
        is_query: bool,
    ) -> Result<(), Error> {
        let snapshot = replica.snapshot();
        let Some(code) = code_of(&snapshot, call.canister) else { return Ok(()) };
        let new =
            || Count { code: code.clone(), first_step: step, calls: 0, updates: BTreeSet::new() };
        let count = self.canisters.entry(call.canister).or_insert_with(new);
        if !count.is_of(code) {
            *count = new();
        }
        count.calls += 1;
        if is_query {
            if self.queries.is_multiple_of(QUERY_SAMPLING) {
                let instructions = snapshot.inspect(call)?.instructions;
                self.instructions = self.instructions.saturating_add(instructions);
                self.costliest_query = self.costliest_query.max(instructions);
            }
            self.queries += 1;
        } else if code.program.module.method(&call.method).is_some() {
            count.updates.insert(call.method.to_string());
        }
        Ok(())
    }

    /// `replica` has had all of the steps.
    pub fn plan(&self, replica: &Replica, canister: Principal, steps: u64) -> Result<Plan, Error> {
        let (snapshot, count) = (replica.snapshot(), self.canisters.get(&canister));
        // The traffic may end by deleting the canister.
        let code = code_of(&snapshot, canister).or(count.map(|count| &count.code));
        let code = code.ok_or(Error::NoSuchCanister(canister))?;
        let count = count.filter(|count| count.is_of(code));
        let mean_query = self.instructions / self.queries.div_ceil(QUERY_SAMPLING).max(1);
        let update_methods = count.map_or(0, |count| count.updates.len() as u64);
        Ok(Plan {
            canister,
            code: code.clone(),
            first_step: count.map_or(u64::MAX, |count| count.first_step),
            learning_calls: count.map_or(0, |count| count.calls - count.calls / 4),
            budget: ExperimentBudget::new(steps, update_methods, mean_query, self.costliest_query),
        })
    }
}
