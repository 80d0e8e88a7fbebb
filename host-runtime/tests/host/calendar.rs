//! Level `full` follows the time through arithmetic as Motoko programmers write it.

use std::collections::BTreeMap;
use std::time::Duration;

use host_runtime::{Input, Replica, Response, Tracking};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::fixture::*;

const DEADLINES_AND_FILTERS: &str =
    "is_open is_open_as_nat64 is_open_as_nat unexpired unexpired_of_many
    unexpired_by_clock sorted looped days_since_as_int64 days_since_as_nat64";
const ARITHMETIC: &str = "is_recent ends_soon is_open_in_seconds is_open_in_nat_seconds is_open_in_nat32
    is_open_in_millis is_open_in_two_steps is_open_scaled_back is_open_by_age_in_seconds unexpired_in_seconds
    unexpired_in_millis young young_of_many young_in_days day midnight midnight_by_product weekday hour
    hour_in_nanos days_since hours_left hours_overdue streak ago date next_midnight mean_age";

/// Asks each method every five minutes for three hours. Those that miss more than a few times with
/// no new answer are returned, with their pins.
fn missing_needlessly(build: &'static str, methods: &str) -> BTreeMap<String, String> {
    let [full, off] = [Tracking::Full, Tracking::Off].map(at);
    let [cached, reference] = [&full, &off].map(|replica| Canister::named(replica, build));
    let mut seen = BTreeMap::<_, (Option<Response>, u32)>::new();
    for _ in 0..36 {
        for replica in [&full, &off] {
            replica.advance(Duration::from_nanos(300_000_000_007)).unwrap();
        }
        for method in methods.split_whitespace() {
            let (answer, (last, needless)) =
                (cached.query(method), seen.entry(method).or_default());
            assert_eq!(*answer, *reference.query(method), "{method}");
            assert!(answer.reply().is_ok(), "{method}");
            let is_same = last.replace(Response::clone(&answer)).as_ref() == Some(&answer);
            *needless += u32::from(is_same && !answer.outcome().is_hit());
        }
    }
    let pin = |method| {
        let reads = full.inspect(&cached.call(method, ())).unwrap().reads;
        format!("{:?}", reads.into_iter().find(|read| read.input == Input::Time).unwrap().pin)
    };
    let missing = seen.into_iter().filter(|(_, (_, needless))| *needless > 3);
    missing
        .map(|(method, (_, needless))| (method.to_owned(), format!("{needless}: {}", pin(method))))
        .collect()
}

#[test]
fn the_compilers_arithmetic_is_known() {
    let known = include_str!("../../../wasm-tracking/src/instrument/follow/arithmetic.txt");
    let module = wasm_tracking::Module::new(test_canisters::wasm("calendar"), &[]).unwrap();

    let mut found = wasm_tracking::arithmetic_fingerprints(&module);

    assert_eq!(found.len(), 8);
    found.retain(|it| !known.contains(it));
    assert!(
        found.is_empty(),
        "if the other tests here pass with them, add these:\n{}",
        found.join("\n")
    );
}

#[test]
fn answers_hit_until_they_change() {
    let missing = missing_needlessly("calendar", &format!("{DEADLINES_AND_FILTERS} {ARITHMETIC}"));
    assert!(missing.is_empty(), "{missing:#?}");
}

#[test]
fn so_do_deadlines_and_filters_under_classical_persistence_and_the_rest_is_right() {
    let missing = missing_needlessly("calendar-classical", DEADLINES_AND_FILTERS);
    assert!(missing.is_empty(), "{missing:#?}");
    missing_needlessly("calendar-classical", &ARITHMETIC.replace("young_of_many", ""));
}

#[test]
fn a_query_that_shows_its_count_of_instructions_reads_the_time_exactly() {
    let [full, off] = [Tracking::Full, Tracking::Off].map(at);
    let [cached, reference] = [&full, &off].map(|replica| Canister::named(replica, "calendar"));
    for _ in 0..20 {
        assert_eq!(*cached.query("counted"), *reference.query("counted"));
        [&full, &off].iter().for_each(|replica| replica.advance(SECOND).unwrap());
    }
    assert_eq!(full.stats().hits, 0);
}

