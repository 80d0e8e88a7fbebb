//! The reads of an execution that is still running.

use std::collections::BTreeMap;

use super::address::Audience;
use super::answer::Answer;
use super::canister::CanisterRead;
use super::dependencies::Named;
use super::span::Span;
use crate::call::{Cost, Key, KeySetBuilder, Outcome, Time, Version};

/// The ranges that were read, by canister.
pub(super) type KeysByCanister = BTreeMap<Box<[u8]>, KeySetBuilder>;

/// What the view lacked for an execution. The statistics count it.
#[derive(Default)]
pub(crate) struct Gaps {
    /// Keys or tags had no effect, because the view has no such canister, no setup or no write log.
    pub fell_back: bool,
    /// A canister that was read, and that the view does not know.
    pub unknown_id: Option<Box<[u8]>>,
}

impl Gaps {
    pub fn merge(&mut self, other: Self) {
        self.fell_back |= other.fell_back;
        self.unknown_id = self.unknown_id.take().or(other.unknown_id);
    }
}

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
    pub gaps: Gaps,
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
            gaps: Gaps::default(),
        }
    }
}

impl Recorded {
    /// With no version for `id`, nothing can show that the answer still holds.
    #[cold]
    pub fn add_unknown(&mut self, id: &[u8]) {
        self.reusable = false;
        self.gaps.unknown_id.get_or_insert_with(|| id.into());
    }

    /// `source` is the caller of the execution that made the sub-call.
    pub fn add_sub_call<V>(&mut self, source: &[u8], sub_call: Key<'_>, answer: &Answer<V>) {
        // The caller may have been passed on. Only a shared entry is known not to have read it.
        self.read_source |=
            sub_call.source() == source && answer.entry().key().audience == Audience::Source;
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
        let Self {
            time,
            height,
            canisters,
            tags,
            cost,
            read_source,
            reusable,
            outlived_update,
            gaps,
        } = other;
        self.time.narrow(time);
        self.height.narrow(height);
        self.canisters.extend(canisters);
        self.tags.extend(tags);
        self.cost = self.cost.plus(cost);
        self.read_source |= read_source;
        self.reusable &= reusable;
        self.outlived_update |= outlived_update;
        self.gaps.merge(gaps);
    }
}
