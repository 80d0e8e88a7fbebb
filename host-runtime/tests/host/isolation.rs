//! A query and a trapped update leave nothing behind, and an update leaves all that it wrote.

use std::fmt::Write;

use host_runtime::{Install, Module, Replica, Tracking};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::fixture::*;
use crate::ic_modules::old_canister;

/// `$change` touches one kind of state, and `$observe` shows it.
fn check_vanishes(definitions: &str, change: &str, observe: &str, survives_update: bool) {
    let imports = r#"
        (import "ic0" "stable64_size" (func $stable_size (result i64)))
        (import "ic0" "stable64_grow" (func $stable_grow (param i64) (result i64)))
        (import "ic0" "stable64_read" (func $stable_read (param i64 i64 i64)))
        (import "ic0" "stable64_write" (func $stable_write (param i64 i64 i64)))"#;
    let body = format!(
        r#"{definitions}
        (func (export "canister_init") (drop (call $stable_grow (i64.const 1))))
        (func (export "canister_query observe") (call $answer {observe}))
        (func (export "canister_query change") {change} (call $answer {observe}))
        (func (export "canister_update change_and_trap") {change} unreachable)
        (func (export "canister_update keep") {change} (call $answer {observe}))"#
    );
    let replica = at(Tracking::Off);
    let canister = old_canister(&replica, &wat(imports, &body));
    let before = canister.query("observe");

    let changed = canister.query("change");
    assert_ne!(*changed, *before, "{change} changes nothing");
    assert_eq!(*canister.query("observe"), *before, "after a query");
    canister.update("change", ());
    assert_eq!(*canister.query("observe"), *before, "after a replicated query");
    assert_mentions(reject(&canister.update("change_and_trap", ())), "unreachable");
    assert_eq!(*canister.query("observe"), *before, "after a trap");

    assert_eq!(canister.update("keep", ()), *changed);
    let expected = if survives_update { changed } else { before };
    assert_eq!(*canister.query("observe"), *expected, "after an update");
}

#[test]
fn heap_writes_vanish() {
    let observe = "(i64.load (i32.const 8190))";
    check_vanishes("", "(i64.store (i32.const 8190) (i64.const -1))", observe, true);
    check_vanishes(
        "",
        "(memory.fill (i32.const 10) (i32.const 7) (i32.const 9000))",
        observe,
        true,
    );
    let data = r#"(data (i32.const 500) "12345678") (data $passive "abcdefgh")"#;
    check_vanishes(
        data,
        "(memory.copy (i32.const 8190) (i32.const 500) (i32.const 8))",
        observe,
        true,
    );
    check_vanishes(
        data,
        "(memory.init $passive (i32.const 8190) (i32.const 0) (i32.const 8))",
        observe,
        true,
    );
    check_vanishes(
        "",
        "(call $arg_copy (i32.const 8190) (i32.const 0) (i32.const 4))",
        observe,
        true,
    );
}

#[test]
fn a_system_call_that_writes_on_from_a_written_page_leaves_nothing() {
    let change = "(call $arg_copy (i32.const 4096) (i32.const 0) (i32.const 4))
        (call $stable_read (i64.const 4100) (i64.const 0) (i64.const 9000))";
    let data = r#"(data (i32.const 13000) "12345678")"#;
    check_vanishes(data, change, "(i64.load (i32.const 13000))", true);
}

#[test]
fn unexported_globals_of_every_type_vanish() {
    for (ty, zero, one, widen) in [
        ("i32", "i32.const 0", "i32.const -1", "i64.extend_i32_u"),
        ("i64", "i64.const 0", "i64.const -1", "i64.popcnt"),
        ("f32", "f32.const 0", "f32.const 2", "i64.trunc_f32_s"),
        ("f64", "f64.const 0", "f64.const 2", "i64.trunc_f64_s"),
        ("v128", "v128.const i64x2 0 0", "v128.const i64x2 0 5", "i64x2.extract_lane 1"),
    ] {
        let global = format!("(global $g (mut {ty}) ({zero}))");
        check_vanishes(
            &global,
            &format!("(global.set $g ({one}))"),
            &format!("({widen} (global.get $g))"),
            true,
        );
    }
}

#[test]
fn growth_vanishes_and_comes_back_as_zeros() {
    let grow = "(drop (memory.grow (i32.const 1)))";
    check_vanishes("", grow, "(i64.extend_i32_u (memory.size))", true);
    for pages in [1, 100] {
        let count = format!(
            "(drop (memory.grow (i32.const {pages})))
             (i64.store (i32.const 70000) (i64.add (i64.load (i32.const 70000)) (i64.const 1)))"
        );
        check_vanishes("", &count, "(i64.load (i32.const 70000))", true);
    }
}

#[test]
fn stable_memory_vanishes() {
    check_vanishes("", "(drop (call $stable_grow (i64.const 1)))", "(call $stable_size)", true);
    check_vanishes(
        r#"(data (i32.const 500) "12345678")
           (func $read (result i64)
               (call $stable_read (i64.const 8) (i64.const 4092) (i64.const 8))
               (i64.load (i32.const 8)))"#,
        "(call $stable_write (i64.const 4092) (i64.const 500) (i64.const 8))",
        "(call $read)",
        true,
    );
}

