//! Repeats a write on a fork, to cross the thresholds that the trace has not.
//!
//! A first round finds the paths that then become usual. A second compares answers across the repeats that
//! keep to trusted paths. That also finds a threshold in a query, for which the write takes no new path.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use candid::Principal;
use rand::Rng;

use super::budget::EXECUTION_COST;
use super::experiment::Purpose;
use super::inputs::Inputs;
use super::learner::{Learner, MIN_RECENT_QUERIES, is_failure, settled};
use super::link::Rule;
use super::scalar::{Kind, Scalar};
use super::writes::Written;
use crate::caching::replica::{Replica, Snapshot};
use crate::ic::tags::Tried;
use crate::message::{Error, Writer};

/// How many of a writer's first runs are repeated. Early in a trace, few thresholds have been crossed.
pub const REPEATED_RUNS: usize = 6;
/// The answers are compared after so many repeats. Only the first run gets the last number.
const STOPS: [usize; 3] = [16, 128, 1_100];
const MAX_COMPARISONS: usize = 12;
const MAX_FAILURES: usize = 8;

pub type Trusted = BTreeMap<Writer, Tried>;

/// One of the trace's steps, with the state before it.
pub struct Repeatable {
    pub before: Snapshot,
    pub writer: Writer,
    pub step: Repeat,
}

pub enum Repeat {
    Update(Inputs),
    Advance(Duration),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Variation {
    None,
    NewCallers,
    /// The argument's first principal or text is a new one, so that what it is the key of grows.
    NewKeys,
    /// The value at this position takes those of other calls. The caller is the first.
    Drawn(usize),
}

pub fn is_tried(written: &Written, tried: &Trusted) -> bool {
    let is_covered =
        |(writer, it): (_, &Vec<u32>)| tried.get(writer).is_some_and(|all| all.covers(it));
    written.outcomes.iter().all(is_covered)
}

impl Learner {
    /// The first round. Call it after the last step that is learned from.
    pub fn find_trusted_paths(&mut self, runs: &[Repeatable]) -> Result<Trusted, Error> {
        self.repeat(runs, None, |_, _, _| Ok(()))?;
        let writers = &mut self.subject.writers;
        writers.values_mut().for_each(|it| it.paths.settle(&mut it.links));
        Ok(writers.iter().map(|(writer, it)| (writer.clone(), it.paths.tried())).collect())
    }

    /// The first round has nothing that is `tried` yet. `after` gets the state that each long repetition leaves.
    pub fn repeat(
        &mut self,
        runs: &[Repeatable],
        tried: Option<&Trusted>,
        mut after: impl FnMut(&mut Self, &Writer, &Snapshot) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut left = BTreeMap::new();
        for run in runs {
            let is_first = !left.contains_key(&run.writer);
            let left = left.entry(&run.writer).or_insert(self.budget.per_writer);
            use Variation::{Drawn, NewCallers, NewKeys};
            let variations: &[_] = match (&run.step, tried) {
                (Repeat::Advance(_), _) => &[Variation::None],
                (_, None) => &[Variation::None, NewCallers, NewKeys],
                (_, Some(_)) => &[Variation::None, NewCallers, NewKeys, Drawn(0), Drawn(1)],
            };
            for &variation in variations {
                let is_long = is_first && !matches!(variation, Variation::Drawn(_));
                let times = STOPS[1 + usize::from(is_long)];
                let end = self.repeat_one(run, variation, times, tried, left)?;
                end.filter(|_| is_long).map_or(Ok(()), |end| after(self, &run.writer, &end))?;
            }
        }
        Ok(())
    }

