//! The second pass: decides which writes to experiment on, and sets each experiment up.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use candid::{IDLValue as V, Principal};
use itertools::Itertools;
use lru::LruCache;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::budget::{EXECUTION_COST, ExperimentBudget};
use super::ceiling::{Digest, key_digest};
use super::census::Plan;
use super::experiment::{Experiment, Purpose, States, later};
use super::history::History;
use super::inputs::{Inputs, ValuePath, scalars_in};
use super::link::MIN_EVIDENCE;
use super::made_up::{MadeUp, variations};
use super::paths::Change;
use super::probes::Clues;
use super::repetition::{REPEATED_RUNS, Repeat, Repeatable};
use super::scalar::{Kind, Scalar};
use super::subject::Subject;
use super::writes::{Writes, Written};
use crate::caching::replica::{Replica, Snapshot};
use crate::ic::interface;
use crate::message::{Call, Error, Response, Writer};

/// The effective call of a method that gets all of its variations. Each other one gets one.
const THOROUGH_TRIAL: u64 = MIN_EVIDENCE - 1;
/// Calls of a kind are experimented on this many times, even where the budget says to sample.
const TRIALS_PER_KIND: u64 = 3;
const MAX_KINDS: usize = 128;
const MAX_SAMPLE_BYTES: usize = 32 << 10;
/// A check asks up to this many of the latest queries, and at least the second number.
const RECENT_QUERIES: NonZeroUsize = NonZeroUsize::new(2_048).unwrap();
pub const MIN_RECENT_QUERIES: usize = 32;
const MAX_RECENT_BYTES: usize = 1 << 10;
/// For those, it takes one in this many of the instructions that its writer's checks have left.
const CHECK_DIVISOR: u64 = 32;
/// An hour, a day, a month and a year: timers may do more after these than the trace shows.
const LEAPS: [u64; 4] = [3_600, 86_400, 31 * 86_400, 366 * 86_400];

/// What sets a call apart from others to its method: whether it failed, and which values it has. A value
/// is part of it only if it is notable, a bool or zero.
type CallKind = (Writer, bool, BTreeSet<(ValuePath, Option<Scalar>)>);

pub struct Learner {
    pub subject: Subject,
    pub history: History,
    pub writes: Writes,
    pub random: ChaCha8Rng,
    pub budget: ExperimentBudget,
    recent: LruCache<Digest, (usize, Inputs)>,
    pub repeatable: Vec<Repeatable>,
    kinds: BTreeMap<CallKind, u64>,
    /// How much of the learning part has gone by, from 0 to 1.
    pub progress: f64,
}

impl Learner {
    pub fn new(subject: Subject, plan: &Plan, writes: Writes) -> Self {
        let (mut history, mut random) = (History::new(), ChaCha8Rng::seed_from_u64(1));
        history.add_notable(subject.init.iter().map(|leaf| leaf.value.clone()));
        history.add(&mut random, scalars_in(&plan.code.init_arg));
        let budget = plan.budget;
        let (recent, repeatable, kinds) =
            (LruCache::sparse(RECENT_QUERIES), Vec::new(), BTreeMap::new());
        Self { subject, history, writes, random, budget, recent, repeatable, kinds, progress: 0.0 }
    }

    /// An upgrade's argument may give a principal a role.
    pub fn add_upgrade(&mut self, arg: &[u8]) {
        self.history.add_notable(scalars_in(arg).into_iter().take(4));
    }

    pub fn add_query(&mut self, call: &Call<'_>) {
        let mut queries = self.subject.queries.iter_mut().enumerate();
        let Some((position, query)) = queries.find(|(_, it)| it.name == call.method) else {
            return;
        };
        if call.arg.len() <= MAX_RECENT_BYTES {
            let inputs =
                || (position, Inputs::decode(call.caller, &call.arg, query.types.as_ref()));
            self.recent.get_or_insert(key_digest(call.key()), inputs);
        }
        let mut values = Vec::new();
        if call.arg.len() <= MAX_SAMPLE_BYTES {
            query.samples.offer(&mut self.random, || {
                let inputs = Inputs::decode(call.caller, &call.arg, query.types.as_ref());
                query.has_arguments |= query.types.is_none() && inputs.has_arguments();
                values.extend(inputs.scalars().take(8));
                inputs
            });
        }
        self.history.add(&mut self.random, values);
    }

