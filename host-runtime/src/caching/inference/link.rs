//! What the experiments showed of one kind of write and one query, and the rule that covers it.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::inputs::{Leaf, Root, ValuePath};
use super::scalar::Kind;

/// With fewer experiments than this, nothing is declared.
pub const MIN_EVIDENCE: u64 = 5;
/// Two places that were equal for fewer different values may have been equal by chance.
const MIN_DISTINCT_VALUES: usize = 3;
const MAX_PATTERNS: usize = 256;
const MAX_EQUALITIES: usize = 8;

/// A place in a query and a place in a write that held the same value.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Equality {
    pub query: ValuePath,
    pub write: ValuePath,
}

/// All the equalities that held when a write changed an answer, each with its value.
pub type Match = BTreeMap<Equality, Rc<str>>;

/// Equalities that must all hold. One of these becomes one tag.
pub type Condition = Vec<Equality>;

/// Which of a query's answers a write can change.
pub enum Rule {
    None,
    /// Those for which one of these holds. Each comes with the number of changes that it covers.
    Where(BTreeMap<Condition, u64>),
    All,
}

impl Rule {
    /// Whether it invalidates an answer that has changed with these equalities.
    pub fn covers(&self, found: &Match) -> bool {
        match self {
            Self::None => false,
            Self::Where(conditions) => {
                conditions.keys().any(|it| it.iter().all(|part| found.contains_key(part)))
            }
            Self::All => true,
        }
    }
}

#[derive(Default)]
pub struct Link {
    /// The trace's own writes around which the query was asked, and those that changed an answer.
    pub trials: u64,
    pub changing_trials: u64,
    /// The made-up writes that changed an answer.
    pub made_up_changes: u64,
    /// For each set of equalities, the number of changed answers at which just those held.
    patterns: BTreeMap<BTreeSet<Equality>, u64>,
    values: BTreeMap<Equality, BTreeSet<Rc<str>>>,
}

/// The equalities that a tag could express. `has_types` says, for the query and for the write, whether
/// the replica knows its types. Only then can a tag pass an `opt` or a variant.
pub fn equalities(query: &[Leaf], write: &[Leaf], has_types: [bool; 2]) -> Match {
    // An empty `opt` is often a second spelling of some value, as a null subaccount is of 32 zeros.
    let is_key = |Leaf { place, value }: &Leaf, has_types: bool| {
        value.kind != Kind::Bool && !place.passes_opt && (has_types || !place.passes_variant)
    };
    let is_query_key = |leaf: &&Leaf| is_key(leaf, has_types[0]);
    // A write's optional principal, such as a fee collector, names one more party or nobody.
    let is_write_key = |leaf: &&Leaf| {
        let has_types = has_types[1] || matches!(leaf.place.root, Root::Init(_));
        is_key(leaf, has_types) || leaf.value.kind == Kind::Principal && has_types
    };
    let pairs = query.iter().filter(is_query_key).flat_map(|asked| {
        let equal =
            write.iter().filter(|it| it.value.text == asked.value.text).filter(is_write_key);
        equal.map(|written| {
            let equality = Equality { query: asked.place.clone(), write: written.place.clone() };
            (equality, Rc::clone(&asked.value.text))
        })
    });
    pairs.take(MAX_EQUALITIES).collect()
}

impl Link {
    /// Notes a changed answer. Returns how many with these equalities there have been.
    pub fn add_change(&mut self, mut found: Match) -> u64 {
        let pattern = |found: &Match| found.keys().cloned().collect::<BTreeSet<_>>();
        if self.patterns.len() >= MAX_PATTERNS && !self.patterns.contains_key(&pattern(&found)) {
            found.clear();
        }
        let count = self.patterns.entry(pattern(&found)).or_default();
        *count += 1;
        for (equality, value) in found {
            let values = self.values.entry(equality).or_default();
            if values.len() < MIN_DISTINCT_VALUES {
                values.insert(value);
            }
        }
        *count
    }

    pub fn has_change(&self) -> bool {
        !self.patterns.is_empty()
    }

    /// Whether the rule is [`Rule::All`] for good, so that more experiments would show nothing new.
    pub fn is_settled(&self) -> bool {
        self.changing_trials >= MIN_EVIDENCE && self.patterns.contains_key(&BTreeSet::new())
    }

    pub fn patterns(&self) -> impl Iterator<Item = &BTreeSet<Equality>> {
        self.patterns.keys()
    }

    /// The narrowest rule that covers every change that was seen.
    pub fn rule(&self) -> Rule {
        if self.trials < MIN_EVIDENCE {
            return Rule::All;
        }
        let is_supported = |equality: &&Equality| {
            matches!(equality.write.root, Root::Init(_))
                || self.values[*equality].len() == MIN_DISTINCT_VALUES
        };
        let patterns: BTreeSet<BTreeSet<_>> =
            self.patterns().map(|pattern| pattern.iter().filter(is_supported).collect()).collect();
        // If an answer changed with fewer of a pattern's equalities, the others held by chance.
        let minimal = (patterns.iter())
            .filter(|it| !patterns.iter().any(|other| other != *it && other.is_subset(it)));

        let mut conditions = BTreeMap::new();
        for pattern in minimal {
            if pattern.is_empty() {
                return Rule::All;
            }
            let covering = self.conditions(pattern);
            conditions.extend(covering.into_iter().map(|it| (it.clone(), self.changes_with(&it))));
        }
        if conditions.is_empty() { Rule::None } else { Rule::Where(conditions) }
    }

    /// The evidence cannot tell which part of a minimal pattern matters, so every part gets a tag.
    /// The parts are pairs, as of an owner and a spender, or else single equalities.
    fn conditions(&self, pattern: &BTreeSet<&Equality>) -> Vec<Condition> {
        let pairs = pattern.iter().flat_map(|a| pattern.iter().map(move |b| (*a, *b)));
        let pairs: Vec<_> = (pairs.filter(|(a, b)| a.query < b.query && a.write != b.write))
            .map(|(a, b)| vec![a.clone(), b.clone()])
            .collect();
        match !pairs.is_empty() && pairs.iter().all(|it| self.changes_with(it) >= MIN_EVIDENCE) {
            true => pairs,
            false => pattern.iter().map(|equality| vec![(*equality).clone()]).collect(),
        }
    }

    fn changes_with(&self, condition: &Condition) -> u64 {
        let covered =
            self.patterns.iter().filter(|(it, _)| condition.iter().all(|part| it.contains(part)));
        covered.map(|(_, count)| count).sum()
    }
}
