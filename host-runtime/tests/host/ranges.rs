//! At level `full`, an answer lasts for as long as the execution would go the same way.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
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
fn so_do_shifts_masks_and_tags() {
    let tagged = "(i64.or (i64.shl (call $time) (i64.const 2)) (i64.const 2))";
    let cases: [(&str, &[u64]); _] = [
        (
            "(i64.sub (local.tee $t (call $time)) (i64.rem_u (local.get $t) (i64.const 45)))",
            &[0, 45, 90],
        ),
        ("(i64.and (call $time) (i64.const -64))", &[0, 64]),
        ("(i64.div_u (i64.and (call $time) (i64.const 63)) (i64.const 40))", &[0, 40, 64]),
        ("(i64.shr_s (i64.sub (call $time) (i64.const 70)) (i64.const 6))", &[0, 6, 70]),
        ("(i64.ctz (i64.or TAGGED (i64.const 1000)))", &[0]),
        ("(i64.extend_i32_u (i64.ge_s (i64.and TAGGED (i64.const -4)) (i64.const 200)))", &[0, 50]),
        ("(i64.clz (call $time))", &[0, 1, 2, 4, 8, 16, 32, 64]),
        (
            "(i64.div_u (i64.sub (i64.or (call $time) (i64.const 0x1000000000000000)) (i64.const 0x1000000000000000)) (i64.const 45))",
            &[0, 45, 90],
        ),
        // Only the high bits of the time decide this.
        ("(i64.extend_i32_u (i64.eqz (i64.xor (call $time) (i64.const 0x5555555555))))", &[0]),
        // A check for overflow, as `checked_add` makes.
        (
            "(i64.extend_i32_u (i64.lt_u (i64.add (local.tee $t (call $time)) (i64.const 5)) (local.get $t)))",
            &[0],
        ),
    ];
    for (code, expected) in cases {
        assert_eq!(misses("", &code.replace("TAGGED", tagged)), expected, "{code}");
    }
}

const HELPERS: &str = "(func $now (result i64) (call $time))
    (func $tail (result i64) (return_call $time))
    (func $same (param i64) (result i64) (local.get 0))
    (func $unless (param i32) (result i64) (if (local.get 0) (then (return (i64.const 0)))) (call $now))
    (func $two (result i64 i64) (i64.const 1) (i64.const 2))
    (func $third (param i64 i64 i64) (result i64) (local.get 2))
    (func $keep (i64.store (i32.const 17) (call $now)))
    (global $g (mut i64) (i64.const 0))
    (table funcref (elem $now $same))";

/// The misses of a query that runs `code`, and replies with the value that it leaves divided by 50.
fn misses_of_period(code: &str) -> Vec<u64> {
    misses(HELPERS, &format!("(i64.div_u (block (result i64) {code}) (i64.const 50))"))
}

#[test]
fn the_time_is_followed_through_calls_blocks_and_memory() {
    for code in [
        "(call $same (call $now))",
        "(call $unless (i32.const 0))",
        "(call_indirect (param i64) (result i64) (call_indirect (result i64) (i32.const 0)) (i32.const 1))",
        "(drop (br_if 0 (call $now) (i32.const 1))) (i64.const 0)",
        "(call $keep) (i64.load (i32.const 17))",
        "(call $keep) (call $third (call $two) (i64.load (i32.const 17)))",
        "(call $keep) (memory.copy (i32.const 19) (i32.const 16) (i32.const 12)) (i64.load (i32.const 20))",
        "(call $keep) (i32.store (i32.const 40) (i32.load (i32.const 17)))
            (i32.store (i32.const 44) (i32.load (i32.const 21))) (i64.load (i32.const 40))",
        // What is left of a value is never read.
        "(call $keep) (i32.store (i32.const 19) (i32.const 0)) (drop (i32.load (i32.const 19))) (call $now)",
        "(call $keep) (memory.fill (i32.const 17) (i32.const 0) (i32.const 8))
            (i64.add (i64.load8_s (i32.const 17)) (call $now))",
    ] {
        assert_eq!(misses_of_period(code), [0, 50], "{code}");
    }
}

