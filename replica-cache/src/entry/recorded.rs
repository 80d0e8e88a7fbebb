//! The reads of an execution that is still running.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::canister::CanisterRead;
use super::dependencies::Named;
use super::saving::Saving;
use super::span::Span;
use crate::call::{Cost, KeyRange, KeySetBuilder, Time, Version};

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

/// The reads so far, other than those of the receiver's state and balance.
pub(crate) struct Recorded {
    pub time: Span<Time>,
    pub height: Span<u64>,
    pub canisters: Vec<Named<CanisterRead>>,
    pub tags: Vec<Named<Option<Version>>>,
    pub savings: Vec<Arc<Saving>>,
    /// The ranges that were read, by canister.
    pub keys: BTreeMap<Box<[u8]>, KeySetBuilder>,
    /// The whole range of each scan that has not been dropped, by the scan's number.
    pub open_scans: BTreeMap<u64, Named<KeyRange>>,
    pub scans: u64,
    /// The cost of the sub-calls.
    pub cost: Cost,
    pub read_source: bool,
    pub do_not_store: bool,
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
            savings: Vec::new(),
            keys: BTreeMap::new(),
            open_scans: BTreeMap::new(),
            scans: 0,
            cost: Cost::default(),
            read_source: false,
            do_not_store: false,
            outlived_update: false,
            gaps: Gaps::default(),
        }
    }
}

impl Recorded {
    /// With no version for `id`, nothing can show that the answer still holds.
    #[cold]
    pub fn add_unknown(&mut self, id: &[u8]) {
        self.do_not_store = true;
        self.gaps.unknown_id.get_or_insert_with(|| id.into());
    }

    /// With no range, this records only that the answer depends on the canister's setup.
    pub fn add_range(&mut self, canister: &[u8], range: Option<KeyRange>) {
        match self.keys.get_mut(canister) {
            Some(keys) => keys.extend(range),
            None => self.keys.entry(canister.into()).or_default().extend(range),
        }
    }
}
