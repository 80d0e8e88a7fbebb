//! Runs each step at every level at once, so that a trace is read only once.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use candid::Principal;
use host_runtime::ceiling::{LatestAnswers, REMEMBERED_KEYS};
use host_runtime::{Call, Cause, Frame, Input, Outcome, Replica, ReplicaBuilder, Tracking};
use replica_trace::project;
use replica_trace::steps::{Action, Code, Effect, Files, Session, Step};
use serde::Serialize;

use super::ic::{self, Ic};
use super::selection::Selection;
use super::symbols::{self, Stack};
use super::tally::{Method, Pinned, Sample, Site, Tally};
use super::timeline::Timeline;
use crate::terminal::clipped;

/// A trace can name any number of methods that do not exist.
const MAX_METHODS: usize = 100_000;
/// Five caches run side by side, so all but the IC's are small by default.
const CAPACITY: usize = 20 << 20;
pub const MAX_NAME_BYTES: usize = 200;

/// How the synthetic trace of a probe was made.
#[derive(Serialize)]
pub struct ProbeRecipe {
    pub seed: u64,
    pub blocks: u64,
    /// Whether the state is that of a downloaded snapshot.
    pub from_snapshot: bool,
    /// In Candid text, if it was made up.
    pub init_arg: Option<String>,
    pub not_exercised: Vec<Skipped>,
}

#[derive(Serialize)]
pub struct Skipped {
    pub method: String,
    pub reason: String,
}

pub struct Study {
    session: Session,
    off: Replica,
    untracked: Replica,
    environment: Replica,
    full: Replica,
    /// `None` where nothing writes, so that they could gain nothing.
    pub read_sets: Option<Replica>,
    latest_answers: LatestAnswers,
    dwarf_time_left: Duration,
    pub ic: Ic,
    pub selection: Selection,
    /// The names of the queries that the selection does not count.
    pub left_out: BTreeSet<String>,
    pub methods: BTreeMap<(Principal, String), Method>,
    pub total: Tally,
    pub timeline: Timeline,
    /// The queries that hit on the IC, and whose entry a cache of this host had no room for.
    pub crowded_out: u64,
    /// Steps whose expectations did not hold.
    pub failed: u64,
}

impl Study {
    /// `settings` overrides the defaults, the IC's too.
    pub fn new(
        files: Files,
        builder: &ReplicaBuilder,
        settings: impl Fn(ReplicaBuilder) -> ReplicaBuilder,
    ) -> Self {
        let small = || settings(builder.clone().capacity(CAPACITY));
        let at = |level| small().tracking(level).build();
        Self {
            session: Session::new(files),
            off: at(Tracking::Off),
            untracked: at(Tracking::Untracked),
            environment: at(Tracking::Environment),
            full: at(Tracking::Full),
            read_sets: Some(small().read_sets().build()),
            latest_answers: LatestAnswers::new(REMEMBERED_KEYS),
            dwarf_time_left: symbols::MAX_DWARF_TIME,
            ic: Ic::new(settings(builder.clone().capacity(ic::CAPACITY))),
            methods: BTreeMap::new(),
            selection: Selection::default(),
            left_out: BTreeSet::new(),
            total: Tally::default(),
            timeline: Timeline::default(),
            crowded_out: 0,
            failed: 0,
        }
    }

    /// The replica with no cache. Queries on it are not counted.
    pub fn reference(&self) -> &Replica {
        &self.off
    }

    /// A canister's name in the trace, or else its id.
    pub fn name(&self, canister: Principal) -> String {
        clipped(&self.session.name(canister, &self.off), MAX_NAME_BYTES).into_owned()
    }

    /// The canister with this name, or with this id.
    pub fn canister(&self, name: &str) -> Result<Principal> {
        self.session.canister(name, &self.off)
    }

    /// Reads a line. Expectations on the cache speak of one level, so they are dropped.
    pub fn step(&mut self, line: &str) -> Result<Step> {
        let mut step = self.session.step(line, &self.environment)?;
        step.expectation.cache = None;
        Ok(step)
    }

    /// Runs a step, and returns what failed of its expectations.
    pub fn run(&mut self, Step { action, expectation }: Step) -> Result<Vec<String>> {
        let failures = expectation.check(&self.apply(&action)?)?;
        self.failed += u64::from(!failures.is_empty());
        Ok(failures)
    }

