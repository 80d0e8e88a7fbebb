//! What is counted of a method, and of a whole run.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use candid::{CandidType, IDLValue as V};
use host_runtime::ceiling::{Digest, Repeat, Repeats, answer_digest};
use host_runtime::{Call, Cause, Input, Read, Reject, RejectCode, Response, Writer};
use replica_trace::interface::Interface;
use serde::{Deserialize, Serialize};

use super::ic::{Miss, Observation};
use super::symbols::Stack;
use crate::terminal::clipped;

/// The columns of a report: the model of the IC, this host's levels, and `environment` with read sets.
pub const LEVELS: [&str; 6] = ["ic", "off", "untracked", "environment", "full", "read-sets"];

const MAX_SITES: usize = 32;
const MAX_WRITER_SETS: usize = 4096;
const MAX_URLS: usize = 256;
const MAX_ANSWERS: usize = 256;

/// One query at one level.
#[derive(Clone, Copy)]
pub struct Sample {
    pub is_hit: bool,
    pub nanoseconds: u64,
}

pub type Samples = [Sample; LEVELS.len()];

/// Some misses on the IC, and what they cost.
#[derive(Clone, Copy, Default)]
pub struct Misses {
    pub count: u64,
    pub instructions: u64,
}

impl Misses {
    fn add(&mut self, miss: &Miss) {
        *self = [*self, Self { count: 1, instructions: miss.instructions }].into_iter().sum();
    }
}

impl std::iter::Sum for Misses {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            count: a.count + b.count,
            instructions: a.instructions.saturating_add(b.instructions),
        })
    }
}

/// Misses, by how their answer compares with the key's previous one.
#[derive(Clone, Copy, Default)]
pub struct Split {
    pub same: Misses,
    pub changed: Misses,
    pub first: Misses,
}

impl Split {
    fn add(&mut self, miss: &Miss, repeat: Repeat) {
        match repeat {
            Repeat::SameAnswer => self.same.add(miss),
            Repeat::OtherAnswer => self.changed.add(miss),
            Repeat::First => self.first.add(miss),
        }
    }

    pub fn all(self) -> Misses {
        [self.same, self.changed, self.first].into_iter().sum()
    }
}

#[derive(Default)]
pub struct Tally {
    pub calls: u64,
    pub hits: [u64; LEVELS.len()],
    pub possible_hits: u64,
    pub possible_shared_hits: u64,
    pub causes: BTreeMap<Cause, Split>,
    pub miss_nanoseconds: u64,
    pub rejects: u64,
    /// The hits on the IC that are no rejects.
    pub replied_hits: u64,
}

impl Tally {
    pub fn add(
        &mut self,
        samples: &Samples,
        repeats: Repeats,
        on_ic: &Observation,
        truth: &Response,
    ) {
        self.calls += 1;
        self.rejects += u64::from(truth.reply().is_err());
        self.replied_hits += u64::from(truth.reply().is_ok() && on_ic.miss.is_none());
        for (hits, sample) in self.hits.iter_mut().zip(samples) {
            *hits += u64::from(sample.is_hit);
        }
        self.possible_hits += u64::from(repeats.could_hit());
        self.possible_shared_hits += u64::from(repeats.could_hit_shared());
        if let Some(miss) = &on_ic.miss {
            self.causes.entry(miss.cause).or_default().add(miss, repeats.by_caller);
            self.miss_nanoseconds += on_ic.nanoseconds;
        }
    }

    pub fn gained_by_read_sets(&self) -> u64 {
        let [.., environment, _, read_sets] = self.hits;
        read_sets.saturating_sub(environment)
    }

    pub fn misses(&self, cause: Cause) -> Split {
        self.causes.get(&cause).copied().unwrap_or_default()
    }
}

/// A place that reads an input, and the misses whose execution passed it.
pub struct Site {
    pub read: Read,
    pub stack: Stack,
    pub misses: Split,
    pub pin: Option<Pinned>,
}

/// The use of the time that keeps a read of it exact at level `full`.
#[derive(Clone, PartialEq, Serialize)]
pub struct Pinned {
    /// An instruction, a System API function, or a few words on a limit.
    pub cause: String,
    /// Where the instruction is in the module, if the cause has a place.
    pub module_offset: Option<usize>,
    #[serde(flatten)]
    pub frames: Stack,
}

