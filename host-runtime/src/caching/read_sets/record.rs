//! A miss with read sets: a plain execution, a scratch one, or both.

use std::hash::{DefaultHasher, Hasher};
use std::sync::{Arc, LazyLock};

use replica_cache::{ReadSetSlot, Reads};

use super::encoding::Origin;
use super::ledger::{Ledger, Reason};
use super::scratch::{WORD_BYTES, word};
use super::{ReadSets, encoding, scratch};
use crate::caching::payback::plain_cost;
use crate::ic::ic0::{Input, Inputs, Trap};
use crate::ic::instances::{EntryPoint, Finished};
use crate::ic::module::Export;
use crate::ic::program::{Program, ScratchBuild};
use crate::ic::runtime::Runtime;
use crate::ic::state::Canister;
use crate::ic::system_api::{Execution, ExecutionInput};
use crate::ic::tags::Distrust;
use crate::limits::SCRATCH_INSTRUCTIONS;
use crate::message::{Error, Response};

// What a miss costs beyond a plain execution, in quarters of one.
const SCRATCH_ALONE: u64 = 2;
const BOTH: u64 = 6;
/// No caller waits for it.
const IN_BACKGROUND: u64 = 3;

/// The instruction limit must be this many times what an execution took, since on another state the
/// plain one may take more.
const COST_MARGIN: u64 = 4;

/// A query method of one canister.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub read_sets: &'a Arc<ReadSets>,
    pub runtime: &'a Runtime,
    pub canister: &'a Arc<Canister>,
    pub program: &'a Arc<Program>,
    pub method: &'a str,
    pub export: Export,
}

/// What a scratch execution must repeat of a plain one.
struct Plain {
    response: Response,
    inputs: Inputs,
    instructions: u64,
}