#[test]
fn any_other_use_is_an_exact_read_and_an_inspection_names_it() {
    for (code, cause) in [
        ("(drop (call $tail))", "a call that is not followed"),
        ("(drop (call $tail)) (drop (call $time))", "a call that is not followed"),
        ("(global.set $g (call $now))", "global.set"),
        // The comparison makes the range exact at first, but the pin would at any time.
        (
            "(drop (i64.eq (call $now) (i64.const 1700000000000000000))) (global.set $g (call $now))",
            "global.set",
        ),
        (
            "(global.set $g (i64.div_u (call $now) (i64.const 9))) (drop (f32.convert_i64_u (call $now)))",
            "f32.convert_i64_u",
        ),
        ("(drop (i64.popcnt (call $now)))", "i64.popcnt"),
        ("(drop (i32.clz (i32.wrap_i64 (call $now))))", "i32.clz"),
        ("(call $keep) (drop (i32.eqz (i32.load8_s (i32.const 24))))", "i32.load8_s"),
        ("(call $keep) (drop (i64.eqz (i64.load (i32.const 16))))", "i64.eqz"),
        ("(call $keep) (call $trap (i32.const 10) (i32.const 8))", "ic0.trap"),
    ] {
        assert_eq!(misses_of_period(&format!("{code} (i64.const 0)")).len(), 100, "{code}");

        let replica = at(Tracking::Full);
        let body = format!(r#"{HELPERS} (func (export "canister_query q") {code})"#);
        let call = Canister::new(&replica, &wat("", &body)).call("q", ());
        let pin = replica.inspect(&call).unwrap().reads.remove(0).pin.unwrap();
        assert_eq!((&*pin.cause, pin.stack.is_empty()), (cause, false));
    }
}

/// A function that the shadow build does not follow. It calls one that it does.
fn too_large() -> String {
    let loads = "(drop (i32.load (i32.const 512)))".repeat(6_000);
    format!("(func $large (param i64) {loads} (drop (call $same (i64.const 0))))")
}

#[test]
fn a_pin_has_the_place_of_its_instruction_and_of_each_call_to_it() {
    const CALL: u8 = 0x10;
    const POPCNT: u8 = 0x7b;
    const I32_CONST: u8 = 0x41;
    let body = format!(
        r#"{HELPERS} {} (func $count (drop (i64.popcnt (i64.load (i32.const 17)))))
        (func (export "canister_query counts") (call $keep) (call $count) (call $large (i64.const 0)))
        (func (export "canister_query is_large") (call $keep) (call $large (call $now)))"#,
        too_large()
    );
    let replica = at(Tracking::Full);
    let canister = Canister::new(&replica, &wat("", &body));
    let module = replica.module(canister.id).unwrap();
    let pin = |method| {
        let pin = replica.inspect(&canister.call(method, ())).unwrap().reads.remove(0).pin.unwrap();
        (pin.cause, pin.stack.iter().map(|it| module.bytes()[it.module_offset]).collect())
    };

    assert_eq!(pin("counts"), ("i64.popcnt".into(), vec![POPCNT, CALL]));
    assert_eq!(pin("is_large").1, [I32_CONST, CALL]);
}

#[test]
fn a_function_that_is_too_large_to_follow_matters_only_if_the_time_reaches_it() {
    let loads = "(drop (i32.load (i32.const 512)))".repeat(6_000);
    let misses = |argument: &str, code: &str| {
        let large = format!("{HELPERS} (func $large (param i64) (result i64) {loads} {code})");
        let sum = format!("(i64.add (call $large {argument}) (i64.load (i32.const 17)))");
        misses(
            &large,
            &format!("(i64.div_u (block (result i64) (call $keep) {sum}) (i64.const 50))"),
        )
    };
    let zero = "(i64.const 0)";

    assert_eq!(misses(zero, "(call $same (i64.load (i32.const 25)))"), [0, 50]);
    assert_eq!(misses(zero, "(i64.store (i32.const 17) (i64.const 0)) (i64.const 0)"), [0]);
    assert_eq!(misses("(call $now)", zero).len(), 100);
    for code in ["(i64.load8_u (i32.const 17))", "(call $now)", "(call $time)"] {
        assert_eq!(misses(zero, code).len(), 100, "{code}");
    }
}

#[test]
fn a_handle_that_a_large_function_left_behind_does_not_reach_the_next_execution() {
    let body = format!(
        r#"{HELPERS} {} (func $zero (result i64) (br_if 0 (i64.const 0) (i32.const 1)))
        (func (export "canister_query leave") (call $keep) (call $large (call $now)))
        (func (export "canister_query q")
            (local $zero i64) (local.set $zero (call $zero))
            (call $keep) (call $answer (i64.sub (i64.load (i32.const 17)) (local.get $zero))))"#,
        too_large()
    );
    let replica = at(Tracking::Full);
    let canister = Canister::new(&replica, &wat("", &body));
    canister.warm(["q"]);
    replica.advance(NANOSECOND).unwrap();
    canister.query("leave");

    for _ in 0..2 {
        assert_eq!(number(&canister.query("q")), replica.time().0);
        replica.advance(NANOSECOND).unwrap();
    }
}

#[test]
fn a_method_that_pins_the_time_again_and_again_is_followed_again_once_it_stops() {
    let body = format!(
        r#"{HELPERS} (func (export "canister_query countdown") (call $keep)
            (call $answer (select (i64.load (i32.const 17)) (i64.const 0)
                (i64.lt_u (i64.load (i32.const 17)) (i64.const 100)))))"#
    );
    let replica = Replica::builder().tracking(Tracking::Full).time(Time(0)).build();
    let canister = Canister::new(&replica, &wat("", &body));

    let hits = (0..300).filter(|now| {
        let answer = canister.query("countdown");
        assert_eq!(number(&answer), if *now < 100 { *now } else { 0 });
        replica.advance(NANOSECOND).unwrap();
        answer.outcome().is_hit()
    });

    assert!((200 - 64..200).contains(&hits.count()));
}