    /// Runs one of the trace's updates to the canister.
    pub fn update(&mut self, replica: &Replica, call: &Call<'_>) -> Result<Response, Error> {
        let (before, writer) = (replica.snapshot(), Writer::Method(call.method.as_ref().into()));
        self.writes.take(None);
        let response = replica.update(call)?;
        let written = self.writes.take(Some(&writer));
        let writers = &written.writers;
        let Some(record) = self.subject.writers.get_mut(&writer) else { return Ok(response) };
        record.calls += 1;
        let inputs = Inputs::decode(call.caller, &call.arg, record.types.as_ref());
        let (has_failed, reply) = read_reply(&response);
        let values: Vec<_> = inputs.scalars().collect();

        self.check_new_paths(&before, replica, &written, Some(&inputs), &reply, false)?;
        if !has_failed {
            self.offer_to_repeat(&before, writers, || Repeat::Update(inputs.clone()));
        }
        if !writers.is_empty()
            && (self.is_new_kind(&writer, has_failed, &inputs) | self.can_afford(&writer))
        {
            let clues = self.clues(&before, Some(&inputs), &reply);
            let has_changed = self.has_real_change(&before, replica, &clues, writers)?;
            let is_effective = has_changed && !has_failed;
            for (position, writer) in writers.iter().enumerate() {
                let record = self.subject.writers.entry(writer.clone()).or_default();
                record.calls += u64::from(position > 0);
                record.effective_trials += u64::from(is_effective);
            }
            if !has_failed {
                self.try_variations(&before, &writer, &inputs, &clues)?;
            }
        }
        self.history.add_update(&mut self.random, &values, &reply);
        Ok(response)
    }

    /// Moves the time on, which runs the timer and the heartbeat.
    pub fn advance(&mut self, replica: &Replica, by: Duration) -> Result<(), Error> {
        let before = replica.snapshot();
        self.writes.take(None);
        replica.advance(by)?;
        let written = self.writes.take(None);
        let writers = &written.writers;
        for writer in writers {
            self.subject.writers.entry(writer.clone()).or_default().calls += 1;
        }
        self.check_new_paths(&before, replica, &written, None, &[], false)?;
        self.offer_to_repeat(&before, writers, || Repeat::Advance(by));
        if writers.iter().all(|writer| !self.can_afford(writer)) {
            return Ok(());
        }
        let clues = self.clues(&before, None, &[]);
        if self.has_real_change(&before, replica, &clues, writers)? {
            for writer in writers {
                self.subject.writers.entry(writer.clone()).or_default().effective_trials += 1;
            }
        }
        if writers.iter().any(|writer| self.subject.writers[writer].trials.is_power_of_two()) {
            let fork = self.fork(&replica.snapshot());
            for seconds in LEAPS {
                let before = fork.snapshot();
                if settled(fork.advance(Duration::from_secs(seconds)))?.is_some() {
                    let writers = self.writes.take(None).writers;
                    self.experiment(&before, fork.snapshot(), &clues, &writers, Purpose::MADE_UP)?;
                }
            }
        }
        Ok(())
    }

    pub fn recent_queries(&self, count: usize) -> Vec<(usize, Inputs)> {
        self.recent.iter().take(count).map(|(_, query)| query.clone()).collect()
    }

    fn offer_to_repeat(
        &mut self,
        before: &Snapshot,
        writers: &[Writer],
        step: impl FnOnce() -> Repeat,
    ) {
        let has_room = |writer: &&Writer| {
            self.repeatable.iter().filter(|it| it.writer == **writer).count() < REPEATED_RUNS
        };
        if let Some(writer) = writers.first().filter(has_room) {
            self.repeatable.push(Repeatable {
                before: before.clone(),
                writer: writer.clone(),
                step: step(),
            });
        }
    }

