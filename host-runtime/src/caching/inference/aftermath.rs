//! Tries each writer on the states that the others lead to. One write can change what another does, with no
//! new path in either: a heartbeat that adds a rate of zero is idle only until the rate is set.

use std::time::Duration;

use candid::Principal;
use itertools::Itertools;

use super::experiment::Purpose;
use super::inputs::Inputs;
use super::learner::{Learner, MIN_RECENT_QUERIES, is_failure, settled};
use super::repetition::{Repeat, Repeatable, Trusted, Variation, is_tried};
use super::scalar::{Kind, Scalar, inventor};
use super::writes::is_task;
use crate::caching::replica::Snapshot;
use crate::message::{Error, Writer};

/// For each kind of state: after repeats, and after made-up updates.
const MAX_EXPERIMENTS: usize = 400;
/// A made-up update has one of these for each number. Zero is what a setting is likely to be already.
const NUMBERS: [u32; 3] = [7, 100_000, 1_000_000_000];
/// A timer need not be due after the trace's step.
const DAY: Duration = Duration::from_secs(86_400);

pub struct Aftermath<'a> {
    runs: &'a [Repeatable],
    tried: &'a Trusted,
    experiments_left: usize,
}

impl<'a> Aftermath<'a> {
    pub fn new(runs: &'a [Repeatable], tried: &'a Trusted) -> Self {
        Self { runs, tried, experiments_left: MAX_EXPERIMENTS }
    }

    /// Calls each update method as a controller, also those that the trace never calls.
    pub fn of_made_up_updates(mut self, learner: &mut Learner) -> Result<(), Error> {
        let Some(Repeatable { before, .. }) = self.runs.last() else { return Ok(()) };
        let controller = before.controllers(learner.subject.id).and_then(<[_]>::first);
        let caller = controller.copied().unwrap_or(Principal::anonymous());
        let methods: Vec<_> =
            learner.subject.writers.keys().filter(|it| !is_task(it)).cloned().collect();
        for (number, writer) in NUMBERS.into_iter().cartesian_product(&methods) {
            let Some((env, types)) = &learner.subject.writers[writer].types else { continue };
            let values = [Scalar::new(Kind::Number, number)];
            let arguments = inventor(env, &values, &mut learner.random).arguments(types);
            let call = arguments.and_then(|it| learner.call_of(writer, &Inputs::new(caller, it)));
            let (Some(call), fork) = (call, learner.fork(before)) else { continue };
            if self.experiments_left > 0
                && settled(fork.update(&call))?.is_some_and(|it| !is_failure(&it))
            {
                self.try_others(learner, writer, &fork.snapshot())?;
            }
        }
        Ok(())
    }

    /// Experiments on one step of each writer but `cause`, which has led to `state`.
    pub fn try_others(
        &mut self,
        learner: &mut Learner,
        cause: &Writer,
        state: &Snapshot,
    ) -> Result<(), Error> {
        let mut done = vec![cause];
        for Repeatable { writer, step, .. } in self.runs {
            let later = Repeat::Advance(DAY);
            let attempts = match step {
                Repeat::Update(_) => [(step, Variation::None), (step, Variation::NewCallers)],
                Repeat::Advance(_) => [(step, Variation::None), (&later, Variation::None)],
            };
            for (step, variation) in attempts {
                if self.experiments_left == 0 || done.contains(&writer) {
                    break;
                }
                let fork = learner.fork(state);
                let taken = learner.take_step(&fork, writer, step, variation, 1)?;
                let Some((false, inputs, written)) = taken else { continue };
                if written.writers.contains(writer) && is_tried(&written, self.tried) {
                    done.push(writer);
                    self.experiments_left -= 1;
                    let clues = learner.clues(state, inputs.as_ref(), &[]);
                    let recent = learner.recent_queries(MIN_RECENT_QUERIES);
                    let purpose = Purpose::MadeUp { only: None, recent: &recent };
                    learner.experiment(
                        state,
                        fork.snapshot(),
                        &clues,
                        &written.writers,
                        purpose,
                    )?;
                }
            }
        }
        Ok(())
    }
}
