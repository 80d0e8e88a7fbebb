//! At level `full`, an answer lasts for as long as the execution would go the same way.

use std::time::Duration;

use host_runtime::{Cause, Outcome, Replica, Time, Tracking};

use crate::fixture::*;

const BUILDS: [&str; 2] = ["event", "event-lto"];
const HOUR: Duration = Duration::from_secs(3_600);

/// The method hits until `change`, misses there once, and hits again.
fn check_flips_at(build: &'static str, method: &str, change: Duration) {
    let replica = at(Tracking::Full);
    let event = Canister::named(&replica, build);
    let before = event.query(method);

    replica.advance(change - NANOSECOND).unwrap();
    assert_eq!(event.outcome(method), Outcome::Hit, "{build} {method}");
    replica.advance(NANOSECOND).unwrap();
    let after = event.query(method);
    assert_eq!(after.outcome(), Outcome::Miss(Cause::Time), "{build} {method}");
    assert_ne!(*after, *before);
    replica.advance(23 * HOUR).unwrap();
    assert_eq!(event.outcome(method), Outcome::Hit, "{build} {method}");
}

#[test]
fn a_comparison_holds_until_the_exact_nanosecond() {
    BUILDS.into_iter().for_each(|build| check_flips_at(build, "event_started", 10 * SECOND));
}

#[test]
fn so_does_an_expiry_check() {
    BUILDS.into_iter().for_each(|build| check_flips_at(build, "offer_open", HOUR));
}

#[test]
fn the_time_in_days_hits_for_a_day() {
    let day = 24 * HOUR.as_nanos() as u64;
    let until_midnight = Duration::from_nanos(day - START % day);
    BUILDS.into_iter().for_each(|build| check_flips_at(build, "day_number", until_midnight));
}

#[test]
fn a_time_that_is_fetched_and_not_used_is_no_dependency() {
    for build in BUILDS {
        let replica = at(Tracking::Full);
        let event = Canister::named(&replica, build);
        event.warm(["ready_time_careless"]);
        replica.advance(HOUR).unwrap();
        assert_eq!(event.outcome("ready_time_careless"), Outcome::Hit, "{build}");

        event.update("set_ready", (true,));
        event.warm(["ready_time_careless"]);
        replica.advance(NANOSECOND).unwrap();
        assert_eq!(event.get::<Option<u64>>("ready_time_careless"), Some(replica.time().0));
    }
}

/// The times from 0 to 99 at which `code` executes, when it is asked at each.
fn misses(definitions: &str, code: &str) -> Vec<u64> {
    let replica = Replica::builder().tracking(Tracking::Full).time(Time(0)).build();
    let body = format!(
        r#"{definitions} (func (export "canister_query q") (local $t i64) (call $answer {code}))"#
    );
    let canister = Canister::new(&replica, &wat("", &body));
    let is_miss = |_: &u64| {
        let outcome = canister.outcome("q");
        replica.advance(NANOSECOND).unwrap();
        !outcome.is_hit()
    };
    (0..100).filter(is_miss).collect()
}

#[test]
fn arithmetic_keeps_the_range_tight() {
    let test = |condition: &str| misses("", &format!("(i64.extend_i32_u {condition})"));

    assert_eq!(test("(i64.eq (call $time) (i64.const 50))"), [0, 50, 51]);
    assert_eq!(
        test("(i64.lt_u (i64.sub (call $time) (i64.const 20)) (i64.const 30))"),
        [0, 20, 50]
    );
    assert_eq!(test("(i64.gt_s (i64.sub (i64.const 70) (call $time)) (i64.const 0))"), [0, 70]);
    assert_eq!(
        test("(i64.lt_u (i64.rem_u (call $time) (i64.const 40)) (i64.const 10))"),
        [0, 10, 40, 50, 80, 90]
    );
    assert_eq!(test("(i64.ge_u (i64.div_u (call $time) (i64.const 10)) (i64.const 6))"), [0, 60]);
    assert_eq!(
        misses("", "(i64.mul (i64.shr_u (call $time) (i64.const 5)) (i64.const 3))"),
        [0, 32, 64, 96]
    );
}

