//! Busy canisters: with no tags, with tags written from the source, and with inferred ones.
//!
//! Tags are inferred from the traffic of one seed, and measured on that of another.

use std::collections::HashMap;
use std::time::Instant;

use benches::canisters::{self, replica, user};
use benches::{Target, report, row};
use candid::encode_args;
use host_runtime::{
    Call, DeclaredTags, Error, Install, Principal, Replica, TagInference, Tracking,
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use test_canisters::{Request, forum, ledger};

use crate::audited;

const ACCOUNTS: usize = 100_000;
const MEASURED_SEED: u64 = 1;
const LEARNED_SEED: u64 = 2;

fn call(canister: Principal, request: Request) -> Call<'static> {
    Call::new(canister, request.method).arg(request.arg).caller(request.caller)
}

struct Workload {
    name: &'static str,
    install: Install,
    traffic: fn(seed: u64) -> Box<dyn Iterator<Item = Request>>,
    learned_calls: usize,
    measured_calls: usize,
}

impl Workload {
    fn infer(&self) -> DeclaredTags {
        let inferred = TagInference::new(Replica::builder()).run(|traffic| {
            let canister = traffic.replica().install(&self.install)?;
            for request in (self.traffic)(LEARNED_SEED).take(self.learned_calls) {
                match request.is_update {
                    true => drop(traffic.update(&call(canister, request))?),
                    false => traffic.query(&call(canister, request))?,
                }
            }
            Ok::<_, Error>(canister)
        });
        inferred.expect("no fault").tags
    }

    /// Returns the hit ratio.
    fn run(&self, tags: Option<&DeclaredTags>, mut ask: impl FnMut(&Replica, &Call<'_>)) -> f64 {
        let replica = replica(Tracking::Environment);
        let install = tags.cloned().into_iter().fold(self.install.clone(), Install::tags);
        let canister = replica.install(&install).expect("it installs");
        for request in (self.traffic)(MEASURED_SEED).take(self.measured_calls) {
            match request.is_update {
                true => drop(replica.update(&call(canister, request)).expect("it settles")),
                false => ask(&replica, &call(canister, request)),
            }
        }
        replica.stats().hit_ratio()
    }

    /// Audits every hit with these tags, and returns the ceiling.
    fn audit(&self, tags: &DeclaredTags, wrong: &mut u32) -> f64 {
        let (mut previous, mut queries, mut repeats) = (HashMap::new(), 0, 0);
        self.run(Some(tags), |replica, call| {
            let (truth, key) = (audited(replica, call, wrong), call.key());
            let key = [key.source(), key.method(), key.payload()].map(<[u8]>::to_vec);
            repeats += u32::from(previous.insert(key, truth.clone()) == Some(truth));
            queries += 1;
        });
        f64::from(repeats) / f64::from(queries)
    }

    /// Returns the hit ratios with written and with inferred tags, and the ceiling.
    fn compare(&self, written: &str, wrong: &mut u32) -> [f64; 3] {
        let (written, inferred) = (DeclaredTags::from_toml(written).expect("valid"), self.infer());
        let [ceiling, _] = [&written, &inferred].map(|tags| self.audit(tags, wrong));
        let cases = [
            ("without tags", None),
            ("with declared tags", Some(&written)),
            ("with inferred tags", Some(&inferred)),
        ];
        let [_, written, inferred] = cases.map(|(case, tags)| {
            let start = Instant::now();
            let ratio = self.run(tags, |replica, call| drop(replica.query(call)));
            let figure = format!(
                "{:.1}% of queries (ceiling {:.1}%), {:.1} s in all",
                ratio * 100.0,
                ceiling * 100.0,
                start.elapsed().as_secs_f64(),
            );
            report(&format!("{} {case}: hits", self.name), figure);
            ratio
        });
        [written, inferred, ceiling]
    }
}

fn busy_ledger(wrong: &mut u32) {
    let workload = Workload {
        name: "Busy ledger",
        install: canisters::ledger(ACCOUNTS),
        traffic: |seed| Box::new(ledger::traffic(seed, ACCOUNTS, user)),
        learned_calls: 22_000,
        measured_calls: 1_100_000,
    };
    let [written, inferred, ceiling] = workload.compare(ledger::TAGS, wrong);
    for (kind, ratio) in [("declared", written), ("inferred", inferred)] {
        let measure = format!("Busy ledger with {kind} tags: share of the ceiling");
        row(&measure, ratio / ceiling, Target::Percent(95.0));
    }
}

fn busy_forum(wrong: &mut u32) {
    let workload = Workload {
        name: "Motoko forum",
        install: canisters::install("forum"),
        traffic: |seed| Box::new(forum::traffic(seed)),
        learned_calls: 22_000,
        measured_calls: 110_000,
    };
    let [written, inferred, _] = workload.compare(forum::TAGS, wrong);
    let measure = "Motoko forum with inferred tags: share of the hits with declared tags";
    row(measure, inferred / written, Target::Percent(97.0));
}

/// A deposit and then ten queries, without end.
fn jackpot_traffic(seed: u64) -> Box<dyn Iterator<Item = Request>> {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    Box::new((0..).map(move |number| {
        let account = random.random_range(0..100_u128);
        let (method, arg) = match number % 11 {
            0 => ("deposit", encode_args((account, 5_u128))),
            1 => ("name", encode_args(())),
            _ => ("balance", encode_args((account,))),
        };
        let (caller, arg) = (Principal::anonymous(), arg.expect("it encodes"));
        Request { is_update: method == "deposit", method, caller, arg }
    }))
}

/// The inference sees 600 deposits, and one in a thousand pays another account too.
fn misleading_jackpot(wrong: &mut u32) {
    let workload = Workload {
        name: "Misleading jackpot",
        install: canisters::install("jackpot"),
        traffic: jackpot_traffic,
        learned_calls: 6_600,
        measured_calls: 110_000,
    };
    let (name, tags) = (workload.name, workload.infer());
    let ceiling = workload.audit(&tags, wrong);
    let ratio = workload.run(Some(&tags), |replica, call| drop(replica.query(call)));
    row(
        &format!("{name} with inferred tags: share of the ceiling"),
        ratio / ceiling,
        Target::Percent(80.0),
    );
}

pub fn busy_canisters(wrong: &mut u32) {
    busy_ledger(wrong);
    busy_forum(wrong);
    misleading_jackpot(wrong);
}
