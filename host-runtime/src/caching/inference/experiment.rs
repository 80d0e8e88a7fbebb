//! Asks queries on the state before a write and on the state after it, and notes what changed.

use std::collections::BTreeSet;
use std::sync::Arc;

use itertools::Itertools;
use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand_chacha::ChaCha8Rng;

use super::budget::{EXECUTION_COST, ExperimentBudget};
use super::inputs::{Inputs, scalars_in};
use super::link::{Match, equalities};
use super::paths::Change;
use super::probes::{Clues, Prober};
use super::scalar::Scalar;
use super::subject::{QueryMethod, Subject};
use crate::caching::replica::{Inspection, Snapshot};
use crate::ic::ic0::Input;
use crate::ic::state::{Canister, State};
use crate::message::{Call, Error, Response, Writer};

/// A pattern of equalities gets every follow-up for this many changes, and a few after that.
const THOROUGH_CHANGES: u64 = 4;
const FOLLOWED_CHANGES: usize = 2;
const MAX_READ_REPLY_BYTES: usize = 2048;
const YEAR_NANOS: u64 = 366 * 86_400 * 1_000_000_000;

#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// It is around one of the trace's writes.
    Real,
    /// It is around made-up ones, and may be for `only` some queries. It asks the `recent` calls too, each
    /// with the position of its query.
    MadeUp { only: Option<&'a BTreeSet<usize>>, recent: &'a [(usize, Inputs)] },
    /// It is a [check](super::paths), with such calls.
    Check(&'a [(usize, Inputs)]),
}

impl Purpose<'_> {
    pub const MADE_UP: Self = Self::MadeUp { only: None, recent: &[] };
}

pub struct Experiment<'a> {
    pub subject: &'a mut Subject,
    pub budget: ExperimentBudget,
    pub random: &'a mut ChaCha8Rng,
    pub clues: &'a Clues,
    /// The first is the one that `clues` speak of. The others ran in the same step, so a change may be
    /// the doing of any.
    pub writers: &'a [Writer],
    pub purpose: Purpose<'a>,
    pub states: &'a States,
}

/// The states before and after a write, alike in time, balance and every other canister.
pub struct States([Snapshot; 2]);

impl States {
    pub fn new(subject: &Subject, before: &Snapshot, after: Snapshot) -> Option<Self> {
        let balance = after.state.get(subject.id)?.balance;
        let mut state = State::clone(&after.state);
        state.put(Canister { balance, ..Canister::clone(before.state.get(subject.id)?) });
        Some(Self([Snapshot { state: Arc::new(state), ..after.clone() }, after]))
    }
}

/// The same state so many nanoseconds later, with no timer run.
pub fn later(snapshot: &Snapshot, delay: u64) -> Snapshot {
    let mut snapshot = snapshot.clone();
    if delay > 0 {
        let time = &mut Arc::make_mut(&mut snapshot.state).time;
        time.0 = time.0.saturating_add(delay);
    }
    snapshot
}

struct ProbeCall {
    query: usize,
    inputs: Inputs,
    /// In nanoseconds. A write may change only what a query will say later.
    delay: u64,
}

struct Outcome {
    probe: ProbeCall,
    responses: [Response; 2],
}

