//! Chooses the queries to ask around one write.

use rand::Rng;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};
use rand_chacha::ChaCha8Rng;

use super::inputs::{Inputs, Leaf, Root};
use super::link::{Link, Match};
use super::scalar::{Kind, Scalar, inventor};
use super::subject::QueryMethod;

/// The values that an experiment puts into queries, from the most to the least likely to matter.
pub struct Clues {
    /// What a tag of the write could name: its caller, its arguments and the install's argument.
    pub sources: Vec<Leaf>,
    /// The values of the write and of its reply.
    pub own: Vec<Scalar>,
    /// Principals that may have a role in the canister.
    pub notable: Vec<Scalar>,
    /// The values of earlier updates that share one with the write.
    pub related: Vec<Scalar>,
    /// Lookalikes of its own values, and values of any earlier calls.
    pub others: Vec<Scalar>,
}

pub struct Prober<'a> {
    pub query: &'a QueryMethod,
    pub clues: &'a Clues,
    pub random: &'a mut ChaCha8Rng,
}

impl Prober<'_> {
    /// Calls that the write may have changed the answer to.
    pub fn first_round(&mut self, link: &Link) -> Vec<Inputs> {
        let Some(base) = self.base() else { return Vec::new() };
        if !self.query.has_arguments && !self.query.reads_caller {
            return vec![base];
        }
        let clues = self.clues;
        let mut probes: Vec<_> = (0..2).filter_map(|_| self.base()).collect();
        for (values, count) in
            [(&clues.own, 10), (&clues.notable, 8), (&clues.related, 6), (&clues.others, 4)]
        {
            probes.extend(self.with_one_of(&base, values, count));
        }
        if self.query.leaves(&base).len() > 1 {
            // Until a change has been seen, the right combination is still to be found.
            let count = if link.has_change() { 4 } else { 10 };
            probes.extend((0..count).filter_map(|_| self.with_own_values()));
        }
        for pattern in link.patterns().choose_multiple(self.random, 3) {
            let Some(mut probe) = self.base() else { continue };
            for equality in pattern {
                let sources = clues.sources.iter().filter(|it| it.place == equality.write);
                sources.choose(self.random).and_then(|it| probe.set(&equality.query, &it.value));
            }
            probes.push(probe);
        }
        probes
    }

    /// Variations of a call whose answer changed. If theirs change too, then the value that was varied
    /// does not matter, or has another spelling.
    pub fn follow_ups(
        &mut self,
        changed: &Inputs,
        found: &Match,
        is_thorough: bool,
    ) -> Vec<Inputs> {
        let mut probes = Vec::new();
        let leaves = self.query.leaves(changed);
        for leaf in
            leaves.iter().filter(|leaf| found.keys().any(|it| it.query == leaf.place)).take(4)
        {
            let mut values = leaf.value.lookalikes();
            let strangers = self.clues.others.iter().filter(|it| it.kind == leaf.value.kind);
            values.extend(strangers.choose_multiple(self.random, 2).into_iter().cloned());
            // A controller may see what otherwise only the owner sees.
            if leaf.place.root == Root::Caller {
                values.extend(self.clues.notable.iter().cloned());
            }
            values.shuffle(self.random);
            let varied = values.iter().filter_map(|value| changed.with(&leaf.place, value));
            probes.extend(varied.take(if is_thorough { 32 } else { 2 }));
        }
        if let Some(types) =
            self.query.types.as_ref().filter(|_| leaves.len() > found.len() || is_thorough)
        {
            let inventor = inventor(&types.0, &self.clues.others, self.random);
            let varied = inventor.vary(changed.arguments(), &types.1);
            probes.extend(varied.map(|it| Inputs::new(changed.caller(), it)));
        }
        probes
    }

    /// Calls with values that other queries replied with, such as the author of a post.
    pub fn with_replied(&mut self, replied: &[Scalar]) -> Vec<Inputs> {
        self.base().map(|base| self.with_one_of(&base, replied, 4)).unwrap_or_default()
    }

    /// One of the trace's own calls, or sometimes a made-up one.
    fn base(&mut self) -> Option<Inputs> {
        let sample = self.query.samples.items.choose(self.random);
        let caller = self.clues.own.iter().find_map(|it| it.text.parse().ok());
        let caller =
            sample.map(Inputs::caller).or(caller).unwrap_or(candid::Principal::anonymous());
        match &self.query.types {
            Some(types) if sample.is_none() || self.random.random_ratio(1, 4) => {
                let values =
                    if self.random.random() { &self.clues.own } else { &self.clues.others };
                let arguments = inventor(&types.0, values, self.random).arguments(&types.1);
                arguments.map(|it| Inputs::new(caller, it)).or_else(|| sample.cloned())
            }
            _ => Some(sample.cloned().unwrap_or_else(|| Inputs::new(caller, Vec::new()))),
        }
    }

    /// Copies of a call, each with one of its values replaced by one of these.
    fn with_one_of(&mut self, base: &Inputs, values: &[Scalar], count: usize) -> Vec<Inputs> {
        let mut leaves = self.query.leaves(base);
        leaves.sort_by(|a, b| a.place.cmp(&b.place));
        leaves.dedup_by(|a, b| a.place == b.place);
        let fitting = |leaf: &Leaf, value: &Scalar| leaf.value.kind.takes(value.kind);
        let mut choices: Vec<_> = (leaves.iter().take(16))
            .flat_map(|leaf| values.iter().filter(|it| fitting(leaf, it)).map(move |it| (leaf, it)))
            .collect();
        choices.shuffle(self.random);
        // A value of another kind is a long shot.
        choices.sort_by_key(|(leaf, value)| leaf.value.kind != value.kind);
        let probes = choices.into_iter().filter_map(|(leaf, value)| base.with(&leaf.place, value));
        probes.take(count).collect()
    }

    /// A call with most of its values replaced by the write's, each by a different one.
    fn with_own_values(&mut self) -> Option<Inputs> {
        let mut probe = self.base()?;
        let mut unused: Vec<_> = self.clues.own.iter().collect();
        unused.shuffle(self.random);
        for Leaf { place, value } in self.query.leaves(&probe).into_iter().take(16) {
            let share = if value.kind == Kind::Principal { 0.9 } else { 0.6 };
            if let Some(position) = unused.iter().position(|it| it.kind == value.kind)
                && self.random.random_bool(share)
            {
                probe.set(&place, unused.swap_remove(position));
            }
        }
        Some(probe)
    }
}