#[test]
fn a_time_that_a_composite_query_keeps_for_its_callback_is_an_exact_read() {
    let body = format!(
        r#"{HELPERS} (elem (i32.const 0) $on_reply) (data (i32.const 200) "callee")
        (func $on_reply (param i32) (call $answer (i64.load (i32.const 17))))
        (func (export "canister_query callee") (call $reply))
        (func (export "canister_composite_query q") (call $keep) (drop (block (result i32) {})))"#,
        call_self("callee".len(), ""),
    );
    let replica = at(Tracking::Full);
    let canister = Canister::new(&replica, &wat(CALL_IMPORTS, &body));

    for _ in 0..3 {
        assert_eq!(number(&canister.query("q")), replica.time().0);
        replica.advance(NANOSECOND).unwrap();
    }
}

#[test]
fn a_time_that_an_indirect_call_passes_to_the_system_api_is_an_exact_read() {
    let import = r#"(import "ic0" "stable64_grow" (func $grow (param i64) (result i64)))"#;
    let body = r#"(table funcref (elem $grow)) (func (export "canister_query q")
        (drop (call_indirect (param i64) (result i64) (call $time) (i32.const 0)))
        (call $answer (call $grow (i64.const 0))))"#;
    let replica = Replica::builder().tracking(Tracking::Full).time(Time(0)).build();
    let canister = Canister::new(&replica, &wat(import, body));

    for now in 0..3 {
        assert_eq!(number(&canister.query("q")), now);
        replica.advance(NANOSECOND).unwrap();
    }
}

#[test]
fn the_shadow_build_grows_when_a_query_takes_a_new_path() {
    let import = r#"(import "ic0" "debug_print" (func $print (param i32 i32)))"#;
    let body = format!(
        r#"{HELPERS} (func $never_runs {})
        (func $early (result i64) (i64.div_u (i64.load (i32.const 17)) (i64.const 30)))
        (func $late (result i64) (i64.div_u (i64.load (i32.const 17)) (i64.const 40)))
        (func (export "canister_query q") (call $keep) (call $print (i32.const 0) (i32.const 1))
            (call $answer (if (result i64) (i64.lt_u (call $now) (i64.const 50))
                (then (call $early)) (else (call $late)))))"#,
        "(drop (i32.const 0))".repeat(5_000)
    );
    let compiles = Arc::new(AtomicU32::new(0));
    let counter = Arc::clone(&compiles);
    let builder = Replica::builder().tracking(Tracking::Full).time(Time(0));
    let (replica, log) = with_log(builder.on_compile(move || counter.fetch_add(1, Relaxed)));
    let canister = Canister::new(&replica, &wat(import, &body));

    let misses = (0..100).filter(|now| {
        let answer = canister.query("q");
        assert_eq!(number(&answer), now / if *now < 50 { 30 } else { 40 });
        replica.advance(NANOSECOND).unwrap();
        !answer.outcome().is_hit()
    });

    assert_eq!(misses.collect::<Vec<_>>(), [0, 30, 50, 80]);
    assert_eq!((compiles.load(Relaxed), log.lock().unwrap().len()), (3, 4));
}

