//! Repeats a write on a fork, for the thresholds that lie in a query. The write itself then takes no new
//! path, as when a vote only counts, and a query lists the posts with ten.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use candid::Principal;

use super::budget::EXECUTION_COST;
use super::experiment::Purpose;
use super::inputs::Inputs;
use super::learner::{Learner, is_failure, settled};
use super::link::Rule;
use super::scalar::Scalar;
use crate::caching::replica::Snapshot;
use crate::ic::tags::Tried;
use crate::message::{Error, Writer};

/// How many of a writer's first runs are repeated. Early in a trace, few thresholds have been crossed.
pub const REPEATED_RUNS: usize = 6;
/// The answers are compared after so many repeats. Only the first run gets the last number.
const STOPS: [usize; 3] = [16, 128, 1_100];
const MAX_COMPARISONS: usize = 12;
const MAX_FAILURES: usize = 8;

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
enum Variation {
    None,
    NewCallers,
    /// The value at this position takes those of other calls. The caller is the first.
    Drawn(usize),
}

impl Learner {
    pub fn repeat(&mut self, runs: Vec<Repeatable>) -> Result<(), Error> {
        let tried = self
            .subject
            .writers
            .iter()
            .map(|(writer, it)| (writer.clone(), it.paths.tried()))
            .collect();
        let mut left = BTreeMap::new();
        for run in &runs {
            let is_first = !left.contains_key(&run.writer);
            let left = left.entry(&run.writer).or_insert(self.budget.per_writer);
            let all =
                [Variation::None, Variation::NewCallers, Variation::Drawn(0), Variation::Drawn(1)];
            for variation in
                all.into_iter().take(if matches!(run.step, Repeat::Update(_)) { 4 } else { 1 })
            {
                let is_long = is_first && !matches!(variation, Variation::Drawn(_));
                self.repeat_one(run, variation, STOPS[1 + usize::from(is_long)], &tried, left)?;
            }
        }
        Ok(())
    }

    fn repeat_one(
        &mut self,
        Repeatable { before, writer, step }: &Repeatable,
        variation: Variation,
        times: usize,
        tried: &BTreeMap<Writer, Tried>,
        instructions_left: &mut u64,
    ) -> Result<(), Error> {
        // Other values change other keys' answers, which the last call does not name.
        let links = &self.subject.writers[writer].links;
        let unlinked =
            links.iter().filter(|(_, link)| matches!(link.rule(), Rule::None)).map(|it| *it.0);
        let only: Option<BTreeSet<_>> =
            matches!(variation, Variation::Drawn(_)).then(|| unlinked.collect());
        if only.as_ref().is_some_and(BTreeSet::is_empty) {
            return Ok(());
        }
        let fork = self.fork(before);
        // The writes since `start` have all kept to tried paths. `last` is the latest, if there is one.
        let (mut start, mut last, mut comparisons, mut failures) = (fork.snapshot(), None, 0, 0);
        for count in 1..=times {
            let previous = fork.snapshot();
            self.writes.take(None);
            let (has_failed, inputs) = match step {
                Repeat::Advance(by) => (settled(fork.advance(*by))?.is_none(), None),
                Repeat::Update(real) => {
                    let Some(inputs) = self.vary(real, variation, count) else { return Ok(()) };
                    let Some(call) = self.call_of(writer, &inputs) else { return Ok(()) };
                    (settled(fork.update(&call))?.is_none_or(|it| is_failure(&it)), Some(inputs))
                }
            };
            let written = self.writes.take(inputs.as_ref().map(|_| writer));
            failures = if has_failed { failures + 1 } else { 0 };
            *instructions_left =
                instructions_left.saturating_sub(written.instructions + EXECUTION_COST);
            let is_over = count == times || failures == MAX_FAILURES || *instructions_left == 0;
            let is_tried = (written.outcomes.iter())
                .all(|(writer, it)| tried.get(writer).is_some_and(|tried| tried.covers(it)));
            if is_tried && !has_failed && !written.writers.is_empty() {
                last = Some((inputs, written.writers));
            }
            if is_over || !is_tried || STOPS.contains(&count) {
                let end = if is_tried { fork.snapshot() } else { previous };
                if let Some((inputs, writers)) =
                    last.take().filter(|_| comparisons < MAX_COMPARISONS || is_over)
                {
                    comparisons += 1;
                    let clues = self.clues(&start, inputs.as_ref(), &[]);
                    self.experiment(&start, end, &clues, &writers, Purpose::MadeUp(only.as_ref()))?;
                }
                start = fork.snapshot();
            }
            if is_over {
                break;
            }
        }
        Ok(())
    }

    fn vary(&mut self, real: &Inputs, variation: Variation, count: usize) -> Option<Inputs> {
        let (position, value) = match variation {
            Variation::None => return Some(real.clone()),
            Variation::NewCallers => {
                (0, Some(Scalar::principal(Principal::self_authenticating(count.to_string()))))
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
