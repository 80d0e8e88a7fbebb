//! What read sets cost, and what they save.

use std::time::{Duration, Instant};

use benches::canisters::{self, user};
use benches::{Target, busy, race, slow_race, time};
use criterion::Criterion;
use host_runtime::{Options, Replica, ReplicaBuilder};
use replica_trace::steps::Action;

use crate::{reply_size, with_ledger};

/// The time of the steps from `first` on, less installs.
fn run(builder: ReplicaBuilder, actions: &[Action], first: usize) -> Duration {
    let replica = builder.build();
    let timed = actions.iter().map(|action| {
        let began = Instant::now();
        action.apply(&replica).expect("it runs");
        if matches!(action, Action::Install(_)) { Duration::ZERO } else { began.elapsed() }
    });
    timed.enumerate().map(|(index, took)| if index < first { Duration::ZERO } else { took }).sum()
}

fn total_time(name: &str, actions: impl FnOnce() -> Vec<Action>, skipped_share: f64, most: f64) {
    let actions = std::cell::LazyCell::new(actions);
    let with = |builder| run(builder, &actions, (actions.len() as f64 * skipped_share) as usize);
    // The median of the rounds leaves out the first, which compiles.
    let times = slow_race(
        "read-sets",
        [&mut || with(Replica::builder().read_sets()), &mut || with(Replica::builder())],
    );
    if let Some([read_sets, plain]) = times {
        Target::AtMost(most).compare(
            &format!("Total time with read sets, against none: {name}"),
            &read_sets,
            &plain,
        );
    }
}

pub fn read_sets(criterion: &mut Criterion) {
    total_time("our ledger", busy::ledger, 0.0, 0.8);
    total_time("the store", busy::store, 0.0, 0.5);
    total_time("the forum", busy::forum, 0.0, 1.15);
    total_time("new keys, after the first tenth", busy::new_keys, 0.1, 1.15);
    total_time("lists that always change, after the first tenth", busy::changing_lists, 0.1, 1.15);
    for (name, actions) in busy::given() {
        total_time(&name, || actions, 0.0, 0.8);
    }

    let [(replica, ledger), (plain, _)] =
        [Replica::builder().read_sets(), Replica::builder()].map(|it| with_ledger(it.build()));
    let call = canisters::balance_of(ledger, user(7));
    let write = || {
        canisters::transfer(&replica, ledger, user(9_000), user(9_001));
        reply_size(&replica, &call);
        replica.snapshot()
    };
    // An entry remembers one version, so each of these is a first hit.
    let states = [(); 8].map(|()| write());
    let ask =
        |state: usize| assert!(states[state].query(&call).expect("no fault").outlived_update());
    let forced = call.clone().options(Options::new().force());
    let times = race(
        criterion,
        "read-sets-first-hit",
        [
            ("first hit", &mut |n| time(n * 10, || [6, 7].map(ask)) / 20),
            ("miss", &mut |n| time(n, || reply_size(&plain, &forced))),
        ],
    );
    if let Some([hit, miss]) = times {
        Target::AtMost(0.05).compare(
            "The first hit after a write, against a miss on the ledger",
            &hit,
            &miss,
        );
    }
    let times = race(
        criterion,
        "read-sets-hit",
        [
            ("read set", &mut |n| time(n, || reply_size(&replica, &call))),
            ("plain", &mut |n| time(n, || reply_size(&plain, &call))),
        ],
    );
    if let Some([kept, plain]) = times {
        Target::AtMost(1.05).compare(
            "A repeated hit that rests on a read set, against a plain hit",
            &kept,
            &plain,
        );
    }
}
