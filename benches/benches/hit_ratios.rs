//! What hits, on seeded synthetic workloads. These figures are the same on every machine.

use std::collections::HashMap;
use std::time::Instant;

use benches::canisters::{self, BLOCK, replica, user};
use benches::{Target, report, row};
use host_runtime::{Call, DeclaredTags, Principal, Replica, Response, Tracking};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Zipf;

/// Compares each hit with an execution.
fn audited(replica: &Replica, call: &Call<'_>, wrong: &mut u32) -> Response {
    let audit = replica.audit(call).expect("no fault");
    assert!(audit.answer.reply().is_ok(), "{:?}", audit.answer);
    *wrong += u32::from(audit.broken_promise.is_some());
    audit.broken_promise.map_or_else(|| Response::clone(&audit.answer), |broken| broken.actual)
}

fn shared_between_callers(wrong: &mut u32) {
    const QUERIES: usize = 100;
    const VERSIONS: usize = 2;
    let replica = replica(Tracking::Full);
    let ledger = replica.install(&canisters::ledger(QUERIES)).expect("it installs");
    let mut calls: Vec<_> =
        (0..QUERIES).map(|owner| canisters::balance_of(ledger, user(owner))).collect();
    for _ in 0..VERSIONS {
        for caller in 0..10_000 {
            calls = calls.into_iter().map(|call| call.caller(user(caller))).collect();
            for (index, call) in calls.iter().enumerate() {
                match index == caller % QUERIES {
                    true => drop(audited(&replica, call, wrong)),
                    false => drop(replica.query(call)),
                }
            }
        }
        canisters::transfer(&replica, ledger, user(0), user(1));
    }
    let each = replica.stats().misses as f64 / (QUERIES * VERSIONS) as f64;
    row(
        "10,000 callers, 100 public queries: executions for each query and version",
        each,
        Target::Exactly(1),
    );
}

/// Over 10,000 seconds, in which the event starts, its offer expires and a day ends.
fn ratio_with_moving_time(
    level: Tracking,
    install: impl Fn(&Replica) -> Principal,
    method: &str,
    wrong: &mut u32,
) -> f64 {
    let replica = replica(level);
    let call = Call::new(install(&replica), method);
    for _ in 0..10_000 {
        replica.advance(BLOCK).expect("it is not yet 2554");
        audited(&replica, &call, wrong);
    }
    replica.stats().hit_ratio()
}

fn time_as_a_range(wrong: &mut u32) {
    for build in ["event", "event-lto"] {
        for method in ["event_started", "ready_time_careless", "offer_open", "day_number"] {
            let mut ratio = |level| {
                ratio_with_moving_time(
                    level,
                    |replica| canisters::event(replica, build),
                    method,
                    wrong,
                )
            };
            let measure = format!(
                "`{build}`: hits of `{method}` at `full` ({:.0}% at `environment`)",
                ratio(Tracking::Environment) * 100.0
            );
            row(&measure, ratio(Tracking::Full), Target::Percent(99.0));
        }
    }
    let guestbook =
        |replica: &Replica| replica.install(&canisters::install("guestbook")).expect("it installs");
    for method in ["is_open", "count"] {
        let ratio = ratio_with_moving_time(Tracking::Full, guestbook, method, wrong);
        report(&format!("Motoko: hits of `{method}` at `full`"), format!("{:.1}%", ratio * 100.0));
    }
}

const ACCOUNTS: usize = 100_000;
const LEDGER_QUERIES: u32 = 1_000_000;

/// Returns the replica and the seconds that it took.
fn busy_ledger(
    tags: Option<DeclaredTags>,
    mut ask: impl FnMut(&Replica, Principal, &Call<'_>),
) -> (Replica, f64) {
    let replica = replica(Tracking::Environment);
    let install =
        tags.into_iter().fold(canisters::ledger(ACCOUNTS), |install, tags| install.tags(tags));
    let ledger = replica.install(&install).expect("it installs");
    let calls: Vec<_> =
        (0..ACCOUNTS).map(|owner| canisters::balance_of(ledger, user(owner))).collect();
    let (mut rng, zipf) =
        (ChaCha8Rng::seed_from_u64(1), Zipf::new(ACCOUNTS as f64, 1.0).expect("valid"));
    let mut draw = || rng.sample::<f64, _>(zipf) as usize - 1;

    let start = Instant::now();
    for number in 1..=LEDGER_QUERIES {
        let owner = draw();
        ask(&replica, user(owner), &calls[owner]);
        if number % 10 == 0 {
            canisters::transfer(&replica, ledger, user(draw()), user(draw()));
        }
    }
    (replica, start.elapsed().as_secs_f64())
}

fn declared_tags(wrong: &mut u32) {
    let tags = DeclaredTags::from_toml(test_canisters::ledger::TAGS).expect("valid tags");
    let (mut previous, mut repeats) = (HashMap::new(), 0);
    busy_ledger(Some(tags.clone()), |replica, owner, call| {
        let truth = audited(replica, call, wrong);
        repeats += u32::from(previous.insert(owner, truth.clone()) == Some(truth));
    });
    let ceiling = f64::from(repeats) / f64::from(LEDGER_QUERIES);

    for (name, tags) in [("without tags", None), ("with declared tags", Some(tags))] {
        let is_tagged = tags.is_some();
        let (replica, seconds) = busy_ledger(tags, |replica, _, call| drop(replica.query(call)));
        let ratio = replica.stats().hit_ratio();
        let figure = format!(
            "{:.1}% of queries (ceiling {:.1}%), {seconds:.1} s in all",
            ratio * 100.0,
            ceiling * 100.0
        );
        report(&format!("Busy ledger {name}: hits"), figure);
        if is_tagged {
            row(
                "Busy ledger with declared tags: share of the ceiling",
                ratio / ceiling,
                Target::Percent(95.0),
            );
        }
    }
}

fn main() {
    let mut wrong = 0;
    for workload in [shared_between_callers, time_as_a_range, declared_tags] {
        workload(&mut wrong);
    }
    row("Audited hits that differ from an execution", wrong.into(), Target::Exactly(0));
    assert_eq!(wrong, 0, "the cache gave wrong answers");
}
