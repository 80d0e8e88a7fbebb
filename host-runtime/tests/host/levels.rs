//! What drops an entry at each level.

use host_runtime::{Cause, Outcome, Replica, Tracking};

use crate::fixture::*;

#[test]
fn a_new_time_drops_only_the_queries_that_read_it() {
    let replica = Replica::new();
    let event = Canister::named(&replica, "event");
    event.warm(["title", "ready_time_careful", "ready_time_careless", "status"]);

    replica.advance(SECOND).unwrap();

    assert_eq!(event.outcome("title"), Outcome::Hit);
    assert_eq!(event.outcome("ready_time_careful"), Outcome::Hit);
    assert_eq!(event.outcome("ready_time_careless"), Outcome::Miss(Cause::Time));
    assert_eq!(event.outcome("status"), Outcome::Miss(Cause::Time));
    assert_eq!(replica.stats().hits_across_time, 2);
}

#[test]
fn a_charge_drops_only_the_queries_that_read_the_balance() {
    let replica = Replica::new();
    let event = Canister::named(&replica, "event");
    event.warm(["title", "cycles_left"]);

    replica.add_cycles(event.id, -1_000).unwrap();

    assert_eq!(event.outcome("title"), Outcome::Hit);
    assert_eq!(event.outcome("cycles_left"), Outcome::Miss(Cause::Balance));
    assert_eq!(event.get::<u128>("cycles_left"), 1_000_000_000_000_000 - 1_000);
}

#[test]
fn an_update_drops_its_own_canisters_entries_and_no_others() {
    let replica = Replica::new();
    let [changed, other] = ["event"; 2].map(|name| Canister::named(&replica, name));
    changed.warm(["title"]);
    other.warm(["title"]);

    changed.update("set_title", ("Finale",));

    assert_eq!(changed.outcome("title"), Outcome::Miss(Cause::State));
    assert_eq!(changed.get::<String>("title"), "Finale");
    assert_eq!(other.outcome("title"), Outcome::Hit);
}

#[test]
fn an_update_that_traps_or_does_not_exist_drops_nothing() {
    let replica = Replica::new();
    let event = Canister::named(&replica, "event");
    event.warm(["title"]);

    assert_mentions(reject(&event.update("set_title", (7_u8,))), "trapped");
    assert_mentions(reject(&event.update("rename", ())), "no update method 'rename'");

    assert_eq!(event.outcome("title"), Outcome::Hit);
}

#[test]
fn untracked_drops_everything_for_a_new_time_or_balance() {
    let replica = at(Tracking::Untracked);
    let event = Canister::named(&replica, "event");
    event.warm(["title"]);
    assert_eq!(event.outcome("title"), Outcome::Hit);

    replica.advance(NANOSECOND).unwrap();
    assert_eq!(event.outcome("title"), Outcome::Miss(Cause::Time));
    replica.add_cycles(event.id, 1).unwrap();
    assert_eq!(event.outcome("title"), Outcome::Miss(Cause::Balance));
}

#[test]
fn off_always_executes() {
    let replica = at(Tracking::Off);
    let event = Canister::named(&replica, "event");
    event.warm(["title"]);

    assert!(!event.outcome("title").is_hit());
    assert_eq!(replica.stats().entries, 0);
}

#[test]
fn callers_share_an_answer_only_at_full_and_only_if_it_did_not_read_them() {
    for (level, shared) in [(Tracking::Environment, false), (Tracking::Full, true)] {
        let replica = at(level);
        let event = Canister::named(&replica, "event");
        replica.update(&event.call("register", ()).caller(ALICE)).unwrap();
        event.query_as(ALICE, "title");

        assert!(event.query_as(ALICE, "is_registered").decode::<bool>().unwrap());
        assert!(!event.query_as(BOB, "is_registered").decode::<bool>().unwrap());
        assert_eq!(event.query_as(BOB, "title").outcome().is_hit(), shared);
    }
}

#[test]
fn sharing_is_decided_for_each_execution_of_a_method() {
    let replica = at(Tracking::Full);
    let canister = Canister::new(
        &replica,
        &wat(
            r#"(import "ic0" "msg_caller_size" (func $caller_size (result i32)))"#,
            r#"(func (export "canister_query maybe")
                (call $answer (if (result i64) (i64.eqz (call $arg))
                    (then (i64.const 0))
                    (else (i64.extend_i32_u (call $caller_size))))))"#,
        ),
    );
    let ask = |caller, arg: u64| {
        let call = canister.call("maybe", ()).arg(arg.to_le_bytes().to_vec()).caller(caller);
        let answer = replica.query(&call).unwrap();
        (number(&answer), answer.outcome().is_hit())
    };

    assert_eq!([ask(ALICE, 0), ask(ALICE, 1)], [(0, false), (5, false)]);
    assert_eq!([ask(BOB, 0), ask(BOB, 1)], [(0, true), (3, false)]);
}

#[test]
fn a_trap_is_cached_with_the_canisters_message_and_logs_only_when_it_executes() {
    let (replica, log) = with_log(Replica::builder());
    let relay = Canister::named(&replica, "relay");

    let first = relay.query_with("panic_with", ("out of tea",));
    let lines = log.lock().unwrap().len();
    let second = relay.query_with("panic_with", ("out of tea",));

    assert_mentions(reject(&first), "out of tea");
    assert_eq!((second.outcome(), &*second), (Outcome::Hit, &*first));
    assert_mentions(&log.lock().unwrap()[lines - 1].text, "out of tea");
    assert_eq!(log.lock().unwrap().len(), lines);
}

#[test]
fn a_query_called_as_an_update_bypasses_the_cache_and_keeps_no_change() {
    let (replica, log) = with_log(Replica::builder());
    let relay = Canister::named(&replica, "relay");
    relay.query_with("say", ("hello",));

    relay.update("say", ("hello",)).reply().unwrap();

    let texts: Vec<_> = log.lock().unwrap().iter().map(|line| line.text.clone()).collect();
    assert_eq!(texts, ["hello", "hello"]);
    assert_eq!(replica.stats().hits, 0);
}

#[test]
fn instruction_counts_are_the_same_at_every_level() {
    let counts = Tracking::LEVELS.iter().map(|level| {
        let replica = at(*level);
        let event = Canister::named(&replica, "event");
        ["event_started", "day_number", "status"].map(|method| event.query(method).cost().work)
    });
    let counts: Vec<_> = counts.collect();

    assert!(counts[0].iter().all(|count| *count > 1_000));
    assert!(counts.iter().all(|count| *count == counts[0]), "{counts:?}");
}
