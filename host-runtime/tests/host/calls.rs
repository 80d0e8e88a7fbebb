//! Calls between canisters.

use std::time::Duration;

use host_runtime::{Error, Principal, RejectCode, Replica, Response};

use crate::fixture::*;

fn forward(
    relay: Canister<'_>,
    callee: Principal,
    method: &str,
    arg: Vec<u8>,
    cycles: u128,
) -> Response {
    relay.update("forward", (callee, method, arg, cycles))
}

#[test]
fn an_update_returns_once_its_calls_are_complete() {
    let replica = Replica::new();
    let [relay, store] = ["relay", "store"].map(|name| Canister::named(&replica, name));
    store.warm(["len"]);

    forward(relay, store.id, "put", encode(("a", b"1".as_slice())), 0);

    assert_eq!(store.get::<u64>("len"), 1);
    assert_eq!(forwarded::<u64>(&forward(relay, store.id, "len", encode(()), 0)), 1);
}

#[test]
fn each_kind_of_reject_reaches_the_caller_with_its_code() {
    let replica = Replica::new();
    let [relay, callee] = ["relay"; 2].map(|name| Canister::named(&replica, name));
    let ask = |id, method| forwarded_reject(&forward(relay, id, method, encode(("oops",)), 0));

    assert_eq!(ask(Principal::from_slice(&[9]), "noop").code, 3);
    assert_eq!(ask(callee.id, "missing").code, 5);
    assert_mentions(ask(callee.id, "panic_with").message, "oops");
    assert_mentions(ask(callee.id, "total_len").message, "can only be called as a query");
    replica.stop(callee.id).unwrap();
    assert_mentions(ask(callee.id, "noop").message, "is stopped");
}

#[test]
fn cycles_that_are_not_accepted_come_back() {
    let replica = Replica::new();
    let [sender, receiver] =
        [1_000, 0].map(|cycles| Canister::new(&replica, &install("relay").cycles(cycles)));
    let balances = || (sender.balance(), receiver.balance());

    assert_eq!(
        forwarded::<u128>(&forward(sender, receiver.id, "accept", encode((30_u128,)), 100)),
        30
    );
    assert_eq!(balances(), (970, 30));
    for (callee, method) in [(receiver.id, "panic_with"), (receiver.id, "missing"), (ALICE, "noop")]
    {
        forward(sender, callee, method, encode(("oops",)), 100);
        assert_eq!(balances(), (970, 30));
    }
    forwarded_reject(&forward(sender, receiver.id, "accept", encode((30_u128,)), 971));
    assert_eq!(balances(), (970, 30));
}

#[test]
fn a_trap_in_a_callback_runs_the_cleanup() {
    let replica = Replica::new();
    let relay = Canister::named(&replica, "relay");

    assert_mentions(reject(&relay.update("trap_after_call", ())), "trapped after the call");

    assert!(!relay.get::<bool>("is_locked"));
}

#[test]
fn inspect_message_guards_the_embedders_updates_but_not_calls() {
    let replica = Replica::new();
    let relay = Canister::named(&replica, "relay");

    assert_eq!(reject(&relay.update("forbidden", ())).code(), RejectCode::CanisterReject);
    forwarded::<()>(&forward(relay, relay.id, "forbidden", encode(()), 0));
}