    fn repeat_one(
        &mut self,
        Repeatable { before, writer, step }: &Repeatable,
        variation: Variation,
        times: usize,
        tried: Option<&Trusted>,
        instructions_left: &mut u64,
    ) -> Result<Option<Snapshot>, Error> {
        // Other values change other keys' answers, which the last call does not name.
        let links = &self.subject.writers[writer].links;
        let unlinked =
            links.iter().filter(|(_, link)| matches!(link.rule(), Rule::None)).map(|it| *it.0);
        let only: Option<BTreeSet<_>> =
            matches!(variation, Variation::Drawn(_)).then(|| unlinked.collect());
        if only.as_ref().is_some_and(BTreeSet::is_empty) {
            return Ok(None);
        }
        let fork = self.fork(before);
        // The writes since `start` have all kept to trusted paths. `last` is the latest, if there is one.
        let (mut start, mut last, mut comparisons, mut failures) = (fork.snapshot(), None, 0, 0);
        for count in 1..=times {
            let previous = fork.snapshot();
            let Some((has_failed, inputs, written)) =
                self.take_step(&fork, writer, step, variation, count)?
            else {
                return Ok(None);
            };
            failures = if has_failed { failures + 1 } else { 0 };
            *instructions_left =
                instructions_left.saturating_sub(written.instructions + EXECUTION_COST);
            let is_over = count == times || failures == MAX_FAILURES || *instructions_left == 0;
            let is_tried = tried.is_some_and(|tried| is_tried(&written, tried));
            if tried.is_none() {
                self.check_new_paths(&previous, &fork, &written, inputs.as_ref(), &[], true)?;
            }
            if is_tried && !has_failed && !written.writers.is_empty() {
                last = Some((inputs, written.writers));
            }
            if is_over || !is_tried || STOPS.contains(&count) {
                if let Some((inputs, writers)) =
                    last.take().filter(|_| comparisons < MAX_COMPARISONS || is_over)
                {
                    comparisons += 1;
                    let (clues, recent) = (
                        self.clues(&start, inputs.as_ref(), &[]),
                        self.recent_queries(MIN_RECENT_QUERIES),
                    );
                    let end = if is_tried { fork.snapshot() } else { previous };
                    let purpose = Purpose::MadeUp { only: only.as_ref(), recent: &recent };
                    self.experiment(&start, end, &clues, &writers, purpose)?;
                }
                start = fork.snapshot();
            }
            if is_over {
                break;
            }
        }
        Ok(Some(fork.snapshot()))
    }

    /// Whether it has failed, the values of its call, and what it wrote. `None` if it cannot be made.
    pub fn take_step(
        &mut self,
        fork: &Replica,
        writer: &Writer,
        step: &Repeat,
        variation: Variation,
        count: usize,
    ) -> Result<Option<(bool, Option<Inputs>, Written)>, Error> {
        self.writes.take(None);
        let real = match step {
            Repeat::Update(real) => real,
            Repeat::Advance(by) => {
                return Ok(Some((
                    settled(fork.advance(*by))?.is_none(),
                    None,
                    self.writes.take(None),
                )));
            }
        };
        let inputs = self.vary(real, variation, count);
        let Some(call) = inputs.as_ref().and_then(|it| self.call_of(writer, it)) else {
            return Ok(None);
        };
        let has_failed = settled(fork.update(&call))?.is_none_or(|it| is_failure(&it));
        Ok(Some((has_failed, inputs, self.writes.take(Some(writer)))))
    }

    fn vary(&mut self, real: &Inputs, variation: Variation, count: usize) -> Option<Inputs> {
        // Some keys come again, as in real traffic.
        let number =
            if count.is_multiple_of(4) { self.random.random_range(0..count) } else { count };
        let new_principal = Principal::self_authenticating(number.to_string());
        let (position, value) = match variation {
            Variation::None => return Some(real.clone()),
            Variation::NewCallers => (0, Some(Scalar::principal(new_principal))),
            Variation::NewKeys => {
                let mut leaves =
                    real.leaves().into_iter().map(|it| it.value.kind).enumerate().skip(1);
                let (position, kind) =
                    leaves.find(|it| matches!(it.1, Kind::Principal | Kind::Text))?;
                let text = new_principal.to_text();
                (
                    position,
                    Some(Scalar::new(kind, if kind == Kind::Text { &text[..5] } else { &text })),
                )
            }
            Variation::Drawn(position) => (position, None),
        };
        let leaf = real.leaves().into_iter().nth(position)?;
        let drawn = || {
            self.history.draw(&mut self.random, 1).into_iter().find(|it| it.kind == leaf.value.kind)
        };
        Some(real.with(&leaf.place, &value.or_else(drawn)?).unwrap_or_else(|| real.clone()))
    }
}