    pub fn check_new_paths(
        &mut self,
        before: &Snapshot,
        after: &Replica,
        Written { writers, outcomes, .. }: &Written,
        inputs: Option<&Inputs>,
        reply: &[Scalar],
        is_repeat: bool,
    ) -> Result<(), Error> {
        let new_outcomes = writers.iter().map(|writer| {
            let paths = &mut self.subject.writers.entry(writer.clone()).or_default().paths;
            paths.add(outcomes.get(writer).map_or(&[], Vec::as_slice), is_repeat)
        });
        let new_outcomes: Vec<_> = new_outcomes.collect();
        if new_outcomes.iter().all(Vec::is_empty) {
            return Ok(());
        }
        let left =
            self.budget.per_writer.saturating_sub(self.subject.writers[&writers[0]].paths.spent);
        let count = (left / CHECK_DIVISOR / self.budget.usual_comparison()) as usize;
        let recent = self.recent_queries(count.max(MIN_RECENT_QUERIES));
        let (clues, after) =
            (self.clues(before, inputs, reply), self.fork(&after.snapshot()).snapshot());
        let seen = self.experiment(before, after, &clues, writers, Purpose::Check(&recent))?;
        for ((writer, outcomes), changes) in writers.iter().zip(new_outcomes).zip(seen) {
            self.subject
                .writers
                .entry(writer.clone())
                .or_default()
                .paths
                .add_check(outcomes, changes);
        }
        Ok(())
    }

    /// A third of a writer's share is there from the start, and the rest comes as the trace goes by.
    fn can_afford(&self, writer: &Writer) -> bool {
        let record = &self.subject.writers[writer];
        let earned = self.budget.per_writer as f64 * (1.0 + 2.0 * self.progress) / 3.0;
        record.trials < 2 * MIN_EVIDENCE || (record.spent as f64) < earned
    }

    /// A mint or a burn is one transfer in many, and a plain sample could miss it.
    fn is_new_kind(&mut self, writer: &Writer, has_failed: bool, inputs: &Inputs) -> bool {
        let is_special = |value: &Scalar| {
            value.kind == Kind::Bool || &*value.text == "0" || self.history.notable.contains(value)
        };
        let values =
            inputs.leaves().into_iter().map(|it| (it.place, Some(it.value).filter(is_special)));
        let kind = (writer.clone(), has_failed, values.collect());
        if self.kinds.len() == MAX_KINDS && !self.kinds.contains_key(&kind) {
            return false;
        }
        let calls = self.kinds.entry(kind).or_default();
        *calls += 1;
        *calls <= TRIALS_PER_KIND
    }

    fn try_variations(
        &mut self,
        before: &Snapshot,
        writer: &Writer,
        real: &Inputs,
        clues: &Clues,
    ) -> Result<(), Error> {
        let record = self.subject.writers.entry(writer.clone()).or_default();
        record.varied_trials += 1;
        let count = match record.varied_trials {
            THOROUGH_TRIAL => usize::MAX,
            _ => usize::from(self.can_afford(writer)),
        };
        if count == 0 {
            return Ok(());
        }
        for made_up in
            variations(&self.subject, writer, real, clues, &mut self.random).iter().take(count)
        {
            self.try_made_up(before, writer, made_up, clues)?;
        }
        Ok(())
    }

    fn try_made_up(
        &mut self,
        before: &Snapshot,
        writer: &Writer,
        made_up: &MadeUp,
        real: &Clues,
    ) -> Result<(), Error> {
        let fork = self.fork(&later(before, made_up.delay));
        // The real call's values come along: a canister may store "Alice" as "alice".
        let mut also = real.own.clone();
        if let Some((prelude, inputs)) = &made_up.prelude {
            let Some(reply) = self.send(&fork, prelude, inputs, writer)? else { return Ok(()) };
            also.extend(inputs.scalars().chain(reply));
        }
        let before = fork.snapshot();
        self.writes.take(None);
        let Some(reply) = self.send(&fork, writer, &made_up.inputs, writer)? else { return Ok(()) };
        let writers = self.writes.take(Some(writer)).writers;
        let mut clues = self.clues(&before, Some(&made_up.inputs), &reply);
        also.retain(|value| !clues.own.contains(value));
        clues.notable.extend(also.iter().cloned());
        clues.related = also;
        self.experiment(&before, fork.snapshot(), &clues, &writers, Purpose::MADE_UP).map(drop)
    }

    /// Runs a made-up update at the cost of `payer`. Gives the values of its reply, unless it failed.
    fn send(
        &mut self,
        fork: &Replica,
        writer: &Writer,
        inputs: &Inputs,
        payer: &Writer,
    ) -> Result<Option<Vec<Scalar>>, Error> {
        let Some(call) = self.call_of(writer, inputs) else { return Ok(None) };
        let cost = self.budget.usual_probe + 4 * EXECUTION_COST;
        self.subject.writers.entry(payer.clone()).or_default().spent += cost;
        let reply = settled(fork.update(&call))?.as_ref().map(read_reply);
        Ok(reply.filter(|(has_failed, _)| !has_failed).map(|(_, values)| values))
    }