impl Target<'_> {
    /// Runs the method, and gives its entry a read set if that is likely to pay.
    pub fn run(
        self,
        reads: &mut Reads<'_>,
        has_tags: bool,
        input: impl Fn() -> ExecutionInput,
        run_plainly: impl FnOnce(&dyn Fn() -> ExecutionInput) -> Result<Finished, Error>,
    ) -> Result<Finished, Error> {
        let finished = self.record(reads, has_tags, input, run_plainly)?;
        self.ledger(|it| it.payback.note_miss(plain_cost(finished.output.instructions)));
        Ok(finished)
    }

    fn record(
        self,
        reads: &mut Reads<'_>,
        has_tags: bool,
        input: impl Fn() -> ExecutionInput,
        run_plainly: impl FnOnce(&dyn Fn() -> ExecutionInput) -> Result<Finished, Error>,
    ) -> Result<Finished, Error> {
        let (id, module) = (self.canister.id, &self.program.module);
        let (is_due, has_long_agreed) =
            self.ledger(|it| (it.payback.is_due(), it.has_long_agreed()));
        if has_tags {
            self.fail(Reason::Tags);
        }
        if has_tags
            || !is_due
            || self.runtime.distrusted.contains(id, module.hash().into(), self.method)
        {
            return run_plainly(&input);
        }

        // Another replica of this process may have made the build, which must not change a trace's hits.
        let background = self.read_sets.background.as_ref();
        let prepared = match background {
            Some(_) => scratch::prepared(self.program),
            None => Some(scratch::prepare(self.runtime, self.program)),
        };
        let build = match prepared.transpose() {
            Ok(build) => build,
            Err(reason) => {
                // A compile that the system has refused is not tried again at each miss.
                self.spend(
                    BOTH,
                    if reason == Reason::ScratchFails { SCRATCH_INSTRUCTIONS } else { 0 },
                );
                self.fail(reason);
                return run_plainly(&input);
            }
        };
        let mut early = None;
        if let Some(build) = build.filter(|_| has_long_agreed && background.is_none())
            && let Some(mut finished) = self.run_on_scratch(build, input(), SCRATCH_INSTRUCTIONS)
        {
            if let Some(read_set) =
                self.answer_alone(build, &mut finished, input().instruction_limit)
            {
                self.runtime.report(id, &finished);
                reads.rest_on_read_set(read_set);
                return Ok(finished);
            }
            early = Some(finished);
        }

        let compared = build.map(|build| Arc::clone(&build.libraries));
        let finished = run_plainly(&|| ExecutionInput { compared: compared.clone(), ..input() })?;
        let input = input();
        let plain = match judge(&finished, input.instruction_limit) {
            Ok(plain) => plain,
            Err(reason) => {
                early.iter().for_each(|early| self.spend(BOTH, early.output.instructions));
                let has_answered = early.is_some_and(|it| judge(&it, u64::MAX).is_ok());
                self.fail(if reason == Reason::Trap && has_answered {
                    Reason::Differs
                } else {
                    reason
                });
                return Ok(finished);
            }
        };
        build.inspect(|build| self.note_volatile(build, &finished.output.changed_words));

        match background {
            Some(background) => {
                let slot = reads.reserve_read_set(self.ledger(|it| it.room()));
                background.offer(self.job(plain, input, slot));
            }
            None => {
                if let Some(read_set) = self.compare(&plain, input, early, BOTH) {
                    reads.reserve_read_set(read_set.len()).fill(read_set);
                }
            }
        }
        Ok(finished)
    }

    /// The scratch execution, for another thread. It keeps no old state alive while it waits.
    fn job(
        self,
        plain: Plain,
        mut input: ExecutionInput,
        slot: ReadSetSlot,
    ) -> impl FnOnce() + use<> {
        static BLANK: LazyLock<Arc<Canister>> = LazyLock::new(|| Arc::new(scratch::blank()));
        let (read_sets, runtime, program) =
            (Arc::clone(self.read_sets), self.runtime.clone(), Arc::clone(self.program));
        let (method, export) = (self.method.to_owned(), self.export);
        let canister = Arc::downgrade(&std::mem::replace(&mut input.canister, Arc::clone(&BLANK)));
        // No query may wait for the memory that it takes.
        input.share = Some(runtime.message_memory.share());
        move || {
            let (read_sets, runtime, program, method) = (&read_sets, &runtime, &program, &*method);
            let _ = scratch::prepare(runtime, program);
            let Some(canister) = &canister.upgrade() else { return };
            input.canister = Arc::clone(canister);
            let target = Target { read_sets, runtime, canister, program, method, export };
            if let Some(read_set) = target.compare(&plain, input, None, IN_BACKGROUND) {
                slot.fill(read_set);
            }
        }
    }

    fn ledger<T>(self, look: impl FnOnce(&mut Ledger) -> T) -> T {
        look(&mut self.read_sets.ledgers.get(self.canister.id, &self.program.module, self.export))
    }

    fn spend(self, quarters: u64, instructions: u64) {
        self.ledger(|it| it.payback.spend(plain_cost(instructions) * quarters / 4));
    }

    fn fail(self, reason: Reason) {
        if reason == Reason::Differs {
            let module = self.program.module.hash().into();
            self.read_sets
                .switch_off(self.runtime, Distrust::new(self.canister.id, module, self.method));
        } else {
            self.ledger(|it| it.note_failure(reason));
        }
    }

    /// `None` after a fault of the host's, which must not fail a query that a plain execution can answer.
    fn run_on_scratch(
        self,
        build: &ScratchBuild,
        mut input: ExecutionInput,
        instructions: u64,
    ) -> Option<Finished> {
        input.instruction_limit = input.instruction_limit.min(instructions);
        let execution = Execution::new(input.on_scratch(build));
        self.runtime.pool.run(self.program, EntryPoint::Export(self.export), execution).ok()
    }

    /// The read set, if no plain execution is needed.
    fn answer_alone(
        self,
        build: &ScratchBuild,
        finished: &mut Finished,
        limit: u64,
    ) -> Option<Box<[u8]>> {
        let Plain { inputs, instructions, .. } = judge(finished, limit).ok()?;
        // Only a plain execution follows these.
        if inputs.contains(Input::Time) || inputs.contains(Input::Balance) {
            self.ledger(Ledger::doubt);
            return None;
        }
        let statics = self.statics(build);
        self.ledger(|it| it.vouch_for(instructions, statics)).then_some(())?;
        self.spend(SCRATCH_ALONE, instructions);
        self.read_set(build, finished).ok()
    }

    /// The read set, if a scratch execution agrees with the plain one.
    fn compare(
        self,
        plain: &Plain,
        input: ExecutionInput,
        early: Option<Finished>,
        quarters: u64,
    ) -> Option<Box<[u8]>> {
        self.try_compare(plain, input, early, quarters)
            .inspect_err(|reason| self.fail(*reason))
            .ok()
    }

    fn try_compare(
        self,
        plain: &Plain,
        input: ExecutionInput,
        early: Option<Finished>,
        quarters: u64,
    ) -> Result<Box<[u8]>, Reason> {
        let build = scratch::prepared(self.program).unwrap_or(Err(Reason::ScratchFails))?;
        self.spend(quarters, plain.instructions);
        self.ledger(|it| {
            it.lacks_statics =
                build.library_words.is_empty() && !build.setup.scratch.statics.is_empty();
        });
        // It fills the libraries' memos anew, so it may take more.
        let most = 2 * plain.instructions + SCRATCH_INSTRUCTIONS / 16;
        let finished = early.or_else(|| self.run_on_scratch(build, input, most));
        let mut finished = finished.ok_or(Reason::ScratchFails)?;
        let output = &finished.output;
        match (output.obstacle, &finished.result, &output.response) {
            (Some(obstacle), ..) => return Err(obstacle.into()),
            (_, Ok(_), Some(response)) if *response != plain.response => {
                return Err(Reason::Differs);
            }
            (_, Ok(_), Some(_)) if output.inputs_read == plain.inputs => {}
            _ => return Err(Reason::ScratchFails),
        }
        let (read_set, statics) = (self.read_set(build, &mut finished)?, self.statics(build));
        self.ledger(|it| it.note_agreement(finished.output.instructions, statics, read_set.len()));
        Ok(read_set)
    }

    fn read_set(self, build: &ScratchBuild, finished: &mut Finished) -> Result<Box<[u8]>, Reason> {
        let mut footprint = finished.output.footprint.take().ok_or(Reason::ScratchFails)?;
        // The entry still depends on the libraries' other words, though the execution saw their initial
        // values. If the application's own were taken for a library's, changing them ends the entry.
        footprint.remove(build.setup.scratch.allocator_state());
        self.ledger(|it| {
            it.volatile.iter().for_each(|word| footprint.remove(*word..word + WORD_BYTES))
        });
        let (module, image) = (&self.program.module, &self.canister.image);
        let origin = Origin { export: self.export, cost: plain_cost(finished.output.instructions) };
        Ok(encoding::encode(origin, build.setup.scratch.end, footprint, module, image)?)
    }

    /// A hash of the libraries' words that are not volatile.
    fn statics(self, build: &ScratchBuild) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.ledger(|it| {
            let steady =
                build.library_words.iter().filter(|word| !it.volatile.contains(&word.address));
            steady.for_each(|it| hasher.write_u32(word(&self.canister.image.heap, it.address)));
        });
        hasher.finish()
    }

    /// A change of a word that has only ever had its initial value may be a lazy start, which the
    /// application's state has too.
    fn note_volatile(self, build: &ScratchBuild, changed: &[u64]) {
        let (heap, words) = (&self.canister.image.heap, &build.library_words);
        self.ledger(|it| {
            let started = words.iter().filter(|it| word(heap, it.address) != it.initial);
            it.started.extend(started.map(|word| word.address));
            // A map may get a new length and the same address from one query, and both from an update.
            for &changed in changed.iter().filter(|at| it.started.contains(at)) {
                let certain = words.iter().filter(|word| word.is_certain).map(|word| word.address);
                it.volatile.extend(certain.filter(|at| at.abs_diff(changed) <= 2 * WORD_BYTES));
                it.volatile.insert(changed);
            }
        });
    }
}

/// Whether an execution's answer can outlive a write at all.
fn judge(finished: &Finished, instruction_limit: u64) -> Result<Plain, Reason> {
    let output = &finished.output;
    let (inputs, instructions) = (output.inputs_read, output.instructions);
    let fleeting = [
        (Input::Version, "the canister's version"),
        (Input::Counter, "the instruction counter"),
        (Input::Certificate, "the certificate"),
    ];
    if let Some((_, name)) = fleeting.into_iter().find(|(input, _)| inputs.contains(*input)) {
        return Err(Reason::Input(name));
    }
    let is_long = instructions > SCRATCH_INSTRUCTIONS.min(instruction_limit / COST_MARGIN);
    match (&finished.result, &output.response) {
        _ if is_long || matches!(finished.result, Err(Trap::InstructionLimit(_))) => {
            Err(Reason::TooLong)
        }
        _ if output.obstacle.is_some() => Err(Reason::ScratchFails),
        (Ok(_), _) if !output.calls.is_empty() => Err(Reason::Calls),
        (Ok(_), Some(response)) => Ok(Plain { response: response.clone(), inputs, instructions }),
        _ => Err(Reason::Trap),
    }
}