#[derive(Default)]
pub struct Method {
    pub tally: Tally,
    pub sites: Vec<Site>,
    /// Calls whose argument no caller had sent before.
    pub new_arguments: u64,
    /// Misses after a change of the receiver, by the writers that had run since the entry was made.
    pub dropped_by: BTreeMap<Vec<Writer>, Split>,
    /// Those after which an answer changed, though the time or the like may have changed it instead.
    pub suspects: BTreeSet<Writer>,
    pub too_large: Misses,
    pub largest_unstored: usize,
    /// The time and the balance, if a reply that changed with it held more than one number.
    pub mixed_with_data: Vec<Cause>,
    /// The misses after nothing but heartbeats, whatever else the query reads.
    pub after_heartbeat: Split,
    /// For a web page: the misses of each cause and path.
    pub urls: BTreeMap<(Cause, String), u64>,
    /// The calls with a new key, and an answer that another key has had.
    pub new_keys_with_old_answers: u64,
    answers: HashSet<Digest>,
    /// The rejects that the canister did not choose to give, as after a trap, and the first of them.
    pub failures: Option<(u64, Reject)>,
    /// The hits at level `environment` that rested on declared tags.
    pub kept_by_tags: u64,
    /// The misses at level `full` that the time caused.
    pub time_misses_at_full: u64,
}

impl Method {
    pub fn add(
        &mut self,
        call: &Call<'_>,
        repeats: Repeats,
        truth: &Response,
        miss: Option<Miss>,
        mut symbolize: impl FnMut(&Read) -> Stack,
    ) {
        self.new_arguments += u64::from(repeats.by_anyone == Repeat::First);
        if let Some(reject) =
            truth.reply().err().filter(|it| it.code() != RejectCode::CanisterReject)
        {
            self.failures.get_or_insert_with(|| (0, reject.clone())).0 += 1;
        }
        if repeats.by_caller == Repeat::First && truth.reply().is_ok() {
            let answer = answer_digest(truth);
            self.new_keys_with_old_answers += u64::from(self.answers.contains(&answer));
            self.answers.extend((self.answers.len() < MAX_ANSWERS).then_some(answer));
        }
        let (Some(miss), repeat) = (miss, repeats.by_caller) else { return };

        for read in &miss.reads {
            if self.sites.len() < MAX_SITES && !self.sites.iter().any(|site| site.read == *read) {
                self.sites.push(Site {
                    read: read.clone(),
                    stack: symbolize(read),
                    misses: Split::default(),
                    pin: None,
                });
            }
        }
        for site in self.sites.iter_mut().filter(|site| miss.reads.contains(&site.read)) {
            site.misses.add(&miss, repeat);
        }
        if let Some(size) = miss.too_large {
            self.too_large.add(&miss);
            self.largest_unstored = self.largest_unstored.max(size);
        }
        let has_moved =
            matches!(miss.cause, Cause::Time | Cause::Balance) && repeat == Repeat::OtherAnswer;
        if has_moved && !self.mixed_with_data.contains(&miss.cause) && !is_one_number(truth) {
            self.mixed_with_data.push(miss.cause);
        }
        if miss.cause == Cause::State && miss.writers == [Writer::Heartbeat] {
            self.after_heartbeat.add(&miss, repeat);
        }
        if let Some(key) = path_of(call).map(|path| (miss.cause, path))
            && (self.urls.len() < MAX_URLS || self.urls.contains_key(&key))
        {
            *self.urls.entry(key).or_default() += 1;
        }
        // If the execution read more than state and caller, the miss may not be the writers' doing.
        let reads_only_state = miss.reads.iter().all(|read| read.input == Input::Caller);
        if miss.cause == Cause::State && !reads_only_state && repeat == Repeat::OtherAnswer {
            self.suspects.extend(miss.writers.iter().cloned());
        }
        let has_room =
            self.dropped_by.len() < MAX_WRITER_SETS || self.dropped_by.contains_key(&miss.writers);
        if miss.cause == Cause::State && reads_only_state && has_room {
            self.dropped_by.entry(miss.writers.clone()).or_default().add(&miss, repeat);
        }
    }
}

/// The path of the URL that a call to `http_request` asks for.
fn path_of(call: &Call<'_>) -> Option<String> {
    #[derive(CandidType, Deserialize)]
    struct Request {
        url: String,
    }
    let (key, mut limits) = (call.key(), candid::DecoderConfig::new());
    (key.method() == b"http_request").then_some(())?;
    limits.set_decoding_quota(1 << 20);
    let Request { url } = candid::decode_one_with_config(key.payload(), &limits).ok()?;
    Some(clipped(url.split('?').next()?, 100).into_owned())
}

/// It may be in a record or a variant, as in `record { amount = 5 }`.
fn is_one_number(response: &Response) -> bool {
    fn is_number(value: &V) -> bool {
        match value {
            V::Record(fields) => matches!(&**fields, [only] if is_number(&only.val)),
            V::Variant(case) => is_number(&case.0.val),
            V::Opt(inner) => is_number(inner),
            _ => matches!(
                value,
                V::Nat(_) | V::Int(_) | V::Nat64(_) | V::Int64(_) | V::Nat32(_) | V::Float64(_)
            ),
        }
    }
    let values =
        response.reply().ok().and_then(|reply| Interface::default().untyped().decode(reply).ok());
    values.is_some_and(|values| matches!(&*values.args, [only] if is_number(only)))
}
