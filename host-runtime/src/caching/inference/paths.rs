//! Which paths through a writer's code its rules can be trusted on.
//!
//! A path is known by the outcomes of its decisions. The first few writes with each outcome get a *check*,
//! which is a thorough experiment that adds to no rule. An outcome is trusted if the rules cover all that its
//! checks saw. One that only [repeats](super::repetition) have must recur, as the split of a tree's node does.
//! One that is usual there, as past a threshold, is trusted since the repetition compares the answers across it.

use std::collections::BTreeMap;

use super::link::{Link, MIN_EVIDENCE, Match};
use crate::ic::tags::Tried;

const CHECKS_PER_OUTCOME: u8 = 3;
const MAX_CHECKS: usize = 2_000;
/// If at most one write in this many has an outcome, it costs less to drop everything then than to widen a rule.
const RARE: u64 = 16;

/// An answer that a write has changed, by the position of its query.
pub type Change = (usize, Match);

#[derive(Clone, Copy, Default)]
struct Outcome {
    runs: u64,
    repeats: u64,
    checks: u8,
    is_blamed: bool,
}

#[derive(Default)]
pub struct Paths {
    runs: u64,
    repeats: u64,
    /// By their numbers.
    outcomes: Vec<Outcome>,
    /// The outcomes that each check was for, and what it saw.
    checks: Vec<(Vec<u32>, Vec<Change>)>,
    /// In instructions.
    pub spent: u64,
}

impl Paths {
    /// Counts a write, and returns those of its outcomes that need a check.
    pub fn add(&mut self, outcomes: &[u32], is_repeat: bool) -> Vec<u32> {
        self.make_room(outcomes);
        *if is_repeat { &mut self.repeats } else { &mut self.runs } += 1;
        for number in outcomes {
            let Outcome { runs, repeats, .. } = &mut self.outcomes[*number as usize];
            *if is_repeat { repeats } else { runs } += 1;
        }
        let is_open = |it: &u32| self.outcomes[*it as usize].checks < CHECKS_PER_OUTCOME;
        outcomes
            .iter()
            .copied()
            .filter(|it| self.checks.len() < MAX_CHECKS && is_open(it))
            .collect()
    }

    fn make_room(&mut self, outcomes: &[u32]) {
        let count = outcomes.last().map_or(0, |last| *last as usize + 1);
        self.outcomes.resize(count.max(self.outcomes.len()), Outcome::default());
    }

    fn is_usual_when_repeated(&self, outcome: &Outcome) -> bool {
        outcome.repeats * RARE > self.repeats.max(RARE * RARE)
    }

    pub fn add_check(&mut self, outcomes: Vec<u32>, changes: Vec<Change>) {
        outcomes.iter().for_each(|it| self.outcomes[*it as usize].checks += 1);
        self.checks.push((outcomes, changes));
    }

    /// Call it when the experiments are done. What a check has seen, and few experiments or none, is blamed
    /// on its rare outcomes. If it has none, the rules get wider.
    pub fn settle(&mut self, links: &mut BTreeMap<usize, Link>) {
        let rules: BTreeMap<_, _> =
            links.iter().map(|(query, link)| (*query, link.rule())).collect();
        for (mut outcomes, mut changes) in std::mem::take(&mut self.checks) {
            changes.retain(|(query, found)| {
                links[query].changing_trials < MIN_EVIDENCE || !rules[query].covers(found)
            });
            outcomes.retain(|it| {
                let it = &self.outcomes[*it as usize];
                !changes.is_empty()
                    && it.runs * RARE <= self.runs
                    && !self.is_usual_when_repeated(it)
            });
            for (query, found) in changes.into_iter().filter(|_| outcomes.is_empty()) {
                links.entry(query).or_default().add_change(found);
            }
            outcomes.iter().for_each(|it| self.outcomes[*it as usize].is_blamed = true);
        }
    }

    pub fn tried(&self) -> Tried {
        let is_checked =
            |it: &Outcome| it.checks >= if it.runs > 0 { 1 } else { CHECKS_PER_OUTCOME };
        let trusted = (0..)
            .zip(&self.outcomes)
            .filter(|(_, it)| is_checked(it) && !it.is_blamed || self.is_usual_when_repeated(it));
        Tried(trusted.map(|(number, _)| number).collect())
    }
}
