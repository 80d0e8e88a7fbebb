//! What following the time adds to a miss at `full`.

use std::cell::{LazyCell, RefCell};
use std::time::{Duration, Instant};

use benches::canisters::{self, replica};
use benches::{Target, race, slow_race, time};
use criterion::Criterion;
use host_runtime::{Call, Install, Module, Options, Replica, Tracking};
use wasm_encoder::{CustomSection, Section};

use crate::reply_size;

/// So short that no offer expires during a benchmark.
const STEP: Duration = Duration::from_nanos(1);

/// It compares the time 5,000 times in one function, which the light build follows.
const LOOP: &str = r#"(module (import "ic0" "time" (func $time (result i64))) (import "ic0" "msg_reply" (func $reply))
    (memory 1) (func (export "canister_update write") (call $reply))
    (func (export "canister_query looped") (local $now i64) (local $at i32) (local $open i32)
        (local.set $now (call $time))
        (loop
            (local.set $open (i32.add (local.get $open) (i64.gt_u (local.get $now) (i64.load (local.get $at)))))
            (br_if 0 (i32.lt_u (local.tee $at (i32.add (local.get $at) (i32.const 8))) (i32.const 40000))))
        (i32.store (i32.const 50000) (local.get $open)) (call $reply)))"#;

/// Each with what it does.
const QUERIES: [(&str, &str, &str); 12] = [
    ("calendar", "unexpired", "a filter by expiry over 50 items"),
    ("calendar", "unexpired_of_many", "a filter by expiry over 5,000"),
    ("calendar", "day", "`now / DAY`"),
    ("calendar", "days_since", "days since"),
    ("calendar", "streak", "a streak"),
    ("calendar", "young", "a filter by age over 50"),
    ("calendar", "young_of_many", "a filter by age over 5,000"),
    ("calendar", "date", "a date as text"),
    ("calendar", "looped", "5,000 comparisons"),
    ("calendar-classical", "unexpired", "a filter by expiry over 50"),
    ("calendar-classical", "young", "a filter by age over 50, which never hits"),
    ("loop", "looped", "5,000 comparisons on the light build"),
];

/// Each level gets a module of its own. Otherwise `environment` could run the build with probes.
fn with_call(level: Tracking, build: &str, method: &'static str) -> (Replica, Call<'static>) {
    let mut wasm = match build {
        "loop" => Module::new(LOOP).expect("it is valid").bytes().to_vec(),
        _ => test_canisters::wasm(build),
    };
    CustomSection { name: level.as_str().into(), data: [][..].into() }.append_to(&mut wasm);
    let replica = replica(level);
    let install = Install::new(&Module::new(wasm).expect("it is valid"));
    // Only the event looks at its argument.
    let install = install.candid((canisters::event_start(&replica),)).expect("it encodes");
    let call = Call::new(replica.install(&install).expect("it installs"), method);
    (replica, call)
}

fn always_changes(
    level: Tracking,
    build: &str,
    method: &'static str,
) -> impl FnMut(u64) -> Duration + use<> {
    let (replica, call) = with_call(level, build, method);
    // The first query may compile the shadow build.
    reply_size(&replica, &call);
    move |n| {
        let query_after_step = |_| {
            replica.advance(STEP).expect("it is not yet 2554");
            let start = Instant::now();
            reply_size(&replica, &call);
            start.elapsed()
        };
        let took = (0..n).map(query_after_step).sum();
        assert_eq!(replica.stats().hits, 0);
        took
    }
}

fn never_reads(level: Tracking, build: &str) -> impl FnMut(u64) -> Duration + use<> {
    let (replica, call) = with_call(level, build, "size");
    // The canister's other queries have had it use the shadow build.
    let receiver = host_runtime::Principal::from_slice(call.key().receiver());
    reply_size(&replica, &Call::new(receiver, "open_offers"));
    let call = call.options(Options::new().force());
    move |n| time(n, || reply_size(&replica, &call))
}

pub fn cost_of_following(criterion: &mut Criterion) {
    let levels = [Tracking::Full, Tracking::Environment];
    let mut compare =
        |name: String,
         what: String,
         most,
         [full, environment]: [&mut dyn FnMut(u64) -> Duration; 2]| {
            let times = race(criterion, &name, [("full", full), ("environment", environment)]);
            if let Some([full, environment]) = times {
                let measure = format!("{what}, at `full` against `environment`");
                Target::AtMost(most).compare(&measure, &full, &environment);
            }
        };
    for (build, method, most) in [
        ("event", "status", 1.1),
        ("event-lto", "status", 1.1),
        ("offers", "time_left", 1.15),
        ("offers-lto", "time_left", 1.15),
        ("market", "time_left", 1.15),
    ] {
        let [mut full, mut environment] = levels.map(|it| always_changes(it, build, method));
        let what = format!("`{build}`: an answer that always changes");
        compare(format!("changing-{build}"), what, most, [&mut full, &mut environment]);
    }
    for build in ["offers", "offers-lto", "market"] {
        let [mut full, mut environment] = levels.map(|level| never_reads(level, build));
        let what = format!("`{build}`: a miss that never reads the time");
        compare(format!("timeless-{build}"), what, 1.05, [&mut full, &mut environment]);
    }
}

/// Times only misses. The hits between them keep the method followed.
fn followed_miss(
    level: Tracking,
    build: &str,
    method: &'static str,
) -> impl FnMut(u64) -> Duration + use<> {
    let (replica, call) = with_call(level, build, method);
    replica.advance(Duration::from_secs(60)).expect("it is not yet 2554");
    let forced = call.clone().options(Options::new().force());
    reply_size(&replica, &call);
    move |n| {
        let miss = |_| {
            let took = time(1, || reply_size(&replica, &forced));
            for _ in 0..8 {
                replica.advance(STEP).expect("it is not yet 2554");
                assert_eq!(replica.peek(&call).is_some(), level == Tracking::Full, "{method}");
            }
            took
        };
        (0..n).map(miss).sum()
    }
}

pub fn followed_misses(criterion: &mut Criterion) {
    for (build, method, what) in QUERIES.into_iter().filter(|it| !it.2.contains("never hits")) {
        let [mut full, mut environment] = [Tracking::Full, Tracking::Environment]
            .map(|level| LazyCell::new(move || RefCell::new(followed_miss(level, build, method))))
            .map(|miss| move |n| miss.borrow_mut()(n));
        let name = format!("followed-{build}-{method}");
        if let Some([full, environment]) =
            race(criterion, &name, [("full", &mut full), ("environment", &mut environment)])
        {
            let measure =
                format!("A followed miss against one at `environment`, `{build}`: {what}");
            Target::AtMost(3.0).compare(&measure, &full, &environment);
        }
    }
}

/// No level can hit, since an update comes before each query. Installs are not timed.
pub fn total_times() {
    for (build, method, what) in QUERIES {
        let run = |level| {
            let (replica, call) = with_call(level, build, method);
            let write =
                Call::new(host_runtime::Principal::from_slice(call.key().receiver()), "write");
            time(3_000, || {
                replica.update(&write).expect("no fault").reply().expect("a reply");
                replica.advance(STEP).expect("it is not yet 2554");
                reply_size(&replica, &call)
            })
        };
        // The median of the rounds leaves out the first, which compiles.
        let times = slow_race(
            "never-pays",
            [&mut || run(Tracking::Full), &mut || run(Tracking::Environment)],
        );
        if let Some([full, environment]) = times {
            let measure =
                format!("Total time at `full` with an update before each query, `{build}`: {what}");
            Target::AtMost(1.3).compare(&measure, &full, &environment);
        }
    }
}
