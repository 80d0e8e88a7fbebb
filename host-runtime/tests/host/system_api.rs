//! Single System API functions that the compiled canisters do not reach.

use host_runtime::{Cause, Outcome, Replica, Tracking};

use crate::fixture::*;

#[test]
fn a_function_traps_where_the_specification_does_not_allow_it() {
    let replica = Replica::new();
    for (name, params, args, context) in [
        ("certified_data_set", "i32 i32", "(i32.const 0) (i32.const 0)", "a query"),
        ("cycles_burn128", "i64 i64 i32", "(i64.const 0) (i64.const 0) (i32.const 0)", "a query"),
        ("call_on_cleanup", "i32 i32", "(i32.const 0) (i32.const 0)", "a query"),
        ("accept_message", "", "", "a query"),
    ] {
        let import = format!(r#"(import "ic0" "{name}" (func $f (param {params})))"#);
        let body = format!(r#"(func (export "canister_query q") (call $f {args}) (call $reply))"#);
        let answer = Canister::new(&replica, &wat(&import, &body)).query("q");
        assert_mentions(
            reject(&answer),
            &format!("ic0.{name}: it cannot be called from {context}"),
        );
    }
    let start = wat("", "(func $start (drop (call $time))) (start $start)");
    assert_mentions(
        replica.install(&start).unwrap_err(),
        "ic0.time: it cannot be called from the start function",
    );
    let init = wat("", r#"(func (export "canister_init") (call $reply))"#);
    assert_mentions(
        replica.install(&init).unwrap_err(),
        "ic0.msg_reply: it cannot be called from init",
    );
}

/// A canister whose query `get` answers with an expression over the import `$f`.
fn expression<'a>(replica: &'a Replica, name: &str, ty: &str, code: &str) -> Canister<'a> {
    let import = format!(r#"(import "ic0" "{name}" (func $f {ty}))"#);
    let body = format!(
        r#"(func (export "canister_query get") (export "canister_update set") (call $answer {code}))"#
    );
    Canister::new(replica, &wat(&import, &body).env("A", "1").env("BB", "22"))
}

#[test]
fn small_functions_give_what_the_specification_says() {
    let replica = Replica::new();
    let widened = "(i64.extend_i32_u (call $f))";
    for (name, in_query, in_update) in [
        ("in_replicated_execution", 0, 1),
        ("data_certificate_present", 1, 0),
        ("canister_status", 1, 1),
        ("canister_self_size", 10, 10),
        ("subnet_self_size", 29, 29),
        ("subnet_self_node_count", 1, 1),
        ("env_var_count", 2, 2),
        ("msg_caller_info_data_size", 0, 0),
        ("stable_size", 0, 0),
    ] {
        let canister = expression(&replica, name, "(result i32)", widened);
        let seen = (number(&canister.query("get")), number(&canister.update("set", ())));
        assert_eq!(seen, (in_query, in_update), "{name}");
    }
    let key_size = expression(&replica, "root_key_size", "(result i32)", widened).update("set", ());
    assert_eq!(number(&key_size), replica.root_key().len() as u64);
    let name_size = "(i64.extend_i32_u (call $f (i32.wrap_i64 (call $arg))))";
    let names = expression(&replica, "env_var_name_size", "(param i32) (result i32)", name_size);
    assert_eq!(number(&names.query_number("get", 1)), 2);
    assert_mentions(reject(&names.query_number("get", 2)), "no variable at index 2");
}

#[test]
fn the_canister_version_moves_with_updates_and_not_with_cycles() {
    let replica = Replica::new();
    let canister = expression(&replica, "canister_version", "(result i64)", "(call $f)");
    assert_eq!(number(&canister.query("get")), 1);

    replica.add_cycles(canister.id, 1).unwrap();
    assert_eq!(number(&canister.update("set", ())), 1);

    let answer = canister.query("get");
    assert_eq!((number(&answer), answer.outcome()), (2, Outcome::Miss(Cause::State)));
}

#[test]
fn every_way_to_the_balance_is_recorded() {
    let through_memory = "(block (result i64) (call $f (i32.const 16)) (i64.load (i32.const 16)))";
    for level in [Tracking::Environment, Tracking::Full] {
        for (name, ty, code) in [
            ("canister_cycle_balance", "(result i64)", "(call $f)"),
            ("canister_cycle_balance128", "(param i32)", through_memory),
            ("canister_liquid_cycle_balance128", "(param i32)", through_memory),
        ] {
            let replica = at(level);
            let canister = expression(&replica, name, ty, code);
            canister.warm(["get"]);
            replica.add_cycles(canister.id, 1).unwrap();
            assert_eq!(number(&canister.query("get")), 1_000_000_000_000_001, "{name}");
        }
    }
}

#[test]
fn burning_takes_at_most_the_balance() {
    let replica = Replica::new();
    let burn = "(block (result i64) (call $f (i64.const 0) (call $arg) (i32.const 16)) (i64.load (i32.const 16)))";
    let canister = expression(&replica, "cycles_burn128", "(param i64 i64 i32)", burn);

    assert_eq!(number(&canister.update_number("set", 7)), 7);
    assert_eq!(number(&canister.update_number("set", u64::MAX)), 1_000_000_000_000_000 - 7);
    assert_eq!(canister.balance(), 0);
}

#[test]
fn the_performance_counter_counts_the_canisters_own_instructions() {
    let code = "(block (result i64)
        (i64.store (i32.const 16) (call $arg))
        (loop
            (i64.store (i32.const 16) (i64.sub (i64.load (i32.const 16)) (i64.const 1)))
            (br_if 0 (i64.lt_u (i64.sub (i64.load (i32.const 16)) (i64.const 1)) (call $time))))
        (call $f (i32.const 0)))";
    for level in Tracking::LEVELS {
        let replica = at(*level);
        let canister =
            expression(&replica, "performance_counter", "(param i32) (result i64)", code);
        let after = |turns| number(&canister.query_number("get", turns));

        // Twelve plain instructions, a call, and the System API's price.
        assert_eq!(after(1_001) - after(1), 1_000 * (12 + 5 + 100));
    }
}

#[test]
fn not_a_number_has_one_bit_pattern() {
    let replica = Replica::new();
    let code = "(i64.reinterpret_f64 (f64.add (f64.reinterpret_i64 (call $arg)) (f64.const 1)))";
    let canister = expression(&replica, "accept_message", "", code);

    assert_eq!(number(&canister.query_number("get", 0xfff8_0000_0000_0123)), 0x7ff8_0000_0000_0000);
}

#[test]
fn instructions_count_however_their_function_ends() {
    const STEP: &str = "(drop (i32.const 0))";
    let endings = [
        "",
        "return",
        "(br 0)",
        "(block (br_if 1 (i32.const 1)) (loop (br 0)))",
        "(block (br_table 1 0 (i32.const 0)))",
        "(block (br_table 0 1 (i32.const 1)))",
        "(return_call $reply)",
        "(memory.fill (i32.const 0) (i32.const 0) (i32.const 9))",
        "unreachable",
    ];
    let replica = at(Tracking::Off);
    for ending in endings {
        let [idle, busy] = [0, 100].map(|steps| {
            let body = format!(
                r#"(func $work (block {} (br_if 0 (i32.const 1))) {ending})
                   (func (export "canister_query run") (call $work))"#,
                STEP.repeat(steps)
            );
            Canister::new(&replica, &wat("", &body)).query("run").cost().work
        });
        assert_eq!(busy - idle, 100, "ending in {ending}");
    }
}

#[test]
fn a_call_reaches_memory_that_grew_after_an_earlier_call() {
    let body = r#"(func (export "canister_query run")
        (drop (call $arg))
        (drop (memory.grow (i32.const 1)))
        (call $arg_copy (i32.const 70000) (i32.const 0) (i32.const 8))
        (call $answer (i64.load (i32.const 70000))))"#;
    let replica = at(Tracking::Off);

    assert_eq!(number(&Canister::new(&replica, &wat("", body)).query_number("run", 7)), 7);
}
