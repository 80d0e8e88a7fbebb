//! What a replica has learned of one method's read sets.

use std::collections::{BTreeMap, BTreeSet};

use candid::Principal;
use wasm_tracking::{Obstacle, Space};

use super::encoding::Change;
use crate::caching::payback::Payback;
use crate::limits::READ_SET_BYTES;

/// A scratch execution answers alone once so many of the method's have agreed with plain ones in a row,
/// and so many of those had exactly its length. Another length means another path through the code.
const AGREEMENTS: u32 = 32;
const AGREEMENTS_OF_A_PATH: u8 = 2;
/// One in this many is compared even so.
const SAMPLING_PERIOD: u32 = 32;
const REMEMBERED_PATHS: usize = 1_021;
const MAX_ENDINGS: usize = 64;
const FIRST_ROOM: usize = 8 << 10;

/// Why an execution got no read set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    #[error(transparent)]
    Obstacle(#[from] Obstacle),
    #[error("its module is too large, or holds an interpreter")]
    Module,
    #[error("it has declared tags, which are used instead")]
    Tags,
    #[error("it reads {0}, which any update can change")]
    Input(&'static str),
    #[error("it calls other canisters, so only their answers get read sets")]
    Calls,
    #[error("it traps, or gives no answer")]
    Trap,
    #[error("it takes too many instructions")]
    TooLong,
    #[error("it fails on scratch memory")]
    ScratchFails,
    #[error(
        "read sets are switched off after a wrong answer from scratch memory, as when an address or the order \
         of a new hash map shows"
    )]
    Differs,
    #[error("too few of its answers outlive a write to repay the recording")]
    DoesNotPay,
    #[error(
        "each message changes its libraries' statics, and finding those takes a method with an argument and \
         no guard"
    )]
    UnknownStatics,
}

#[derive(Default)]
pub struct Ledger {
    pub payback: Payback,
    /// The libraries' words that the method itself keeps changing. No entry depends on those.
    pub volatile: BTreeSet<u64>,
    /// Those that have been seen with another value than their initial one.
    pub started: BTreeSet<u64>,
    /// Whether its module may have statics of libraries, and none were found.
    pub lacks_statics: bool,
    /// Somewhat more than the size of the largest recent read set.
    room: Option<usize>,
    agreements: u32,
    /// By the length modulo their number: a length, and how often it has agreed.
    paths: Vec<(u32, u8)>,
    /// A hash of the libraries' other words while those agreements were made.
    statics: u64,
    recorded: u64,
    kept: u64,
    endings: BTreeMap<Change, u64>,
    /// How often there was no read set, and why not the last time.
    failures: Option<(u64, Reason)>,
}

impl Ledger {
    /// What to reserve for a read set that is still to be found.
    pub fn room(&self) -> usize {
        self.room.unwrap_or(FIRST_ROOM)
    }

    pub fn has_long_agreed(&self) -> bool {
        self.agreements >= AGREEMENTS
    }

    /// Whether a scratch execution of this length may answer alone. If so, it counts as recorded.
    pub fn vouch_for(&mut self, instructions: u64, statics: u64) -> bool {
        let path = self.paths.get(instructions as usize % REMEMBERED_PATHS);
        let is_known = self.statics == statics
            && path == Some(&(instructions as u32, AGREEMENTS_OF_A_PATH))
            && !self.recorded.is_multiple_of(SAMPLING_PERIOD.into());
        self.recorded += u64::from(is_known);
        is_known
    }

    pub fn note_agreement(&mut self, instructions: u64, statics: u64, read_set_bytes: usize) {
        if std::mem::replace(&mut self.statics, statics) != statics {
            (self.agreements, self.paths) = (0, Vec::new());
        }
        self.paths.resize(REMEMBERED_PATHS, (0, 0));
        let path = &mut self.paths[instructions as usize % REMEMBERED_PATHS];
        let earlier = if path.0 == instructions as u32 { path.1 } else { 0 };
        *path = (instructions as u32, AGREEMENTS_OF_A_PATH.min(earlier + 1));
        self.agreements = self.agreements.saturating_add(1);
        self.recorded += 1;
        let room = (self.room() - self.room() / 16).max(read_set_bytes + read_set_bytes / 4);
        self.room = Some(room.min(READ_SET_BYTES));
    }

    pub fn note_failure(&mut self, reason: Reason) {
        self.failures = Some((self.failures.map_or(0, |(count, _)| count) + 1, reason));
        if matches!(reason, Reason::ScratchFails | Reason::Trap) {
            self.doubt();
        }
    }

    /// Lets no scratch execution answer alone for a while.
    pub fn doubt(&mut self) {
        self.agreements = 0;
    }

    pub fn note_check(&mut self, change: Option<Change>, cost: u64) {
        match change {
            None => {
                self.kept += 1;
                self.payback.earn(cost);
            }
            Some(change)
                if self.endings.len() < MAX_ENDINGS || self.endings.contains_key(&change) =>
            {
                *self.endings.entry(change).or_default() += 1;
            }
            Some(_) => {}
        }
    }

    pub fn report(
        &self,
        canister: Principal,
        method: &str,
        reason: Option<Reason>,
    ) -> ReadSetReport {
        let usual =
            self.failures.filter(|(count, _)| *count > self.recorded).map(|(_, reason)| reason);
        let all: u64 = self.endings.values().sum();
        let is_blind = self.lacks_statics && self.kept < all;
        let usual = usual.or(is_blind.then_some(Reason::UnknownStatics));
        let reason = reason.or(usual).or((!self.payback.pays()).then_some(Reason::DoesNotPay));
        let ending = |(&(space, function), count): (&Change, &u64)| Ending {
            place: match space {
                Space::Heap => "heap data",
                Space::Storage => "stable memory",
                Space::Global => "a global",
                Space::Size => "the size of a memory",
            },
            function_index: Some(function.into()).filter(|it| *it != 0),
            share: *count as f64 / all as f64,
        };
        let mut endings: Vec<_> = self.endings.iter().map(ending).collect();
        endings.sort_by(|a, b| b.share.total_cmp(&a.share));
        ReadSetReport {
            canister,
            method: method.to_owned(),
            recorded: self.recorded,
            kept: self.kept,
            obstacle: reason.map(|reason| reason.to_string()),
            is_switched_off: reason == Some(Reason::Differs),
            endings,
        }
    }
}

/// How one query method fares with [read sets](crate::ReplicaBuilder::read_sets).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReadSetReport {
    /// The canister that has the method.
    pub canister: Principal,
    /// Its name.
    pub method: String,
    /// How many of its answers got a read set.
    pub recorded: u64,
    /// How often one of those was found to hold after a write.
    pub kept: u64,
    /// Why it gets none, or mostly none.
    pub obstacle: Option<String>,
    /// Whether that is for good, since a scratch execution gave another answer than a plain one.
    pub is_switched_off: bool,
    /// The changes that have ended its entries, the most frequent first.
    pub endings: Vec<Ending>,
}

/// A kind of change that ends entries with read sets.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Ending {
    /// What changed, in a few words.
    pub place: &'static str,
    /// The function that read it, unless the System API did.
    pub function_index: Option<u32>,
    /// Its share of all failed checks.
    pub share: f64,
}
