//! The reads of an execution that is still running.

use std::collections::BTreeMap;

use super::answer::Answer;
use super::canister::CanisterRead;
use super::dependencies::Named;
use super::span::Span;
use crate::call::{Cost, Key, KeySetBuilder, Outcome, Time, Version};

/// The ranges that were read, by canister.
pub(super) type KeysByCanister = BTreeMap<Box<[u8]>, KeySetBuilder>;

/// The reads so far. This borrows nothing, so both `Reads` and a `Recorder` can hold one.
pub(super) struct Recorded {
    pub time: Span<Time>,
    pub height: Span<u64>,
    pub canisters: Vec<Named<CanisterRead>>,
    pub tags: Vec<Named<Option<Version>>>,
    pub cost: Cost,
    pub read_source: bool,
    pub reusable: bool,
    /// A sub-call's answer had outlived an update.
    pub outlived_update: bool,
}

impl Default for Recorded {
    fn default() -> Self {
        Self {
            time: Span::TIMES,
            height: Span::HEIGHTS,
            canisters: Vec::new(),
            tags: Vec::new(),
            cost: Cost::default(),
            read_source: false,
            reusable: true,
            outlived_update: false,
        }
    }
}

impl Recorded {
    pub fn include<V>(&mut self, sub_call: Key<'_>, answer: &Answer<V>) {
        let reads = &answer.entry().reads;
        let (theirs, cost) = (reads.dependencies(), reads.cost());
        self.reusable &= reads.reusable() && !matches!(answer.outcome(), Outcome::Stale { .. });
        self.outlived_update |= answer.outlived_update();
        self.cost = self.cost.plus(Cost::new(cost.work, cost.depth.saturating_add(1)));
        self.time.narrow(theirs.time);
        self.height.narrow(theirs.height());
        let canisters = theirs.all_canisters(sub_call.receiver());
        self.canisters.extend(canisters.map(|(id, read)| (id.into(), read.clone())));
        self.tags.extend_from_slice(theirs.tags());
    }

    pub fn merge(&mut self, other: Self) {
        let Self { time, height, canisters, tags, cost, read_source, reusable, outlived_update } =
            other;
        self.time.narrow(time);
        self.height.narrow(height);
        self.canisters.extend(canisters);
        self.tags.extend(tags);
        self.cost = self.cost.plus(cost);
        self.read_source |= read_source;
        self.reusable &= reusable;
        self.outlived_update |= outlived_update;
    }
}
