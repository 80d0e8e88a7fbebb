//! What has changed each canister, and when.

use std::collections::{BTreeMap, HashMap};

use candid::Principal;
use host_runtime::{Write, Writer, is_of_framework};

/// A position in the order of all steps.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Moment(u64);

#[derive(Default)]
pub struct Writers {
    now: Moment,
    canisters: HashMap<Principal, BTreeMap<Writer, History>>,
    /// Each canister's latest writer in this step.
    latest: HashMap<Principal, Writer>,
}

#[derive(Default)]
struct History {
    latest: Moment,
    /// The steps in which it has run, and those in which a call that it made was rejected.
    runs: u64,
    failed_runs: u64,
    latest_failure: Moment,
}

impl Writers {
    /// Takes the writes of one step.
    pub fn record(&mut self, writes: impl Iterator<Item = Write>) {
        self.now.0 += 1;
        self.latest.clear();
        for Write { canister, mut by, follows_reject, .. } in writes {
            // Motoko runs the body of a heartbeat, a timer or an `async` in a call to a method of its own.
            if matches!(&by, Writer::Method(name) if is_of_framework(name)) {
                by = self.latest.get(&canister).cloned().unwrap_or(by);
            }
            self.latest.insert(canister, by.clone());
            let history = self.canisters.entry(canister).or_default().entry(by).or_default();
            history.runs += u64::from(std::mem::replace(&mut history.latest, self.now) != self.now);
            if follows_reject && history.latest_failure != self.now {
                (history.latest_failure, history.failed_runs) = (self.now, history.failed_runs + 1);
            }
        }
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

    fn history(&self, canister: Principal, writer: &Writer) -> Option<&History> {
        self.canisters.get(&canister)?.get(writer)
    }

    pub fn runs(&self, canister: Principal, writer: &Writer) -> u64 {
        self.history(canister, writer).map_or(0, |history| history.runs)
    }

    /// Whether a call that it made was rejected in most of its runs. It may do much more where they succeed.
    pub fn is_failing(&self, canister: Principal, writer: &Writer) -> bool {
        self.history(canister, writer).is_some_and(|it| 2 * it.failed_runs > it.runs)
    }

    pub fn failing(&self) -> impl Iterator<Item = (Principal, &Writer)> {
        let all =
            self.canisters.iter().flat_map(|(id, writers)| writers.keys().map(|it| (*id, it)));
        all.filter(|(id, writer)| self.is_failing(*id, writer))
    }
}