#[test]
fn no_message_keeps_a_change_to_a_table_or_a_segment() {
    let table = "(table 1 funcref) (elem $functions func $reply)";
    let is_null = "(i64.extend_i32_u (ref.is_null (table.get (i32.const 0))))";
    check_vanishes(table, "(table.set (i32.const 0) (ref.func $reply))", is_null, false);
    let init = "(table.init $functions (i32.const 0) (i32.const 0) (i32.const 1))";
    check_vanishes(table, init, is_null, false);
    let grow = "(drop (table.grow (ref.null func) (i32.const 1)))";
    check_vanishes(table, grow, "(i64.extend_i32_u (table.size))", false);
    check_vanishes(
        r#"(data $bytes "a") (func $use (result i64)
            (memory.init $bytes (i32.const 9) (i32.const 0) (i32.const 1)) (i64.const 1))"#,
        "(data.drop $bytes)",
        "(call $use)",
        false,
    );
}

const HEAP: usize = 1 << 16;

/// Stores near page boundaries, from locals that change between them, on paths that may be skipped.
/// Returns the code, and applies it to `model`.
fn random_stores(rng: &mut ChaCha8Rng, pointer: &str, model: &mut [u8]) -> String {
    let (mut code, mut locals) = (String::new(), [0; 2]);
    for _ in 0..rng.random_range(1..12) {
        let local = rng.random_range(0..locals.len());
        let near_boundary = rng.random_range(1..12) * 4096 - rng.random_range(0..300);
        let reassign = format!("(local.set {local} ({pointer}.const {near_boundary}))");
        let offset = [0, 8, 248, 255, 256, 500, 4090, 9000][rng.random_range(0..8)];
        let byte = rng.random_range(1..=255_u8);
        let (width, store, value) = match rng.random_range(0..3) {
            0 => (1, "i32.store8", format!("(i32.const {byte})")),
            1 => (8, "i64.store", format!("(i64.const {})", u64::from_le_bytes([byte; 8]))),
            _ => (16, "v128.store", format!("(i8x16.splat (i32.const {byte}))")),
        };
        let (plain, address) =
            (format!("({store} offset={offset} (local.get {local}) {value})"), locals[local]);
        let (text, written_at) = match rng.random_range(0..7) {
            0 => (format!("(if (i32.const 0) (then {plain}))"), None),
            1 => (format!("(block (br_if 0 (i32.const 1)) {plain})"), None),
            2 => (format!("(if (i32.const 0) (then {plain}) (else {plain}))"), Some(address)),
            3 => (
                format!("({store} offset={offset} ({pointer}.const {near_boundary}) {value})"),
                Some(near_boundary),
            ),
            4 => {
                locals[local] = near_boundary;
                (
                    format!("(local.get {local}) {reassign} {value} ({store} offset={offset})"),
                    Some(address),
                )
            }
            5 => {
                locals[local] = near_boundary;
                (format!("{reassign} {plain}"), Some(near_boundary))
            }
            _ => (plain, Some(address)),
        };
        code += &text;
        if let Some(address) = written_at {
            model[address + offset..][..width].fill(byte);
        }
    }
    code
}

#[test]
fn the_write_barrier_misses_no_store() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for pointer in ["i32", "i64"] {
        let (mut functions, mut models) = (String::new(), vec![vec![0; HEAP]]);
        for index in 0..150 {
            let mut model = models[index].clone();
            let code = random_stores(&mut rng, pointer, &mut model);
            models.push(model);
            let exports = format!(
                r#"(export "canister_query try {index}") (export "canister_update do {index}")"#
            );
            write!(functions, "(func {exports} (local {pointer} {pointer}) {code} (call $reply))")
                .unwrap();
        }
        // Dropping a segment retires the instance, so the next one has only the snapshot to go by.
        let text = format!(
            r#"(module
                (import "ic0" "msg_reply_data_append" (func $append (param {pointer} {pointer})))
                (import "ic0" "msg_reply" (func $reply))
                (memory {pointer} 1) (data $retire "")
                (func (export "canister_query dump")
                    (data.drop $retire)
                    (call $append ({pointer}.const 0) ({pointer}.const {HEAP}))
                    (call $reply))
                {functions})"#
        );
        let replica = at(Tracking::Off);
        let canister = Canister::new(&replica, &Install::new(&Module::new(text).unwrap()));
        let holds = |model: &[u8]| canister.query("dump").reply() == Ok(model);

        for (index, pair) in models.windows(2).enumerate() {
            canister.query(&format!("try {index}")).reply().unwrap();
            assert!(holds(&pair[0]), "query {index} left something behind ({pointer})");
            canister.update(&format!("do {index}"), ()).reply().unwrap();
            assert!(
                holds(&pair[1]) && holds(&pair[1]),
                "update {index} lost something ({pointer})"
            );
        }
    }
}

#[test]
fn a_fork_and_its_origin_take_turns_on_warm_instances() {
    let replica = Replica::builder().tracking(Tracking::Off).build();
    let store = Canister::named(&replica, "store");
    let fork = replica.fork();
    let forked = Canister { replica: &fork, ..store };

    forked.update("fill", (2_000_u32, 1_000_u32)).reply().unwrap();
    store.put("only", "here");

    for _ in 0..2 {
        assert_eq!((store.get::<u64>("len"), forked.get::<u64>("len")), (1, 2_000));
    }
}
