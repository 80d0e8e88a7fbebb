//! Hits, misses and updates through `Replica`, on real canisters.

mod cold;
mod following;
mod large;
mod peers;
mod read_sets;

use std::time::Duration;

use benches::canisters::{self, replica, user};
use benches::{Target, race, report_ratio, time};
use criterion::Criterion;
use host_runtime::{Call, Options, Principal, Replica, Tracking};

use self::peers::{BareCall, FreshInstances};

const ACCOUNTS: usize = 10_000;
const VALUE_BYTES: u32 = 256;
/// Of [`VALUE_BYTES`] each: 4 MiB.
const VALUES: u32 = 16_384;
const KEY: &str = "key-00000007";

fn reply_size(replica: &Replica, call: &Call<'_>) -> usize {
    replica.query(call).expect("no fault").reply().expect("a reply").len()
}

fn with_ledger(replica: Replica) -> (Replica, Principal) {
    let ledger = replica.install(&canisters::ledger(ACCOUNTS)).expect("it installs");
    (replica, ledger)
}

fn hit(criterion: &mut Criterion) {
    let [(off, ledger), (environment, _), (full, _)] =
        [Tracking::Off, Tracking::Environment, Tracking::Full]
            .map(|level| with_ledger(replica(level)));
    let call = canisters::balance_of(ledger, user(7));
    let times = race(
        criterion,
        "balance",
        [
            ("uncached", &mut |n| time(n, || reply_size(&off, &call))),
            // An execution takes so much longer that a round would be too short for these.
            ("hit", &mut |n| time(n * 50, || reply_size(&environment, &call)) / 50),
        ],
    );
    if let Some([uncached, hit]) = times {
        Target::AtLeast(50.0).compare(
            "Executing `icrc1_balance_of`, against a hit through `Replica`",
            &uncached,
            &hit,
        );
    }
    let times = race(
        criterion,
        "balance-hit",
        [
            ("full", &mut |n| time(n, || reply_size(&full, &call))),
            ("environment", &mut |n| time(n, || reply_size(&environment, &call))),
        ],
    );
    if let Some([full, environment]) = times {
        Target::AtMost(1.2).compare(
            "A hit through `Replica` at `full`, against `environment`",
            &full,
            &environment,
        );
    }
}

fn miss_against_fresh_instance(criterion: &mut Criterion) {
    let replica = replica(Tracking::Environment);
    let arg = candid::encode_one(KEY).expect("it encodes");
    let store = canisters::store(&replica, VALUES, VALUE_BYTES);
    let call = Call::new(store, "get").arg(&arg).options(Options::new().force());
    let fill = candid::encode_args((VALUES, VALUE_BYTES)).expect("it encodes");
    // Which setting is faster depends on the kernel, so both run and the faster one counts.
    let peers = [0, 16 << 20].map(|keep_resident| {
        let wasm = test_canisters::wasm("store");
        FreshInstances::after(&wasm, "canister_update fill", &fill, keep_resident)
            .expect("it fills")
    });
    let ask = |peer: usize| peers[peer].query("canister_query get", &arg).expect("a reply");
    for peer in [0, 1] {
        assert_eq!(replica.query(&call).expect("no fault").reply(), Ok(&ask(peer)[..]));
    }

    let times = race(
        criterion,
        "get",
        [
            ("fresh-instance", &mut |n| time(n, || ask(0))),
            ("fresh-instance-resident", &mut |n| time(n, || ask(1))),
            ("miss", &mut |n| time(n * 5, || reply_size(&replica, &call)) / 5),
        ],
    );
    if let Some([released, resident, miss]) = times {
        report_ratio(
            "A fresh instance for each `get` on 4 MiB, against a miss",
            if released.over(&resident) < 1.0 { &released } else { &resident },
            &miss,
        );
    }
}

