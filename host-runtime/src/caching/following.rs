//! Runs a query's method on the build that is likely to find the longest range of times, for as long
//! as that pays.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use candid::Principal;
use replica_cache::Reads;

use super::background::Background;
use super::payback::{ByMethod, Payback, plain_cost};
use crate::ic::ic0::Input;
use crate::ic::instances::{EntryPoint, Finished};
use crate::ic::module::Export;
use crate::ic::program::Program;
use crate::ic::runtime::Runtime;
use crate::ic::system_api::{Execution, ExecutionInput, ExecutionOutput};
use crate::message::Error;

/// What one replica knows of following its methods. It is no part of the state.
pub struct Following {
    ledgers: ByMethod<Ledger>,
    /// Set if no query may wait for a compile.
    background: Option<Background>,
}

#[derive(Default)]
struct Ledger {
    payback: Payback,
    /// What its entries have saved since its last miss.
    saved: Arc<AtomicU64>,
    /// Whether the main build has pinned its time.
    needs_shadow: bool,
}

impl Following {
    pub fn new(is_in_background: bool) -> Self {
        Self { ledgers: ByMethod::new(), background: is_in_background.then(Background::default) }
    }

    /// Returns once the builds that are due now have been made.
    pub fn catch_up(&self) {
        self.background.iter().for_each(Background::wait);
    }
}

/// One miss of one method, with its callbacks.
pub struct Attempt<'a> {
    /// `None` if nothing is to be learned from it.
    following: Option<&'a Following>,
    runtime: &'a Runtime,
    id: Principal,
    program: &'a Arc<Program>,
    export: Export,
    /// Whether it follows the time at all.
    pub is_due: bool,
    needs_shadow: Cell<bool>,
    /// What following has cost so far.
    extra: Cell<u64>,
    has_read_time: bool,
    is_time_exact: bool,
}

impl<'a> Attempt<'a> {
    /// What an inspection reports must not depend on earlier queries, so it has no `following`.
    pub fn new(
        following: Option<&'a Following>,
        is_inspection: bool,
        runtime: &'a Runtime,
        id: Principal,
        program: &'a Arc<Program>,
        export: Export,
    ) -> Self {
        let following = following.filter(|_| program.has_followed_imports);
        let (is_due, needs_shadow) = following.map_or((is_inspection, false), |following| {
            let ledger = &mut *following.ledgers.get(id, &program.module, export);
            ledger.payback.earn(ledger.saved.swap(0, Relaxed));
            (ledger.payback.is_due(), ledger.needs_shadow)
        });
        Self {
            following,
            runtime,
            id,
            program,
            export,
            is_due,
            needs_shadow: needs_shadow.into(),
            extra: 0.into(),
            has_read_time: false,
            is_time_exact: false,
        }
    }

    /// If the main build pins the time, the method runs once more on the shadow build. That is the same
    /// execution, instruction for instruction, so the ranges of either hold for the answer of both.
    pub fn run_method(&self, input: &dyn Fn() -> ExecutionInput) -> Result<Finished, Error> {
        let needed_shadow = self.is_due && self.needs_shadow.get();
        if needed_shadow && let Some(finished) = self.run_shadowed(input)? {
            self.runtime.report(self.id, &finished);
            self.needs_shadow.set(finished.output.inputs_read.contains(Input::Time));
            return Ok(finished);
        }

        let mut finished =
            self.runtime.run(self.program, EntryPoint::Export(self.export), input())?;
        let output = &mut finished.output;
        if !needed_shadow && output.ranges.is_time_pinned() {
            self.needs_shadow.set(true);
            if let Some(Finished { output: again, .. }) = self.run_shadowed(input)? {
                debug_assert_eq!(again.instructions, output.instructions);
                let mut spare = again.ranges;
                if spare.time_span() >= output.ranges.time_span() {
                    std::mem::swap(&mut output.ranges, &mut spare);
                    output.pin = again.pin;
                }
                self.spend(plain_cost(output.instructions) + spare.effort());
            }
        }
        Ok(finished)
    }

    /// Executes on a shadow build with all the code that it needs, if there is one or can be one now.
    /// The log sees nothing of it.
    fn run_shadowed(&self, input: &dyn Fn() -> ExecutionInput) -> Result<Option<Finished>, Error> {
        let (runtime, program, mut wasted) = (self.runtime, self.program, 0);
        let mut run = |input| {
            let finished =
                runtime.pool.run(program, EntryPoint::Export(self.export), Execution::new(input));
            finished.inspect(|it| wasted += plain_cost(it.output.instructions))
        };
        let mut build = program.shadow.latest();
        loop {
            if build.is_some() {
                let finished = run(ExecutionInput { build: build.clone(), ..input() })?;
                if !finished.output.has_lacked_code {
                    // Checking each access takes somewhat longer than the canister's own code.
                    self.spend(finished.output.instructions * 3 / 2);
                    return Ok(Some(finished));
                }
            }
            let background = self.following.and_then(|it| it.background.as_ref());
            let may_wait = background.is_none();
            if !program.shadow.can_grow(may_wait) {
                break;
            }
            let entered = run(ExecutionInput { lists_entered: true, ..input() })?.output.entered;
            let (tried, program, settings) =
                (build.take(), Arc::clone(program), runtime.compiling.clone());
            let grow = move || {
                program.shadow.grow(tried.as_ref(), program.module.wasm(), &settings, &entered)
            };
            match background {
                Some(background) => background.offer(move || drop(grow())),
                None => build = grow(),
            }
            if build.is_none() {
                break;
            }
        }
        // Those that lead to a build are free, since another replica of this process may have made it.
        self.spend(wasted);
        Ok(None)
    }

    fn spend(&self, extra: u64) {
        self.extra.set(self.extra.get() + extra);
    }

    pub fn note_message(&mut self, output: &ExecutionOutput) {
        self.spend(output.ranges.effort());
        if output.inputs_read.contains(Input::Time) {
            self.has_read_time = true;
            self.is_time_exact |= output.ranges.time_span() == 0;
        }
    }

    /// Settles the account, once the method and its callbacks have taken so many instructions.
    pub fn finish(&self, instructions: u64, reads: &Reads<'_>) {
        let has_cost = self.has_read_time || self.extra.get() > 0 || !self.is_due;
        let Some(following) = self.following.filter(|_| has_cost) else { return };
        let mut ledger = following.ledgers.get(self.id, &self.program.module, self.export);
        ledger.payback.note_miss(plain_cost(instructions));
        ledger.payback.spend(self.extra.get());
        ledger.needs_shadow = self.needs_shadow.get();
        if self.has_read_time && !self.is_time_exact {
            reads.count_savings(&ledger.saved, plain_cost(instructions));
        }
    }
}