/// `spin` counts, and calls itself again once that is answered. `wait` calls `spin` with a timeout,
/// and keeps the code of the reject.
fn spinner() -> host_runtime::Install {
    let imports =
        format!(r#"{CALL_IMPORTS} (import "ic0" "msg_reject_code" (func $code (result i32)))"#);
    let body = format!(
        r#"(table funcref (elem $again $rejected)) (data (i32.const 200) "noop")
        (global $turns (mut i64) (i64.const 0)) (global $rejected (mut i32) (i32.const 0))
        (func $again (param i32)
            (global.set $turns (i64.add (global.get $turns) (i64.const 1)))
            (drop {call}))
        (func $rejected (param i32) (global.set $rejected (call $code)))
        (func (export "canister_update noop") (call $reply))
        (func (export "canister_update spin") (call $again (i32.const 0)))
        (func (export "canister_query turns") (call $answer (global.get $turns)))
        (func (export "canister_query rejected") (call $answer (i64.extend_i32_u (global.get $rejected))))"#,
        call = call_self(4, "(call $bounded (i32.const 10))"),
    );
    wat(&imports, &body)
}

#[test]
fn endless_calls_fail_by_name_hold_nobody_up_and_end_when_their_wait_runs_out() {
    let replica = Replica::new();
    let (spinner, store) =
        (Canister::new(&replica, &spinner()), Canister::named(&replica, "store"));

    let error = replica.update(&spinner.call("spin", ())).unwrap_err();
    assert!(matches!(error, Error::Unsettled(_)));
    assert_mentions(error, "the update 'spin'");
    assert_eq!(number(&spinner.query("turns")), 50_000);

    store.put("a", "1");
    assert_eq!(number(&spinner.query("turns")), 50_000);
    replica.advance(SECOND).unwrap();
    assert_eq!(number(&spinner.query("turns")), 52_500);

    replica.advance(Duration::from_secs(11)).unwrap();
    assert_eq!(number(&spinner.query("rejected")), 6);
    assert_eq!(number(&spinner.query("turns")), 52_500);
    replica.stop(spinner.id).unwrap();
}

#[test]
fn a_bounded_wait_that_is_answered_in_time_is_an_ordinary_call() {
    let replica = Replica::new();
    let [relay, store] = ["relay", "store"].map(|name| Canister::named(&replica, name));

    assert_eq!(
        forwarded::<u64>(&relay.update("forward_bounded", (store.id, "len", encode(()), 5_u32))),
        0
    );
}

#[test]
fn a_canister_may_wait_for_five_hundred_calls() {
    let body = format!(
        r#"(table funcref (elem $ignore $ignore)) (func $ignore (param i32))
        (func (export "canister_update flood") (export "canister_composite_query flood_query") (local $sent i64)
            (loop (if (i32.eqz {call}) (then (local.set $sent (i64.add (local.get $sent) (i64.const 1))) (br 1))))
            (call $answer (local.get $sent)))"#,
        call = call_self(0, ""),
    );
    let replica = Replica::new();
    let canister = Canister::new(&replica, &wat(CALL_IMPORTS, &body));

    for _ in 0..10 {
        assert_eq!(number(&canister.update("flood", ())), 500);
    }
    assert_eq!(number(&canister.query("flood_query")), 500);
}

#[test]
fn a_callback_that_is_not_in_the_table_traps() {
    let body = format!(r#"(func (export "canister_update call") (drop {}))"#, call_self(0, ""));
    let replica = Replica::new();

    let response = Canister::new(&replica, &wat(CALL_IMPORTS, &body)).update("call", ());

    assert_mentions(reject(&response), "table entry 1 is not a callback");
}

#[test]
fn canisters_that_hold_every_shared_slot_leave_the_others_their_reserve() {
    let hog = format!(
        r#"(table funcref (elem $flood $flood)) (func $flood (param i32) (loop (br_if 0 (i32.eqz {}))))
        (func (export "canister_heartbeat") (call $flood (i32.const 0)))"#,
        call_self(0, ""),
    );
    let replica = Replica::new();
    for _ in 0..9 {
        replica.install(&wat(CALL_IMPORTS, &hog)).unwrap();
    }
    let relay = Canister::named(&replica, "relay");
    replica.advance(SECOND).unwrap();

    forwarded::<()>(&forward(relay, relay.id, "noop", encode(()), 0));
}

#[test]
fn arguments_that_wait_count_against_the_memory_limit() {
    let imports =
        format!(r#"{CALL_IMPORTS} (import "ic0" "call_data_append" (func $data (param i32 i32)))"#);
    let body = format!(
        r#"(func (export "canister_update flood") (loop (br_if 0 (i32.eqz {}))))"#,
        call_self(0, "(call $data (i32.const 0) (i32.const 65536))"),
    );
    let replica = Replica::builder().memory_limit(8 << 20).build();

    let response = Canister::new(&replica, &wat(&imports, &body)).update("flood", ());

    assert_mentions(reject(&response), "out of memory");
}
