//! What has changed each canister, and when.

use std::collections::{BTreeMap, HashMap};

use candid::Principal;
use host_runtime::{Write, Writer};

/// A position in the order of all writes.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Moment(u64);

#[derive(Default)]
pub struct Writers {
    now: Moment,
    canisters: HashMap<Principal, BTreeMap<Writer, History>>,
}

#[derive(Default)]
struct History {
    latest: Moment,
    writes: u64,
}

impl Writers {
    pub fn record(&mut self, write: Write) {
        self.now.0 += 1;
        let history =
            self.canisters.entry(write.canister).or_default().entry(write.by).or_default();
        history.latest = self.now;
        history.writes += 1;
    }

    pub fn now(&self) -> Moment {
        self.now
    }

    /// In their own order, not that of time.
    pub fn since(&self, canister: Principal, moment: Moment) -> Vec<Writer> {
        let writers = self.canisters.get(&canister).into_iter().flatten();
        writers
            .filter(|(_, history)| history.latest > moment)
            .map(|(writer, _)| writer.clone())
            .collect()
    }

    pub fn writes(&self, canister: Principal, writer: &Writer) -> u64 {
        let history = self.canisters.get(&canister).and_then(|writers| writers.get(writer));
        history.map_or(0, |history| history.writes)
    }
}
