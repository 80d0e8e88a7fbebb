//! Level `full` follows the time through code as people write it, built by the real compilers.

use std::time::Duration;

use host_runtime::{Cause, Input, Outcome, Pin, Tracking};

use crate::fixture::*;

/// One offer expires every half hour.
const HALF_HOUR: Duration = Duration::from_secs(1_800);
const RUST_BUILDS: [&str; 2] = ["offers", "offers-lto"];

/// Each method hits until `change`, misses within a nanosecond of it, and hits again.
fn check_flips_at(build: &'static str, methods: &[&str], change: Duration) {
    let [full, off] = [Tracking::Full, Tracking::Off].map(at);
    let [cached, reference] = [&full, &off].map(|replica| Canister::named(replica, build));
    let mut misses = vec![Vec::new(); methods.len()];
    let approach = [Duration::ZERO, SECOND, change - SECOND - 2 * NANOSECOND];
    for step in approach.into_iter().chain([NANOSECOND; 4]).chain([SECOND]) {
        for replica in [&full, &off] {
            replica.advance(step).unwrap();
        }
        for (method, misses) in methods.iter().zip(&mut misses) {
            let (answer, expected) = (cached.query(method), reference.query(method));
            assert_eq!(answer.reply().unwrap(), expected.reply().unwrap());
            assert_eq!(answer.cost(), expected.cost());
            if !answer.outcome().is_hit() {
                misses.push(Duration::from_nanos(full.time().0 - START));
            }
        }
    }
    for (method, misses) in methods.iter().zip(misses) {
        // A search in a map goes a way of its own when it finds an equal key.
        let allowed = [Duration::ZERO, change - NANOSECOND, change, change + NANOSECOND];
        let is_right = misses.contains(&change) && misses.iter().all(|miss| allowed.contains(miss));
        assert!(is_right, "{build} {method} misses at {misses:?}: {:?}", pin(cached, method));
    }
}

fn pin(canister: Canister<'_>, method: &str) -> Option<Pin> {
    let reads = canister.replica.inspect(&canister.call(method, ())).unwrap().reads;
    reads.into_iter().find(|read| read.input == Input::Time).unwrap().pin
}

#[test]
fn rust_filters_searches_and_asks_a_clock() {
    let methods = [
        "open_offers",
        "count_open",
        "first_open",
        "open_by_boxed_filter",
        "open_by_request",
        "upcoming",
        "next_in_index",
        "is_open_by_helper",
        "is_open_by_dyn_clock",
    ];
    RUST_BUILDS.into_iter().for_each(|build| check_flips_at(build, &methods, HALF_HOUR));
}

#[test]
fn rust_rounds_the_time_down_to_the_day() {
    let day = 48 * HALF_HOUR.as_nanos() as u64;
    let until_midnight = Duration::from_nanos(day - START % day);
    RUST_BUILDS.into_iter().for_each(|build| check_flips_at(build, &["today"], until_midnight));
}

#[test]
fn motoko_compares_filters_and_searches() {
    let methods =
        ["is_closed", "phase", "is_closed_as_nat64", "open_offers", "count_open", "next_in_index"];
    check_flips_at("market", &methods, HALF_HOUR);
}

#[test]
fn motoko_subtracts_and_compares_big_numbers() {
    let [full, off] = [Tracking::Full, Tracking::Off].map(at);
    let [cached, reference] = [&full, &off].map(|replica| Canister::named(replica, "market"));
    let steps = [[SECOND].repeat(1_799), vec![SECOND - 3 * NANOSECOND], [NANOSECOND].repeat(6)];
    for step in steps.concat() {
        for replica in [&full, &off] {
            replica.advance(step).unwrap();
        }
        for method in ["is_stale", "is_past_literal"] {
            assert_eq!(*cached.query(method), *reference.query(method));
        }
    }

    assert!(cached.get::<bool>("is_stale") && cached.get::<bool>("is_past_literal"));
    assert!(full.stats().hit_ratio() > 0.99, "{:?}", full.stats());
}

#[test]
fn motoko_may_read_the_time_and_not_use_it() {
    let replica = at(Tracking::Full);
    let market = Canister::named(&replica, "market");
    market.warm(["size_careless", "time_left"]);

    replica.advance(100 * HALF_HOUR).unwrap();

    assert_eq!(market.outcome("size_careless"), Outcome::Hit);
    assert_eq!(market.outcome("time_left"), Outcome::Miss(Cause::Time));
}

#[test]
fn an_inspection_says_what_pinned_the_time() {
    let replica = at(Tracking::Full);
    let [offers, market] = ["offers", "market"].map(|name| Canister::named(&replica, name));

    assert_eq!(pin(offers, "open_offers"), None);
    assert_eq!(pin(offers, "time_left").unwrap().cause, "ic0.msg_reply_data_append");
    assert_eq!(pin(market, "time_left").unwrap().cause, "i32.or");
}
