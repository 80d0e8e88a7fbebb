//! What hits, on seeded synthetic workloads. These figures are the same on every machine.

mod clock;
mod read_sets;
mod tags;

use benches::canisters::{self, replica, user};
use benches::{Target, row};
use host_runtime::{Call, Replica, Response, Tracking};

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

fn main() {
    let mut wrong = 0;
    let workloads: [(_, fn(&mut u32)); _] = [
        ("callers", shared_between_callers),
        ("clock", clock::time_as_a_range),
        ("tags", tags::busy_canisters),
        ("read-sets", read_sets::busy_canisters),
    ];
    for (_, workload) in workloads.iter().filter(|(name, _)| benches::is_chosen(name)) {
        workload(&mut wrong);
    }
    row("Audited hits that differ from an execution", wrong.into(), Target::Exactly(0));
    assert_eq!(wrong, 0, "the cache gave wrong answers");
}
