//! Runs each step at every level at once, so that a trace is read only once.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use candid::Principal;
use host_runtime::{Call, Replica, ReplicaBuilder, Tracking};
use serde::Serialize;

use super::ic::{self, Ic};
use super::symbols;
use super::tally::{Method, Sample, Tally};
use super::timeline::Timeline;
use crate::ceiling::LatestAnswers;
use crate::terminal::clipped;
use crate::trace::{Action, Effect, Files, Session, Step};

/// A trace can name any number of methods that do not exist.
const MAX_METHODS: usize = 100_000;
const MAX_NAME_BYTES: usize = 200;

/// How the synthetic trace of a probe was made.
#[derive(Serialize)]
pub struct Probe {
    pub seed: u64,
    pub blocks: u64,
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
    latest_answers: LatestAnswers,
    names: HashMap<Principal, String>,
    dwarf_time_left: Duration,
    pub ic: Ic,
    pub methods: BTreeMap<(Principal, String), Method>,
    pub total: Tally,
    pub timeline: Timeline,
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
        let at = |level| settings(builder.clone()).tracking(level).build();
        Self {
            session: Session::new(files),
            off: at(Tracking::Off),
            untracked: at(Tracking::Untracked),
            environment: at(Tracking::Environment),
            full: at(Tracking::Full),
            latest_answers: LatestAnswers::new(),
            names: HashMap::new(),
            dwarf_time_left: symbols::MAX_DWARF_TIME,
            ic: Ic::new(settings(builder.clone().capacity(ic::CAPACITY))),
            methods: BTreeMap::new(),
            total: Tally::default(),
            timeline: Timeline::new(),
            failed: 0,
        }
    }

    /// The replica with no cache. Queries on it are not counted.
    pub fn reference(&self) -> &Replica {
        &self.off
    }

    /// A canister's name in the trace, or else its id.
    pub fn name(&self, canister: Principal) -> String {
        self.names.get(&canister).cloned().unwrap_or_else(|| canister.to_text())
    }

    /// Runs a line, and returns what failed of its expectations. Those on the cache speak of one
    /// level, so they are skipped.
    pub fn run(&mut self, line: &str) -> Result<Vec<String>> {
        let Step { action, mut expectation } = self.session.step(line, &self.environment)?;
        expectation.cache = None;
        let failures = expectation.check(&self.apply(&action)?)?;
        self.failed += u64::from(!failures.is_empty());
        Ok(failures)
    }

    /// Returns the effect at level `environment`, where `replica run` would check it.
    pub fn apply(&mut self, action: &Action) -> Result<Effect> {
        if let Action::Query(query) = action {
            return if query.is_peek {
                Ok(action.apply(&self.environment)?)
            } else {
                self.query(&query.call)
            };
        }
        // What `full` compiles serves the other levels too, so it goes first.
        action.apply(&self.full)?;
        let effect = action.apply(&self.environment)?;
        for replica in [&self.off, &self.untracked] {
            action.apply(replica)?;
        }
        self.ic.apply(action)?;
        self.session.record(action, &effect);
        if let (Action::Install(code), Effect::Installed(id)) = (action, &effect) {
            self.names.insert(*id, clipped(&code.name, MAX_NAME_BYTES).into_owned());
        }
        Ok(effect)
    }

    fn query(&mut self, call: &Call<'_>) -> Result<Effect> {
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
        let samples = [ic, off, timed(&self.untracked)?.1, environment, timed(&self.full)?.1];
        let repeats = self.latest_answers.observe(call.key(), &truth);

        self.timeline.add(&samples);
        self.total.add(&samples, repeats, &on_ic);
        let (canister, name) = (
            Principal::from_slice(call.key().receiver()),
            String::from_utf8_lossy(call.key().method()),
        );
        let method = self
            .methods
            .entry((canister, clipped(&name, MAX_NAME_BYTES).into_owned()))
            .or_default();
        method.tally.add(&samples, repeats, &on_ic);
        method.add(repeats, &truth, on_ic.miss, |read| {
            let module = self.off.module(read.canister);
            module
                .map(|module| symbols::stack(&module, &read.stack, &mut self.dwarf_time_left))
                .unwrap_or_default()
        });
        ensure!(
            self.methods.len() <= MAX_METHODS,
            "the trace calls more than {MAX_METHODS} methods"
        );
        Ok(Effect::Answered(Some(answer)))
    }
}
