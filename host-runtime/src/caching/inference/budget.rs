//! How much the experiments may cost. It is counted in instructions, so it is the same on each run.

/// What an execution takes beside the canister's own instructions, Candid included.
pub const EXECUTION_COST: u64 = 30_000;
/// The experiments may cost this many times as much as running the trace.
const FACTOR: u64 = 10;
/// A shorter trace gets the budget of the first, and a longer one that of the second.
const STEPS: [u64; 2] = [20_000, 100_000];
/// What running a step of a trace takes beside the canister's own instructions.
const STEP_COST: u64 = 10_000;
/// A usual probe costs up to this many times a mean one.
const USUAL_FACTOR: u64 = 8;
const MIN_INSTRUCTION_LIMIT: u64 = 50_000_000;

#[derive(Clone, Copy)]
pub struct ExperimentBudget {
    /// For each update method that the traffic calls, and for the timer and the heartbeat.
    pub per_writer: u64,
    /// A probe that costs more is charged to its query for the rest, and not to the write. So one
    /// costly query cannot use up the experiments on the others.
    pub usual_probe: u64,
    /// A query is no longer asked once it has been charged this much.
    pub per_query: u64,
    /// For a made-up call, which may ask for anything.
    pub instruction_limit: u64,
}

impl ExperimentBudget {
    /// From the instructions of a sample of the trace's queries.
    pub fn new(steps: u64, update_methods: u64, mean_query: u64, costliest_query: u64) -> Self {
        let step = mean_query + STEP_COST;
        let total = (FACTOR * steps.clamp(STEPS[0], STEPS[1])).saturating_mul(step);
        Self {
            per_writer: total / (update_methods + 1),
            usual_probe: USUAL_FACTOR * (step + EXECUTION_COST),
            per_query: total / 8,
            instruction_limit: MIN_INSTRUCTION_LIMIT.max(4 * costliest_query),
        }
    }

    /// What it takes to ask a mean query before a write and after it.
    pub fn usual_comparison(&self) -> u64 {
        2 * self.usual_probe / USUAL_FACTOR
    }
}