    pub fn call_of(&self, writer: &Writer, inputs: &Inputs) -> Option<Call<'static>> {
        let Writer::Method(name) = writer else { return None };
        inputs.to_call(self.subject.id, name, self.subject.writers[writer].types.as_ref())
    }

    /// A replica in this state, on which no made-up call can run for long.
    pub fn fork(&self, snapshot: &Snapshot) -> Replica {
        // The cache is off here, so the versions need not change with the limit.
        let mut snapshot = snapshot.clone();
        let limit = &mut Arc::make_mut(&mut snapshot.state).rules.instruction_limit;
        *limit = self.budget.instruction_limit.min(*limit);
        snapshot.fork_with(snapshot.shared.runtime.clone())
    }

    fn has_real_change(
        &mut self,
        before: &Snapshot,
        after: &Replica,
        clues: &Clues,
        writers: &[Writer],
    ) -> Result<bool, Error> {
        let after = self.fork(&after.snapshot()).snapshot();
        Ok(self
            .experiment(before, after, clues, writers, Purpose::Real)?
            .iter()
            .any(|it| !it.is_empty()))
    }

    /// `after` is of a [fork](Self::fork).
    pub fn experiment(
        &mut self,
        before: &Snapshot,
        after: Snapshot,
        clues: &Clues,
        writers: &[Writer],
        purpose: Purpose<'_>,
    ) -> Result<Vec<Vec<Change>>, Error> {
        let Some(states) =
            &States::new(&self.subject, before, after).filter(|_| !writers.is_empty())
        else {
            return Ok(Vec::new());
        };
        let Self { subject, random, budget, .. } = self;
        Experiment { subject, budget: *budget, random, clues, writers, purpose, states }.run()
    }

    pub fn clues(
        &mut self,
        snapshot: &Snapshot,
        inputs: Option<&Inputs>,
        reply: &[Scalar],
    ) -> Clues {
        let mut sources = inputs.map(Inputs::leaves).unwrap_or_default();
        let own = sources.iter().map(|leaf| &leaf.value).take(32).chain(reply);
        let own: Vec<_> = own.unique().cloned().collect();
        sources.extend(self.subject.init.iter().cloned());

        let controllers = snapshot.controllers(self.subject.id).unwrap_or_default().iter().take(2);
        let notable = (controllers.copied().map(Scalar::principal))
            .chain(self.history.notable.iter().cloned())
            .chain([self.subject.id, Principal::anonymous()].map(Scalar::principal));
        let folded = own.iter().filter(|it| it.kind == Kind::Text).flat_map(|it| {
            [it.text.to_lowercase(), it.text.to_uppercase()]
                .map(|text| Scalar::new(Kind::Text, text))
        });
        let related = self.history.related(&own).into_iter().chain(folded);
        let numbers = own.iter().filter(|it| it.kind == Kind::Number);
        let lookalikes = numbers.flat_map(|it| it.lookalikes().into_iter().take(2));
        let drawn = self.history.draw(&mut self.random, 8);
        let others = drawn.into_iter().chain(lookalikes).chain(Scalar::usual());
        let related = related.filter(|it| !own.contains(it)).unique().collect();
        let others = others.filter(|it| !own.contains(it)).unique().collect();
        Clues { sources, notable: notable.unique().collect(), related, others, own }
    }
}

/// A made-up step may not settle, or may take the time out of range. That ends only its experiment.
pub fn settled<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(fault @ Error::HostFault(_)) => Err(fault),
        result => Ok(result.ok()),
    }
}

pub fn is_failure(response: &Response) -> bool {
    read_reply(response).0
}

/// Whether the response shows that the call has failed, and the reply's first values.
fn read_reply(response: &Response) -> (bool, Vec<Scalar>) {
    let Ok(bytes) = response.reply() else { return (true, Vec::new()) };
    let values = interface::decode(bytes, None).map(|it| it.args).unwrap_or_default();
    let errors = ["Err", "err", "Error", "error"].map(candid::idl_hash);
    let has_failed =
        matches!(values.first(), Some(V::Variant(case)) if errors.contains(&case.0.id.get_id()));
    (has_failed, Inputs::new(Principal::anonymous(), values).scalars().skip(1).take(8).collect())
}
