//! What following the time adds to a miss at `full`.

use std::time::{Duration, Instant};

use benches::canisters::{self, replica};
use benches::{Target, race, time};
use criterion::Criterion;
use host_runtime::{Call, Install, Module, Options, Replica, Tracking};
use wasm_encoder::{CustomSection, Section};

use crate::reply_size;

/// So short that no offer expires during a benchmark.
const STEP: Duration = Duration::from_nanos(1);

/// Each level gets a module of its own. Otherwise `environment` could run the build with probes.
fn with_call(level: Tracking, build: &str, method: &'static str) -> (Replica, Call<'static>) {
    let mut wasm = test_canisters::wasm(build);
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