#[test]
fn what_is_compiled_for_full_serves_the_other_levels() {
    let body = r#"(func (export "canister_query compiled_once") (call $answer (call $time)))"#;
    let compiles = Arc::new(AtomicU32::new(0));
    for level in [Tracking::Full, Tracking::Environment, Tracking::Off] {
        let counter = Arc::clone(&compiles);
        let builder = Replica::builder().on_compile(move || counter.fetch_add(1, Relaxed));
        builder.tracking(level).build().install(&wat("", body)).unwrap();
    }

    assert_eq!(compiles.load(Relaxed), 1);
}

#[test]
fn a_method_that_runs_on_both_builds_prints_once() {
    let import = r#"(import "ic0" "debug_print" (func $print (param i32 i32)))"#;
    let body = format!(
        r#"{HELPERS} (func (export "canister_query q")
            (call $keep) (call $print (i32.const 0) (i32.const 1)) (call $reply))"#
    );
    let (replica, log) = with_log(Replica::builder().tracking(Tracking::Full));
    let canister = Canister::new(&replica, &wat(import, &body));
    canister.warm(["q"]);
    replica.advance(SECOND).unwrap();

    assert_eq!((canister.outcome("q"), log.lock().unwrap().len()), (Outcome::Hit, 1));
}

#[test]
fn an_execution_that_keeps_the_probes_busy_reads_exactly_and_the_next_is_followed_again() {
    let body = r#"(func (export "canister_query q") (local $now i64) (local $turns i64)
        (local.set $now (call $time)) (local.set $turns (call $arg))
        (loop (br_if 0 (i32.and
            (i64.lt_u (i64.mul (local.get $now) (i64.const 3)) (i64.const 5100000003000000000))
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

/// Its time goes through memory, which only the shadow build follows.
fn with_deadline(replica: &Replica) -> Canister<'_> {
    let body = format!(
        r#"{HELPERS} (func (export "canister_update write") (call $reply))
        (func (export "canister_query open") (call $keep)
            (call $answer (i64.extend_i32_u (i64.lt_u (i64.load (i32.const 17)) (i64.const -1)))))"#
    );
    Canister::new(replica, &wat("", &body))
}

fn hits_a_moment_later(canister: &Canister<'_>) -> bool {
    canister.query("open");
    canister.replica.advance(NANOSECOND).unwrap();
    canister.replica.peek(&canister.call("open", ())).is_some()
}

#[test]
fn a_method_is_followed_only_while_that_gains_hits() {
    let replica = at(Tracking::Full);
    let canister = with_deadline(&replica);
    let write = || replica.update(&canister.call("write", ())).unwrap();
    let is_followed = || {
        write();
        hits_a_moment_later(&canister)
    };
    assert!(is_followed());

    // Each entry ends before the time moves, so its range gains nothing.
    for _ in 0..5_000 {
        write();
        canister.query("open");
    }
    let followed: Vec<_> = (0..100).map(|_| is_followed()).collect();

    assert!(followed.contains(&false));
    assert!(followed[90..].iter().all(|it| *it), "hits have not brought it back");
}

#[test]
fn in_the_background_no_query_waits_for_the_shadow_build() {
    let replica = Replica::builder().tracking(Tracking::Full).work_in_background().build();
    let canister = with_deadline(&replica);

    assert!(!hits_a_moment_later(&canister));
    replica.catch_up();
    assert!(hits_a_moment_later(&canister));
}

#[test]
fn digits_that_do_not_quite_fit_together_are_not_taken_for_the_whole() {
    let joined = "(i64.add (i64.shl (i64.shr_u (i64.add (local.tee $t (call $time)) (i64.const 1))
        (i64.const 2)) (i64.const 2)) (i64.and (local.get $t) (i64.const 3)))";
    let masked =
        "(i64.and (i64.add (i64.rem_u (call $time) (i64.const 7)) (i64.const 4)) (i64.const 7))";

    for (value, limit, first_change) in [(joined, 22, 19), (masked, 4, 4)] {
        let code = format!("(i64.extend_i32_u (i64.lt_u {value} (i64.const {limit})))");
        assert!(misses("", &code).contains(&first_change), "{value}");
    }
}

#[test]
fn a_time_that_is_returned_to_a_function_too_large_to_follow_is_pinned() {
    let locals = "i32 ".repeat(4_100);
    let definitions = format!(
        "{HELPERS} (func $large (result i32) (local {locals}) (i64.lt_u (call $now) (i64.const 50)))"
    );

    assert!(misses(&definitions, "(i64.extend_i32_u (call $large))").contains(&50));
}
