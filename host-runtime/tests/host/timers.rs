//! Timers and heartbeats.

use std::sync::{Arc, Mutex};

use host_runtime::{Cause, Outcome, Replica, Writer};

use crate::fixture::*;

#[test]
fn a_round_with_nothing_due_drops_no_entry() {
    let replica = Replica::new();
    let ticker = Canister::named(&replica, "ticker");
    ticker.warm(["ticks"]);

    replica.advance(10 * SECOND - NANOSECOND).unwrap();
    assert_eq!(ticker.outcome("ticks"), Outcome::Hit);

    replica.advance(NANOSECOND).unwrap();
    assert_eq!(ticker.outcome("ticks"), Outcome::Miss(Cause::State));
    assert_eq!(ticker.get::<u64>("ticks"), 1);
}

#[test]
fn an_interval_repeats_and_a_single_timer_does_not() {
    let replica = Replica::new();
    let ticker = Canister::named(&replica, "ticker");
    ticker.update("ring_in", (15_u64,));

    for _ in 0..40 {
        replica.advance(SECOND).unwrap();
    }

    assert_eq!((ticker.get::<u64>("ticks"), ticker.get::<u64>("rings")), (4, 1));
}

#[test]
fn a_stopped_canisters_timer_waits_and_an_upgrade_clears_it() {
    let replica = Replica::new();
    let ticker = Canister::named(&replica, "ticker");
    replica.stop(ticker.id).unwrap();
    replica.advance(10 * SECOND).unwrap();
    replica.start(ticker.id).unwrap();
    assert_eq!(ticker.get::<u64>("ticks"), 0);
    replica.advance(NANOSECOND).unwrap();
    assert_eq!(ticker.get::<u64>("ticks"), 1);

    let counter = r#"(global $rung (mut i64) (i64.const 0))
        (func (export "canister_global_timer") (global.set $rung (i64.const 1)))
        (func (export "canister_query rung") (call $answer (global.get $rung)))"#;
    replica.upgrade(ticker.id, &wat("", counter)).unwrap();
    replica.advance(100 * SECOND).unwrap();
    assert_eq!(number(&ticker.query("rung")), 0);
}

const HEARTBEAT: &str = r#"(global $beats (mut i64) (i64.const 0))
    (func (export "canister_heartbeat") (global.set $beats (i64.add (global.get $beats) (i64.const 1))))
    (func (export "canister_query beats") (call $answer (global.get $beats)))"#;

#[test]
fn each_write_names_what_made_it() {
    let writers = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&writers);
    let replica =
        Replica::builder().on_write(move |write| seen.lock().unwrap().push(write.by)).build();
    let ticker = Canister::named(&replica, "ticker");
    let beating = Canister::new(&replica, &wat("", HEARTBEAT));

    ticker.update("ring_in", (1_u64,));
    replica.advance(SECOND).unwrap();

    let mut writers = writers.lock().unwrap().clone();
    writers.sort();
    writers.dedup();
    assert_eq!(
        writers,
        [Writer::Method("ring_in".into()), Writer::Timer, Writer::Heartbeat, Writer::System]
    );
    assert_eq!(number(&beating.query("beats")), 1);
}

#[test]
fn heartbeats_that_use_up_a_round_do_not_starve_the_others() {
    let replica = Replica::builder().instruction_limit(7_000_000_000).build();
    // Each table operation is priced at ten million instructions, however little it does.
    let hog = r#"(table 0 funcref) (func (export "canister_heartbeat")
        (loop (table.fill (i32.const 0) (ref.null func) (i32.const 0)) (br 0)))"#;
    for _ in 0..3 {
        crate::ic_modules::old_canister(&replica, &wat("", hog));
    }
    let modest = Canister::new(&replica, &wat("", HEARTBEAT));

    replica.advance(SECOND).unwrap();
    assert_eq!(number(&modest.query("beats")), 0);
    for _ in 0..8 {
        replica.advance(SECOND).unwrap();
    }
    assert!(number(&modest.query("beats")) >= 2);
}