#[test]
fn wrappers_and_arguments_are_followed_and_any_other_way_out_is_an_exact_read() {
    let wrappers = "(func $now (result i64) (call $time))
        (func $period (result i64) (i64.div_u (call $now) (i64.const 50)))
        (func $tail (result i64) (return_call $time))
        (func $ignore (param i64) (result i64) (i64.const 0))
        (global $g (mut i64) (i64.const 0)) (func $forties (param i32 i64) (result i64) (i64.div_u (local.get 1) (i64.const 40)))
        (table funcref (elem $now $ignore))";
    assert_eq!(misses(wrappers, "(call $period)"), [0, 50]);
    assert_eq!(misses(wrappers, "(call $ignore (call $now))"), [0]);
    assert_eq!(misses(wrappers, "(call $forties (i32.const 0) (call $now))"), [0, 40, 80]);

    for escape in [
        "(call_indirect (param i64) (result i64) (call $now) (i32.const 1))",
        "(block (result i64) (drop (call $tail)) (i64.const 0))",
        "(block (result i64) (drop (call_indirect (result i64) (i32.const 0))) (i64.const 0))",
        "(block (result i64) (global.set $g (call $now)) (i64.const 0))",
        "(block (result i64) (i64.store (i32.const 16) (call $now)) (i64.const 0))",
        "(i64.and (call $now) (i64.const 0))",
    ] {
        assert_eq!(misses(wrappers, escape).len(), 100, "{escape}");
    }
}

#[test]
fn an_execution_that_keeps_the_probes_busy_reads_exactly_and_the_next_is_followed_again() {
    let body = r#"(func (export "canister_query q") (local $now i64) (local $turns i64)
        (local.set $now (call $time)) (local.set $turns (call $arg))
        (loop (br_if 0 (i32.and
            (i64.lt_u (local.get $now) (i64.const 1700000001000000000))
            (i64.ne (local.tee $turns (i64.sub (local.get $turns) (i64.const 1))) (i64.const 0)))))
        (call $answer (local.get $turns)))"#;
    let replica = at(Tracking::Full);
    let canister = Canister::new(&replica, &wat("", body));
    let hits = || [1_000_000, 10].map(|turns| canister.query_number("q", turns).outcome().is_hit());
    hits();

    replica.advance(NANOSECOND).unwrap();
    assert_eq!(hits(), [false, true]);
    replica.advance(SECOND).unwrap();
    assert_eq!(number(&canister.query_number("q", 10)), 9);
}

#[test]
fn the_64_bit_balance_has_a_range_too() {
    let import = r#"(import "ic0" "canister_cycle_balance" (func $balance (result i64)))"#;
    let body = r#"(func (export "canister_query is_low")
        (call $answer (i64.extend_i32_u (i64.lt_u (call $balance) (i64.const 100)))))"#;
    let replica = at(Tracking::Full);
    let canister = Canister::new(&replica, &wat(import, body).cycles(500));
    let after = |cycles| {
        replica.add_cycles(canister.id, cycles).unwrap();
        canister.query("is_low")
    };

    let outcomes = [0, -400, -1, 1].map(|cycles| after(cycles).outcome().is_hit());
    assert_eq!(outcomes, [false, true, false, false]);
    assert_mentions(reject(&after(u64::MAX.into())), "does not fit in 64 bits");
}

#[test]
fn a_function_that_would_need_too_many_probes_is_not_followed() {
    let period = |additions: usize| {
        let sum = "(i64.add (i64.const 50)) (i64.sub (i64.const 50))".repeat(additions / 2);
        misses("", &format!("(block (result i64) (call $time) {sum} (i64.div_u (i64.const 50)))"))
    };

    assert_eq!(period(100), [0, 50]);
    assert_eq!(period(49_000).len(), 100);
}