impl Experiment<'_> {
    /// Returns the changes that it has seen, for each writer.
    pub fn run(mut self) -> Result<Vec<Vec<Change>>, Error> {
        let open: Vec<_> = (0..self.subject.queries.len()).filter(|it| self.is_open(*it)).collect();
        let mut probes = Vec::new();
        for &query in &open {
            let link = &self.subject.writers[&self.writers[0]].links[&query];
            let method = &self.subject.queries[query];
            let mut inputs =
                Prober { query: method, clues: self.clues, random: self.random }.first_round(link);
            if method.reads_time && inputs.len() == 1 {
                inputs.resize(4, inputs[0].clone());
            }
            self.add_probes(&mut probes, query, inputs);
        }
        if let Purpose::Check(recent) | Purpose::MadeUp { recent, .. } = self.purpose {
            let recent = recent.iter().filter(|(query, _)| open.contains(query)).cloned();
            probes.extend(recent.map(|(query, inputs)| ProbeCall { query, inputs, delay: 0 }));
        }
        let mut seen = vec![Vec::new(); self.writers.len()];
        let first = self.ask(probes)?;
        let asked: BTreeSet<_> = first.iter().map(|outcome| outcome.probe.query).collect();
        let mut changes = self.note_changes(&first, &mut seen);

        // The rarest patterns first, since their equalities are the most likely to be chance.
        changes.sort_by_key(|(.., times_seen)| *times_seen);
        let (replied, mut probes) = (self.replied(&first), Vec::new());
        for &query in &open {
            let method = &self.subject.queries[query];
            let mut prober = Prober { query: method, clues: self.clues, random: self.random };
            let mut inputs = prober.with_replied(&replied);
            let own =
                changes.iter().filter(|(it, found, _)| it.query == query && !found.is_empty());
            for (probe, found, times_seen) in own.take(FOLLOWED_CHANGES) {
                let is_thorough =
                    *times_seen <= THOROUGH_CHANGES || !matches!(self.purpose, Purpose::Real);
                inputs.extend(prober.follow_ups(&probe.inputs, found, is_thorough));
            }
            self.add_probes(&mut probes, query, inputs);
        }
        let second = self.ask(probes)?;
        changes.extend(self.note_changes(&second, &mut seen));

        let changed: BTreeSet<_> = changes.iter().map(|(probe, ..)| probe.query).collect();
        self.count(&asked, &changed);
        Ok(seen)
    }

    /// Whether asking this query can still teach anything.
    fn is_open(&mut self, query: usize) -> bool {
        let mut is_settled = true;
        for writer in self.writers {
            let record = self.subject.writers.entry(writer.clone()).or_default();
            is_settled &= record.links.entry(query).or_default().is_settled();
        }
        let method = &self.subject.queries[query];
        // The reply to a query with no arguments, such as a count, is a clue for the others.
        let gives_clues = !method.has_arguments && self.random.random_ratio(1, 4);
        let is_wanted = !matches!(self.purpose, Purpose::MadeUp { only: Some(only), .. } if !only.contains(&query));
        is_wanted && method.uncovered_input.is_none() && (!is_settled || gives_clues)
    }

    fn add_probes(&mut self, to: &mut Vec<ProbeCall>, query: usize, all: Vec<Inputs>) {
        let now = self.states.0[1].time().0;
        for (position, inputs) in all.into_iter().enumerate() {
            let is_later = self.subject.queries[query].reads_time && position % 2 == 1;
            let delay = if is_later { self.delay(now) } else { 0 };
            to.push(ProbeCall { query, inputs, delay });
        }
    }

    /// Until about a time that the write named, or else anything up to a year.
    fn delay(&mut self, now: u64) -> u64 {
        let numbers = self.clues.own.iter().filter_map(|it| it.text.parse::<u64>().ok());
        let named: Vec<_> = numbers.filter_map(|time| time.checked_sub(now)).collect();
        match named.choose(self.random).filter(|_| self.random.random()) {
            Some(delay) => delay.saturating_sub(self.random.random_range(0..2)),
            None => YEAR_NANOS >> self.random.random_range(0..26),
        }
    }

    /// All on one state and then all on the other, so that the instance changes its memory once.
    fn ask(&mut self, probes: Vec<ProbeCall>) -> Result<Vec<Outcome>, Error> {
        let ([before, after], id) = (&self.states.0, self.subject.id);
        let mut asked = Vec::new();
        for probe in probes {
            let method = &self.subject.queries[probe.query];
            let is_affordable = method.overspent < self.budget.per_query;
            if is_affordable
                && method.uncovered_input.is_none()
                && let Some(call) = probe.inputs.to_call(id, &method.name, method.types.as_ref())
                && let Some(response) = self.execute(after, &probe, &call)?
            {
                asked.push((probe, call, response));
            }
        }
        let mut outcomes = Vec::new();
        for (probe, call, new) in asked {
            if let Some(old) = self.execute(before, &probe, &call)? {
                outcomes.push(Outcome { probe, responses: [old, new] });
            }
        }
        Ok(outcomes)
    }

    /// `None` if the query ran out of instructions, which says nothing about its answer.
    fn execute(
        &mut self,
        snapshot: &Snapshot,
        probe: &ProbeCall,
        call: &Call<'_>,
    ) -> Result<Option<Response>, Error> {
        let inspection = later(snapshot, probe.delay).inspect(call)?;
        let method = &mut self.subject.queries[probe.query];
        method.add_execution(self.subject.id, &inspection);

        let cost = inspection.instructions + EXECUTION_COST;
        method.overspent += cost.saturating_sub(self.budget.usual_probe);
        let record = self.subject.writers.entry(self.writers[0].clone()).or_default();
        let spent = if let Purpose::Check(_) = self.purpose {
            &mut record.paths.spent
        } else {
            &mut record.spent
        };
        *spent += cost.min(self.budget.usual_probe);
        Ok((inspection.instructions < self.budget.instruction_limit).then_some(inspection.response))
    }

    /// Returns each changed probe, its equalities, and how often those have been seen.
    fn note_changes<'o>(
        &mut self,
        outcomes: &'o [Outcome],
        seen: &mut [Vec<Change>],
    ) -> Vec<(&'o ProbeCall, Match, u64)> {
        let mut changes = Vec::new();
        for Outcome { probe, .. } in outcomes.iter().filter(|it| it.responses[0] != it.responses[1])
        {
            let method = &self.subject.queries[probe.query];
            for (position, writer) in self.writers.iter().enumerate() {
                let record = self.subject.writers.entry(writer.clone()).or_default();
                let sources = if position == 0 { &self.clues.sources } else { &self.subject.init };
                let has_types = [method.types.is_some(), record.types.is_some()];
                let found = equalities(&method.leaves(&probe.inputs), sources, has_types);
                let times_seen = match self.purpose {
                    Purpose::Check(_) => 0,
                    _ => record.links.entry(probe.query).or_default().add_change(found.clone()),
                };
                let change = (probe.query, found.clone());
                if !seen[position].iter().any(|it| it.0 == change.0 && it.1.keys().eq(found.keys()))
                {
                    seen[position].push(change);
                }
                changes.extend((position == 0).then_some((probe, found, times_seen)));
            }
        }
        changes
    }

    /// Values from a few replies: mostly from those that changed, before and after.
    fn replied(&mut self, outcomes: &[Outcome]) -> Vec<Scalar> {
        let mut outcomes: Vec<_> = outcomes.iter().collect();
        outcomes.shuffle(self.random);
        let (changed, same): (Vec<&Outcome>, _) =
            outcomes.into_iter().partition(|it| it.responses[0] != it.responses[1]);
        let changed = changed.into_iter().take(3).flat_map(|it| &it.responses);
        let responses = changed.chain(same.into_iter().take(3).map(|it| &it.responses[1]));
        let replies = responses.filter_map(|response| response.reply().ok());
        let values = replies.filter(|it| it.len() <= MAX_READ_REPLY_BYTES).flat_map(scalars_in);
        values.filter(|it| !self.clues.own.contains(it)).sorted().dedup().collect()
    }

    fn count(&mut self, asked: &BTreeSet<usize>, changed: &BTreeSet<usize>) {
        let is_made_up = match self.purpose {
            Purpose::Check(_) => return,
            purpose => matches!(purpose, Purpose::MadeUp { .. }),
        };
        for writer in self.writers {
            let record = self.subject.writers.entry(writer.clone()).or_default();
            *if is_made_up { &mut record.made_up_trials } else { &mut record.trials } += 1;
            for query in asked {
                let link = record.links.entry(*query).or_default();
                let has_changed = u64::from(changed.contains(query));
                if is_made_up {
                    link.made_up_changes += has_changed;
                } else {
                    link.trials += 1;
                    link.changing_trials += has_changed;
                }
            }
        }
    }
}

impl QueryMethod {
    fn add_execution(&mut self, canister: candid::Principal, inspection: &Inspection) {
        for read in inspection.reads.iter().filter(|read| read.canister == canister) {
            match read.input {
                Input::Caller => self.reads_caller = true,
                Input::Time => self.reads_time = true,
                Input::Certificate | Input::Version | Input::Counter => {
                    self.uncovered_input = Some(read.input);
                }
                _ => {}
            }
        }
        if let Ok(reply) = inspection.response.reply() {
            self.replies += 1;
            if !self.replies_differ {
                let hash = blake3::hash(reply);
                self.replies_differ = *self.first_reply.get_or_insert(hash) != hash;
            }
        }
    }
}