fn heap_size(criterion: &mut Criterion) {
    let replica = replica(Tracking::Off);
    let [small, large] = [16, 16_384].map(|count| canisters::store(&replica, count, 64 << 10));
    let put = |store| {
        let calls = [1_u8, 2].map(|byte| {
            Call::new(store, "put").candid((KEY, vec![byte; 256])).expect("it encodes")
        });
        let (replica, mut turn) = (&replica, 0);
        move || {
            turn ^= 1;
            replica.update(&calls[turn]).expect("no fault").reply().expect("a reply").len()
        }
    };
    let (mut put_small, mut put_large) = (put(small), put(large));
    let _ = (put_small(), put_large());
    let [get_small, get_large] =
        [small, large].map(|store| Call::new(store, "get").candid((KEY,)).expect("it encodes"));

    let times = race(
        criterion,
        "heap",
        [
            ("get-1GiB", &mut |n| time(n, || reply_size(&replica, &get_large))),
            ("get-1MiB", &mut |n| time(n, || reply_size(&replica, &get_small))),
            ("put-1GiB", &mut |n| time(n, &mut put_large)),
            ("put-1MiB", &mut |n| time(n, &mut put_small)),
        ],
    );
    if let Some([get_large, get_small, put_large, put_small]) = times {
        Target::AtMost(1.5).compare(
            "`get` with 1 GiB on the heap, against 1 MiB",
            &get_large,
            &get_small,
        );
        Target::AtMost(1.5).compare(
            "`put` with 1 GiB on the heap, against 1 MiB",
            &put_large,
            &put_small,
        );
    }
}

/// Asks as a new caller each time, so every query misses, is stored, and soon evicts another.
fn cold_misses(replica: Replica, call: Call<'static>) -> impl FnMut(u64) -> Duration {
    let (mut call, mut callers) = (Some(call), 0..);
    move |n| {
        let took = time(n, || {
            let caller = user(callers.next().expect("it has no end"));
            call = call.take().map(|call| call.caller(caller));
            call.as_ref().map(|call| reply_size(&replica, call))
        });
        assert_eq!(replica.stats().hits, 0);
        took
    }
}

/// A replica whose cache is soon full.
fn small(level: Tracking) -> Replica {
    Replica::builder().tracking(level).capacity(8 << 20).build()
}

fn miss_against_bare_call(criterion: &mut Criterion) {
    let [(environment, ledger), (off, _)] =
        [Tracking::Environment, Tracking::Off].map(|level| with_ledger(small(level)));
    let call = canisters::balance_of(ledger, user(7));
    let (wasm, init_arg) = (test_canisters::wasm("ledger"), canisters::ledger_arg(ACCOUNTS));
    let export = "canister_query icrc1_balance_of";
    let [mut bare, mut metered] = [false, true].map(|has_fuel| {
        BareCall::new(&wasm, init_arg.clone(), export, call.key().payload(), has_fuel)
            .expect("it starts")
    });
    assert_eq!(off.query(&call).expect("no fault").reply(), Ok(bare.query().expect("a reply")));

    let times = race(
        criterion,
        "bare",
        [
            ("miss", &mut cold_misses(environment, call.clone())),
            ("uncached", &mut |n| time(n, || reply_size(&off, &call))),
            ("bare-call", &mut |n| time(n, || bare.query().expect("a reply").len())),
            ("with-fuel", &mut |n| time(n, || metered.query().expect("a reply").len())),
        ],
    );
    if let Some([miss, uncached, bare, metered]) = times {
        Target::AtMost(1.2).compare(
            "A miss on `icrc1_balance_of`, against a warm call with fuel",
            &miss,
            &metered,
        );
        report_ratio("The same against a call with no metering", &miss, &bare);
        report_ratio("That at `off`", &uncached, &bare);
    }
}

fn cost_of_storing(criterion: &mut Criterion) {
    let balance = |level| {
        let (replica, ledger) = with_ledger(small(level));
        (replica, canisters::balance_of(ledger, user(7)))
    };
    let get = |level| {
        let replica = small(level);
        let call = Call::new(canisters::store(&replica, VALUES, VALUE_BYTES), "get").candid((KEY,));
        (replica, call.expect("it encodes"))
    };
    for (method, prepare) in [("icrc1_balance_of", &balance as &dyn Fn(_) -> _), ("get", &get)] {
        let [mut environment, mut off] = [Tracking::Environment, Tracking::Off].map(|level| {
            let (replica, call) = prepare(level);
            cold_misses(replica, call)
        });
        let times = race(
            criterion,
            &format!("miss-{method}"),
            [("environment", &mut environment), ("off", &mut off)],
        );
        if let Some([environment, off]) = times {
            Target::AtMost(1.1).compare(
                &format!("A miss on `{method}` at `environment`, against `off`"),
                &environment,
                &off,
            );
        }
    }
}

fn main() {
    let mut criterion = benches::criterion();
    for bench in [
        hit,
        miss_against_fresh_instance,
        miss_against_bare_call,
        heap_size,
        cost_of_storing,
        following::cost_of_following,
        following::followed_misses,
        read_sets::read_sets,
    ] {
        bench(&mut criterion);
    }
    following::total_times();
    cold::first_install();
    cold::explain();
}
