//! A model of the IC's query cache: level `environment`, with an expiry by age, and with none of
//! this host's declared tags or controls.
//!
//! The constants are those of `rs/config/src/execution_environment.rs` in dfinity/ic.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use candid::Principal;
use host_runtime::ceiling::{REMEMBERED_KEYS, Recent, key_digest};
use host_runtime::{
    Call, Cause, Error, Input, Options, Outcome, Policy, Read, Replica, ReplicaBuilder, Scope,
    Time, Write, Writer,
};
use replica_trace::steps::Action;

use super::writers::{Moment, Writers};

pub const CAPACITY: usize = 200 << 20;
const MAX_AGE: Duration = Duration::from_secs(600);
const MAX_CERTIFICATE_AGE: Duration = Duration::from_secs(60);
const LIQUID_BALANCE: &str = "canister_liquid_cycle_balance128";

pub struct Ic {
    pub replica: Replica,
    pub writers: Writers,
    writes: mpsc::Receiver<Write>,
    entries: Recent<Entry>,
}

#[derive(Clone, Copy)]
struct Entry {
    made_at: Time,
    moment: Moment,
    /// It reads the certificate, and not the time.
    is_certified: bool,
    /// It reads only the liquid balance. This host ties an entry to that too, and the IC does not.
    is_liquid: bool,
}

pub struct Observation {
    pub nanoseconds: u64,
    pub miss: Option<Miss>,
}

pub struct Miss {
    pub cause: Cause,
    pub instructions: u64,
    pub reads: Vec<Read>,
    /// The size of a response that could not be stored.
    pub too_large: Option<usize>,
    /// What has changed the receiver since the entry was made.
    pub writers: Vec<Writer>,
}

impl Ic {
    pub fn new(builder: ReplicaBuilder) -> Self {
        let (sender, writes) = mpsc::channel();
        let replica = builder.on_write(move |write| _ = sender.send(write)).build();
        replica.set_policy(Scope::All, Policy::exact().max_age(MAX_AGE));
        Self { replica, writers: Writers::default(), writes, entries: Recent::new(REMEMBERED_KEYS) }
    }

    /// Applies any action but a query.
    pub fn apply(&mut self, action: &Action) -> Result<(), Error> {
        match action {
            Action::Install(code) => _ = code.target.install(&self.replica, &code.install)?,
            _ if action.is_control() => {}
            _ => _ = action.apply(&self.replica)?,
        }
        self.writers.record(self.writes.try_iter());
        Ok(())
    }

    pub fn query(&mut self, asked: &Call<'_>) -> Result<Observation, Error> {
        let (key, now) = (asked.key(), self.replica.time());
        let (digest, canister) = (key_digest(key), Principal::from_slice(key.receiver()));
        let call = Call::new(canister, String::from_utf8_lossy(key.method()));
        let call = call.arg(key.payload()).caller(Principal::from_slice(key.source()));

        // This host renews a certificate on the minute, and the IC once it is a minute old.
        let entry = self.entries.get(digest);
        let certified = entry.filter(|entry| entry.is_certified);
        // Where only this host executes again, its entry is younger than the IC's.
        let liquid = entry.filter(|entry| entry.is_liquid);
        let is_older = |it: Option<Entry>, age| it.is_some_and(|it| now.since(it.made_at) > age);
        let has_expired = is_older(certified, MAX_CERTIFICATE_AGE) || is_older(liquid, MAX_AGE);
        // A restored state brings its declared tags along, and the IC has none.
        let rests_on_tags = self.replica.peek(&call).is_some_and(|answer| answer.outlived_update());
        let call =
            if has_expired || rests_on_tags { call.options(Options::new().force()) } else { call };

        let too_large_before = self.replica.stats().too_large;
        let began = Instant::now();
        let answer = self.replica.query(&call)?;
        let nanoseconds = began.elapsed().as_nanos() as u64;
        let hit = Observation { nanoseconds, miss: None };
        let cause = match answer.outcome() {
            Outcome::Miss(Cause::Forced | Cause::Tag) if !has_expired => Cause::State,
            Outcome::Miss(Cause::Forced) => Cause::Expired,
            Outcome::Miss(Cause::Time) if certified.is_some() => return Ok(hit),
            Outcome::Miss(Cause::Balance) if liquid.is_some() => return Ok(hit),
            Outcome::Miss(cause) => cause,
            _ => return Ok(hit),
        };

        let mut reads = self.replica.inspect(&call)?.reads;
        let liquid_reads = reads.extract_if(.., |read| read.function == LIQUID_BALANCE).count();
        let reads_input = |input| reads.iter().any(|read| read.input == input);
        let is_certified = reads_input(Input::Certificate) && !reads_input(Input::Time);
        let is_liquid = liquid_reads > 0 && !reads_input(Input::Balance);
        let stored = Entry { made_at: now, moment: self.writers.now(), is_certified, is_liquid };
        self.entries.put(digest, stored);
        let size = answer.reply().map_or_else(|reject| reject.message().len(), <[u8]>::len);
        let miss = Miss {
            cause,
            instructions: answer.cost().work,
            reads,
            too_large: (self.replica.stats().too_large > too_large_before).then_some(size),
            writers: entry.map_or(Vec::new(), |it| self.writers.since(canister, it.moment)),
        };
        Ok(Observation { nanoseconds, miss: Some(miss) })
    }
}
