//! Canisters and calls that misbehave get a clear reject, and the replica works on.

use std::time::Duration;

use host_runtime::{
    Call, Error, Install, Module, Outcome, Principal, RejectCode, Replica, Tracking,
};

use crate::fixture::*;
use crate::ic_modules::old_canister;

const LIMIT: u64 = 200_000_000;

/// Runs `code` as a query and as an update, after it has changed a counter.
#[track_caller]
fn assert_traps(imports: &str, definitions: &str, code: &str, cause: &str) {
    let replica = Replica::builder().instruction_limit(LIMIT).memory_limit(32 << 20).build();
    let body = format!(
        r#"{definitions}
        (func $count (result i64)
            (i64.store (i32.const 64) (i64.add (i64.load (i32.const 64)) (i64.const 1)))
            (i64.load (i32.const 64)))
        (func (export "canister_update count") (call $answer (call $count)))
        (func (export "canister_query query") (export "canister_update update") (drop (call $count)) {code})"#
    );
    let canister = old_canister(&replica, &wat(imports, &body));
    assert_eq!(number(&canister.update("count", ())), 1);

    for response in [&*canister.query("query"), &canister.update("update", ())] {
        assert_eq!(reject(response).code(), RejectCode::CanisterError);
        assert_mentions(reject(response), cause);
    }
    assert_eq!(number(&canister.update("count", ())), 2);
}

#[test]
fn a_loop_without_end_reaches_the_instruction_limit() {
    let cause = "exceeded the limit of 200000000 instructions";
    assert_traps("", "", "(loop (br 0))", cause);
    assert_traps("", "(func $again (return_call $again))", "(call $again)", cause);
    assert_traps("", "", "(loop (drop (call $time)) (br 0))", cause);
    assert_traps(
        "",
        "",
        "(loop (memory.fill (i32.const 0) (i32.const 1) (i32.const 65536)) (br 0))",
        cause,
    );
    let fill = "(loop (table.fill (i32.const 0) (ref.null func) (i32.const 100000)) (br 0))";
    assert_traps("", "(table 100000 funcref)", fill, cause);
}

#[test]
fn a_query_has_the_ics_limit_by_default_and_its_trap_is_cached() {
    let replica = Replica::new();
    let fill = "(loop (memory.fill (i32.const 0) (i32.const 1) (i32.const 16000)) (br 0))";
    let canister = Canister::new(
        &replica,
        &wat("", &format!(r#"(func (export "canister_query spin") {fill})"#)),
    );

    assert_mentions(reject(&canister.query("spin")), "5000000000 instructions");
    assert_eq!(canister.outcome("spin"), Outcome::Hit);
}

#[test]
fn endless_recursion_overflows_the_counted_stack_even_on_a_small_thread() {
    let recurse = || {
        assert_traps("", "(func $down (call $down))", "(call $down)", "stack overflow");
        let indirect = "(table funcref (elem $down)) (func $down (call_indirect (i32.const 0)))";
        assert_traps("", indirect, "(call $down)", "stack overflow");
        let (load, keep) = ("(v128.load (i32.const 0)) (call $touch)", "(i64x2.add)");
        let wide = format!(
            "(func $touch) (func $down (result v128) {} (call $down) {})",
            load.repeat(200),
            keep.repeat(200)
        );
        assert_traps("", &wide, "(drop (call $down))", "stack overflow");
    };
    std::thread::Builder::new().stack_size(1 << 20).spawn(recurse).unwrap().join().unwrap();
}

#[test]
fn memory_stops_growing_at_its_limit() {
    let replica = Replica::new();
    let body = r#"(func (export "canister_update grow")
        (loop (br_if 0 (i32.ne (memory.grow (i32.const 4369)) (i32.const -1))))
        (i32.store (i32.const -4) (i32.const 1))
        (call $answer (i64.extend_i32_u (memory.size))))"#;

    assert_eq!(
        number(&Canister::new(&replica, &wat("", body).wasm_memory_limit(0)).update("grow", ())),
        65_536
    );
}

#[test]
fn a_64_bit_memory_and_a_table_stop_growing_at_their_limits() {
    let module = Module::new(
        r#"(module (import "ic0" "msg_reply" (func $reply)) (memory i64 0) (table 0 funcref)
        (func $gives (param i64 i64) (if (i64.ne (local.get 0) (local.get 1)) (then unreachable)))
        (func $grow_table (param i32) (result i64)
            (i64.extend_i32_s (table.grow (ref.null func) (local.get 0))))
        (func (export "canister_query grow")
            (call $gives (memory.grow (i64.const 98304)) (i64.const 0))
            (call $gives (memory.grow (i64.const 1)) (i64.const -1))
            (call $gives (call $grow_table (i32.const 1000000)) (i64.const 0))
            (call $gives (call $grow_table (i32.const 1)) (i64.const -1))
            (call $reply)))"#,
    );
    let replica = Replica::new();

    let answer = old_canister(&replica, &Install::new(&module.unwrap())).query("grow");

    assert_eq!(answer.reply(), Ok(&[][..]));
}