#[test]
fn so_does_one_that_is_near_its_limit() {
    let replica = at(Tracking::Full);
    let calendar = Canister::named(&replica, "calendar");
    let cost = calendar.query("is_open_in_seconds").cost().work;
    amend(&replica, |rules| rules.instruction_limit = cost + 1_000);
    assert!(calendar.get::<bool>("is_open_in_seconds"));

    replica.advance(SECOND).unwrap();

    assert!(!calendar.outcome("is_open_in_seconds").is_hit());
}

#[test]
fn a_runtime_that_was_changed_is_followed_only_through_its_instructions() {
    // `i64.const 62; i64.le_u` tests whether a result can be tagged. With 61, no answer here changes.
    let mut wasm = test_canisters::wasm("calendar");
    for at in 0..wasm.len() {
        if wasm[at..].starts_with(&[0x42, 62, 0x58]) {
            wasm[at + 1] = 61;
        }
    }
    let replica = at(Tracking::Full);
    let module = host_runtime::Module::new(wasm).unwrap();
    let calendar = Canister::new(&replica, &host_runtime::Install::new(&module));
    assert!(calendar.get::<bool>("is_open_in_seconds"));

    replica.advance(60 * SECOND).unwrap();

    assert!(!calendar.outcome("is_open_in_seconds").is_hit());
}

/// A number near a size at which the runtime may go another way.
fn near_an_edge(rng: &mut ChaCha8Rng) -> i128 {
    let bits = *[0, 1, 29, 30, 31, 32, 59, 60, 61, rng.random_range(0..62)].choose(rng).unwrap();
    let size =
        (1 << bits) + if rng.random_bool(0.2) { rng.random_range(0..1_i128 << bits) } else { 0 };
    size * if rng.random_bool(0.7) { 1 } else { -1 } + rng.random_range(-4..3)
}

/// The answer includes how much has been allocated. `GENERATED_QUERIES` makes a longer run.
#[test]
fn each_operation_gives_the_answers_of_no_cache_around_every_edge() {
    const TIMES: usize = 24;
    let wanted = std::env::var("GENERATED_QUERIES").map_or(24_000, |count| count.parse().unwrap());
    let (mut rng, mut hits) = (ChaCha8Rng::seed_from_u64(1), 0);
    for _ in 0..wanted / (TIMES * 100) {
        let replicas = [Tracking::Full, Tracking::Off].map(at);
        let [cached, reference] = replicas.each_ref().map(|it| Canister::named(it, "calendar"));
        let mut arguments = || {
            let (op, moves_a) = (rng.random_range(0..5_u128), rng.random_bool(0.8));
            let [mut a, b, edge] = [(); 3].map(|()| near_an_edge(&mut rng));
            // The result lies near an edge too, or the dividend near one of the divisor's.
            match (op, rng.random_range(0..3)) {
                (0, 0) => a = edge - b,
                (1, 0) => a = edge + b,
                (3.., 0) => {
                    a = edge.signum() * (1 << (b.abs().max(1).ilog2() + rng.random_range(0..4))) - 3
                }
                (3.., 1) => a = b * rng.random_range(-3..4) - 3,
                _ => {}
            }
            (op, moves_a, a, b, near_an_edge(&mut rng))
        };
        let calls: Vec<_> = (0..100).map(|_| cached.call("calculate", arguments())).collect();
        for step in 0..TIMES as u32 {
            for call in &calls {
                let [answer, expected] =
                    [cached, reference].map(|it| it.replica.query(call).unwrap());
                assert_eq!(*answer, *expected, "step {step} of {call:?}");
                assert!(answer.cost().work.abs_diff(expected.cost().work) < 25_000);
                hits += usize::from(answer.outcome().is_hit());
            }
            let nanoseconds = 1 << (4 * step.saturating_sub(9));
            let advance = |it: &Replica| it.advance(Duration::from_nanos(nanoseconds)).unwrap();
            replicas.iter().for_each(advance);
        }
    }
    assert!(hits > wanted / 3, "{hits}");
}