    /// Returns the effect at level `environment`, where `replica run` would check it.
    pub fn apply(&mut self, action: &Action) -> Result<Effect> {
        if let Action::Query(query) = action {
            let name = String::from_utf8_lossy(query.call.key().method());
            let is_counted = self
                .selection
                .counts(&name, project::is_of_tool(&self.off.snapshot(), &query.call));
            let name = clipped(&name, MAX_NAME_BYTES).into_owned();
            ensure!(
                self.methods.len() + self.left_out.len() < MAX_METHODS,
                "the trace calls more than {MAX_METHODS} methods"
            );
            if is_counted && !query.is_peek {
                return self.query(&query.call, name);
            }
            self.left_out.extend((!is_counted).then_some(name));
            return Ok(action.apply(&self.environment)?);
        }
        // What `full` compiles serves the other levels too, so it goes first.
        action.apply(&self.full)?;
        let effect = action.apply(&self.environment)?;
        for replica in [&self.off, &self.untracked].into_iter().chain(&self.read_sets) {
            action.apply(replica)?;
        }
        self.ic.apply(action)?;
        self.session.record(action, &effect);
        Ok(effect)
    }

    /// The inner error says why the code trapped or was refused.
    pub fn install(&mut self, code: Code) -> Result<Result<Principal, String>> {
        Ok(match self.apply(&Action::Install(code))? {
            Effect::Installed(id) => Ok(id),
            Effect::NotInstalled(cause) | Effect::Unsettled(cause) => Err(cause),
            _ => unreachable!("an install has no other effect"),
        })
    }

    fn query(&mut self, call: &Call<'_>, name: String) -> Result<Effect> {
        let timed = |replica: &Replica| {
            let began = Instant::now();
            let answer = replica.query(call)?;
            let sample = Sample {
                is_hit: answer.outcome().is_hit(),
                nanoseconds: began.elapsed().as_nanos() as u64,
            };
            replica.catch_up();
            anyhow::Ok((answer, sample))
        };
        let (truth, off) = timed(&self.off)?;
        let (answer, environment) = timed(&self.environment)?;
        let on_ic = self.ic.query(call)?;
        let ic = Sample { is_hit: on_ic.miss.is_none(), nanoseconds: on_ic.nanoseconds };
        let (untracked, (at_full, full)) = (timed(&self.untracked)?.1, timed(&self.full)?);
        let read_sets = self.read_sets.as_ref().map(timed).transpose()?;
        let outcomes = [answer.outcome(), at_full.outcome()]
            .into_iter()
            .chain(read_sets.as_ref().map(|it| it.0.outcome()));
        let is_gone = outcomes.into_iter().any(|it| it == Outcome::Miss(Cause::Cold));
        self.crowded_out += u64::from(ic.is_hit && is_gone);
        let samples =
            [ic, off, untracked, environment, full, read_sets.map_or(environment, |it| it.1)];
        let repeats = self.latest_answers.observe(call.key(), &truth);

        self.timeline.add(&samples);
        self.total.add(&samples, repeats, &on_ic, &truth);
        let canister = Principal::from_slice(call.key().receiver());
        let method = self.methods.entry((canister, name)).or_default();
        let mut symbolize = |canister, frames: &[Frame]| -> Stack {
            let stack = |module| symbols::stack(&module, frames, &mut self.dwarf_time_left);
            self.off.module(canister).map(stack).unwrap_or_default()
        };
        method.tally.add(&samples, repeats, &on_ic, &truth);
        method.kept_by_tags += u64::from(environment.is_hit && answer.outlived_update());
        method.add(call, repeats, &truth, on_ic.miss, |read| symbolize(read.canister, &read.stack));
        if at_full.outcome() == Outcome::Miss(Cause::Time) {
            find_pins(method, &self.full, call, symbolize)?;
        }
        Ok(Effect::Answered(Some(answer)))
    }
}

/// Call it when the time has caused a miss at level `full`. An inspection there can execute twice, so
/// only the first, second, fourth and eighth such miss get one, and so on.
fn find_pins(
    method: &mut Method,
    full: &Replica,
    call: &Call<'_>,
    mut symbolize: impl FnMut(Principal, &[Frame]) -> Stack,
) -> Result<()> {
    method.time_misses_at_full += 1;
    let is_open = |site: &Site| site.read.input == Input::Time && site.pin.is_none();
    if !method.time_misses_at_full.is_power_of_two() || !method.sites.iter().any(is_open) {
        return Ok(());
    }
    for read in full.inspect(call)?.reads {
        let is_here = |site: &&mut Site| {
            is_open(site) && (site.read.canister, &site.read.stack) == (read.canister, &read.stack)
        };
        if let (Some(pin), Some(site)) = (&read.pin, method.sites.iter_mut().find(is_here)) {
            site.pin = Some(Pinned {
                cause: pin.cause.clone(),
                module_offset: pin.stack.first().map(|frame| frame.module_offset),
                frames: symbolize(read.canister, &pin.stack),
            });
        }
    }
    Ok(())
}