#[test]
fn each_kind_of_execution_has_its_limit_on_writes_to_stable_memory() {
    let imports = r#"
        (import "ic0" "stable64_grow" (func $grow (param i64) (result i64)))
        (import "ic0" "stable64_write" (func $write (param i64 i64 i64)))"#;
    let writing = |exports: &str| {
        let code = "(drop (call $grow (i64.const 200000)))
            (call $write (i64.const 0) (i64.const 0) (call $arg))";
        wat(imports, &format!("(func {exports} {code})"))
    };
    let replica = Replica::new();
    let methods = writing(r#"(export "canister_query q") (export "canister_update u")"#);
    let canister = Canister::new(&replica, &methods);
    let init = writing(r#"(export "canister_init")"#).arg(((6_u64 << 30) + 1).to_le_bytes());

    assert_mentions(reject(&canister.query_number("q", (1 << 30) + 1)), "at most 1073741824 bytes");
    assert_mentions(
        reject(&canister.update_number("u", (2 << 30) + 1)),
        "at most 2147483648 bytes",
    );
    assert_mentions(replica.install(&init).unwrap_err(), "at most 6442450944 bytes");

    let bomb = "(drop (call $grow (i64.const 200000)))
        (loop (call $write (i64.shl (i64.load (i32.const 64)) (i64.const 12)) (i64.const 64) (i64.const 8))
            (drop (call $count)) (br 0))";
    assert_traps(imports, "", bomb, "at most 33554432 bytes of stable memory");
}

#[test]
fn an_endless_inspection_reaches_its_own_limit() {
    let body = r#"(func (export "canister_inspect_message") (loop (br 0)))
        (func (export "canister_update a") (call $reply))"#;
    let replica = Replica::new();

    let response = Canister::new(&replica, &wat("", body)).update("a", ());

    assert_mentions(reject(&response), "limit of 200000000 instructions");
}

#[test]
fn an_update_that_fills_more_memory_than_the_replica_allows_is_undone() {
    let replica = Replica::builder().memory_limit(32 << 20).build();
    let store = Canister::named(&replica, "store");
    store.put("kept", "yes");
    let fill = |store: Canister<'_>, mebibytes: u32| store.update("fill", (mebibytes, 1_u32 << 20));
    fill(Canister::named(&replica, "store"), 10).reply().unwrap();

    assert_mentions(reject(&fill(store, 20)), "out of memory");
    // This heap cannot even grow that far, so the canister's allocator gives up.
    assert_mentions(reject(&fill(store, 2_000)), "trapped");

    assert_eq!(store.get::<u64>("len"), 1);
    fill(store, 2).reply().unwrap();
}

#[test]
fn stable_memory_is_sparse_and_stops_at_its_limit() {
    let imports = r#"
        (import "ic0" "stable64_grow" (func $grow (param i64) (result i64)))
        (import "ic0" "stable64_write" (func $write (param i64 i64 i64)))"#;
    let body = r#"
        (func (export "canister_update grow") (call $answer (call $grow (call $arg))))
        (func (export "canister_update write") (call $write (call $arg) (i64.const 0) (i64.const 8)) (call $reply))"#;
    let replica = Replica::builder().memory_limit(1 << 20).build();
    let canister = Canister::new(&replica, &wat(imports, body));
    let end = 500 << 30;

    assert_eq!(number(&canister.update_number("grow", end >> 16)), 0);
    assert_eq!(number(&canister.update_number("grow", 1)), u64::MAX);
    assert_eq!(number(&canister.update_number("grow", u64::MAX)), u64::MAX);
    assert!(canister.update_number("write", end - 8).reply().is_ok());
    for offset in [end - 7, u64::MAX] {
        assert_mentions(
            reject(&canister.update_number("write", offset)),
            "outside the stable memory",
        );
    }
}

#[test]
fn a_pointer_out_of_range_names_the_function() {
    let append = "(call $append (i32.const 65530) (i32.const 7))";
    assert_traps(
        "",
        "",
        append,
        "ic0.msg_reply_data_append: 7 bytes at 65530 are outside the memory",
    );
    assert_traps(
        "",
        "",
        "(call $arg_copy (i32.const -1) (i32.const 0) (i32.const 2))",
        "outside the memory",
    );
    assert_traps(
        "",
        "",
        "(call $arg_copy (i32.const 0) (i32.const -1) (i32.const 2))",
        "outside the 6 there are",
    );
    assert_traps(
        "",
        "",
        "(call $trap (i32.const -1) (i32.const -1))",
        "the message is outside the memory",
    );
    assert_traps("", "", "(i64.store (i32.const 65530) (i64.const -1))", "out of bounds");
}

#[test]
fn an_oversized_reply_traps() {
    let flood = "(loop (call $append (i32.const 0) (i32.const 65536)) (br 0))";
    assert_traps("", "", flood, "the reply has");
}

#[test]
fn what_a_canister_hands_over_holds_at_its_limit_and_traps_past_it() {
    let imports = r#"(import "ic0" "certified_data_set" (func $certify (param i32 i32)))"#;
    let body = r#"
        (func $size (result i32) (drop (memory.grow (i32.const 64))) (i32.wrap_i64 (call $arg)))
        (func (export "canister_query reply") (call $append (i32.const 0) (call $size)) (call $reply))
        (func (export "canister_update certify") (call $certify (i32.const 0) (call $size)) (call $reply))"#;
    let replica = Replica::new();
    let canister = Canister::new(&replica, &wat(imports, body));

    for (method, limit) in [("reply", 2 << 20), ("certify", 32)] {
        canister.update_number(method, limit).reply().unwrap();
        let past = canister.update_number(method, limit + 1);
        assert_mentions(reject(&past), &format!("the limit is {limit}"));
    }
    canister.query_number("reply", 3 << 20).reply().unwrap();
    assert_mentions(reject(&canister.query_number("reply", (3 << 20) + 1)), "the limit is 3145728");
}

#[test]
fn a_long_trap_message_is_cut_off() {
    let body = r#"(func (export "canister_query trap")
        (memory.fill (i32.const 8) (i32.const 35) (i32.const 60000))
        (call $trap (i32.const 8) (i32.const 60000)))"#;
    let replica = Replica::new();

    let answer = Canister::new(&replica, &wat("", body)).query("trap");

    assert_eq!(reject(&answer).message().matches('#').count(), 16 << 10);
}

#[test]
fn a_canister_has_at_most_twenty_environment_variables() {
    let with = |count| (0..count).fold(wat("", ""), |install, n| install.env(format!("{n}"), ""));
    let replica = Replica::new();

    replica.install(&with(20)).unwrap();
    assert_mentions(replica.install(&with(21)).unwrap_err(), "21 environment variables");
}

#[test]
fn answering_twice_or_never_is_a_reject() {
    assert_traps("", "", "(call $reply) (call $reply)", "has been answered");
    let replica = Replica::new();
    let canister = Canister::new(&replica, &wat("", r#"(func (export "canister_query mute"))"#));

    assert_mentions(reject(&canister.query("mute")), "did not reply");
    assert_mentions(reject(&canister.update("mute", ())), "did not reply");
}

#[test]
fn an_oversized_argument_is_rejected_and_not_stored() {
    let replica = Replica::new();
    let install = wat("", r#"(func (export "canister_query a") (call $reply))"#);
    let canister = Canister::new(&replica, &install);
    let of_size = |bytes| Call::new(canister.id, "a").arg(vec![0; bytes]);

    assert_mentions(
        reject(&replica.query(&of_size((2 << 20) + 1)).unwrap()),
        "the limit is 2097152",
    );
    assert_mentions(
        reject(&replica.update(&of_size((2 << 20) + 1)).unwrap()),
        "the limit is 2097152",
    );
    assert_mentions(
        replica.install(&install.arg(vec![0; 3 << 20])).unwrap_err(),
        "the limit is 2097152",
    );
    assert_eq!(replica.stats().entries, 0);
    assert!(replica.query(&of_size(2 << 20)).unwrap().reply().is_ok());
}

#[test]
fn a_missing_method_or_canister_is_named() {
    let replica = Replica::new();
    let event = Canister::named(&replica, "event");
    let nobody = Canister { id: Principal::from_slice(&[9]), ..event };

    assert_mentions(reject(&event.query("titel")), "no query method 'titel'");
    assert_mentions(reject(&event.query("register")), "no query method 'register'");
    assert!(reject(&event.query(&"x".repeat(1 << 20))).message().len() < 300);
    assert_eq!(reject(&nobody.query("title")).code(), RejectCode::DestinationInvalid);
    assert_eq!(reject(&nobody.update("title", ())).code(), RejectCode::DestinationInvalid);
    assert_eq!(replica.delete(nobody.id), Err(Error::NoSuchCanister(nobody.id)));
}

#[test]
fn a_time_or_balance_out_of_range_changes_nothing() {
    let replica = Replica::new();
    let canister = Canister::new(&replica, &wat("", "").cycles(5));

    assert!(matches!(replica.advance(Duration::MAX), Err(Error::OutOfRange(_))));
    assert_mentions(replica.add_cycles(canister.id, -6).unwrap_err(), "a balance of 5");
    assert_eq!((replica.time().0, canister.balance()), (START, 5));
}

#[test]
fn a_flood_of_log_lines_is_cut_off() {
    let (replica, log) = with_log(Replica::builder().instruction_limit(20_000_000));
    let imports = r#"(import "ic0" "debug_print" (func $print (param i32 i32)))"#;
    let body = r#"(func (export "canister_query flood")
        (call $print (i32.const -1) (i32.const 1))
        (loop (call $print (i32.const 0) (i32.const 0)) (br 0)))"#;

    Canister::new(&replica, &wat(imports, body)).query("flood");

    let log = log.lock().unwrap();
    assert!(log.len() < 10_000);
    assert_mentions(&log[0].text, "outside the memory");
    assert_mentions(&log[log.len() - 2].text, "the rest is dropped");
}

#[test]
fn the_hosts_work_on_pages_and_instances_is_charged() {
    let body = r#"(data $segment "")
        (func $touch (local $pages i64) (local.set $pages (call $arg))
            (drop (memory.grow (i32.const 400)))
            (loop (i32.store8 (i32.wrap_i64 (i64.shl (local.get $pages) (i64.const 12))) (i32.const 1))
                (br_if 0 (i64.ne (local.tee $pages (i64.sub (local.get $pages) (i64.const 1))) (i64.const 0)))))
        (func (export "canister_query touch") (export "canister_update keep") (call $touch) (call $reply))
        (func (export "canister_query last") (call $answer (i64.load (i32.const 20480000))))
        (func (export "canister_query spoil") (data.drop $segment) (call $reply))"#;
    let replica = at(Tracking::Off);
    let canister = Canister::new(&replica, &wat("", body));
    canister.update_number("keep", 1).reply().unwrap();

    assert!(canister.query_number("touch", 5_000).cost().work > 5_000 * 2_000);
    assert_eq!(number(&canister.query("last")), 0);
    let before = canister.query("spoil").cost().work;
    canister.update_number("keep", 5_000).reply().unwrap();
    assert_eq!(canister.query("spoil").cost().work - before, 4_999 * 2_000);
    assert_eq!(number(&canister.query("last")), 1);
}
