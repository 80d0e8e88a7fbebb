//! A new module passes the IC's checks, and a step of an earlier protocol the checks of its time.

use host_runtime::{Error, Install, Module, Protocol, Replica};

use crate::fixture::*;

/// A canister from the time when the IC's checks were not made, so that it may change its tables.
pub fn old_canister<'a>(replica: &'a Replica, install: &Install) -> Canister<'a> {
    Canister { replica, id: under(Protocol::V2, replica, || replica.install(install)).unwrap() }
}

fn of_fields(fields: &str) -> Install {
    Install::new(&Module::new(format!("(module {fields})")).unwrap())
}

/// Valid modules that the IC refuses, each with what the refusal must say.
const REFUSED: [(&str, &str); 16] = [
    (
        "(table 1 funcref) (func (table.set (i32.const 0) (ref.null func)))",
        "function 0 changes a table with table.set",
    ),
    (
        "(table 1 funcref) (func) (func unreachable table.grow drop)",
        "function 1 changes a table with table.grow",
    ),
    ("(table 1 funcref) (func unreachable table.fill)", "table.fill"),
    ("(table 1 funcref) (func unreachable table.copy)", "table.copy"),
    ("(table 1 funcref) (elem func) (func unreachable table.init 0)", "table.init"),
    ("(global i32 (i32.add (i32.const 1) (i32.const 2)))", "computes a constant"),
    (
        r#"(memory i64 1) (data (offset (i64.mul (i64.const 1) (i64.const 2))) "a")"#,
        "computes a constant",
    ),
    (
        "(table 1 funcref) (elem (offset (i32.sub (i32.const 1) (i32.const 1))) func)",
        "computes a constant",
    ),
    ("(global funcref (ref.null func))", "a global holds a reference"),
    ("(global externref (ref.null extern))", "a global holds a reference"),
    ("(table 1 externref)", "a table holds externref"),
    ("(table 1 funcref) (table 1 funcref)", "2 tables, and the limit is 1"),
    (r#"(import "host" "memory" (memory 1))"#, "imports `memory` from 'host'"),
    (r#"(func (export "stable_memory"))"#, "reserved name 'stable_memory'"),
    (r#"(global (export "canister_start") i32 (i32.const 0))"#, "reserved name 'canister_start'"),
    (r#"(@custom "name" "\01\04\01\00\01\ff")"#, "the section 'name' is damaged"),
];

#[track_caller]
fn assert_refused(replica: &Replica, install: &Install, cause: &str) {
    let error = replica.install(install).unwrap_err();
    assert!(matches!(error, Error::InvalidModule(_)), "{error:?}");
    assert_mentions(error, cause);
}

#[test]
fn what_the_ic_refuses_is_refused_with_the_cause_and_still_replays() {
    let replica = Replica::new();
    for (fields, cause) in REFUSED {
        assert_refused(&replica, &of_fields(fields), cause);
        old_canister(&replica, &of_fields(fields));
    }
}

#[test]
fn the_names_of_the_ics_counters_and_memories_are_reserved() {
    for name in [
        "canister counter_instructions",
        "canister counter_dirty_pages",
        "canister counter_accessed_pages",
        "stable_bytemap_memory",
    ] {
        assert_refused(
            &Replica::new(),
            &of_fields(&format!(r#"(memory (export "{name}") 1)"#)),
            name,
        );
    }
}

#[test]
fn what_the_ic_allows_of_tables_and_references_installs() {
    let replica = Replica::new();
    for fields in [
        "(table i64 1 funcref) (memory i64 1)",
        "(table 1 funcref) (func (result funcref i32) (table.get (i32.const 0)) table.size)",
        r#"(memory 1) (elem func) (data "") (func (elem.drop 0) (data.drop 0))"#,
        "(func (param externref) (result i32) (ref.is_null (local.get 0)))",
        "(func $again (return_call $again))",
        r#"(import "env" "memory" (memory 1))"#,
        r#"(@custom "name" "\0c\01\ff")"#,
    ] {
        replica.install(&of_fields(fields)).unwrap();
    }
}

#[test]
fn a_function_may_have_a_complexity_of_a_million() {
    // Dead code counts too, and compiles quickly. `unreachable` and the last `end` count one each.
    let with = |code: &str, count: usize, nops: usize| {
        let (code, nops) = (code.repeat(count), "nop ".repeat(nops));
        of_fields(&format!("(memory 1) (func) (func unreachable {code} {nops})"))
    };
    let replica = Replica::new();

    replica.install(&with("call 0 ", 19_999, 48)).unwrap();
    assert_refused(
        &replica,
        &with("call 0 ", 19_999, 49),
        "function 1 has a complexity of 1000001",
    );
    assert_refused(&replica, &with("(loop)", 20_001, 0), "of 1020053, and the limit is 1000000");
    let mixed = "memory.grow i64.extend_i32_u i64.eqz f64.load f64.neg drop ";
    assert_refused(&replica, &with(mixed, 16_000, 0), "of 1040002");
}

#[test]
fn a_function_may_have_a_name_of_one_mebibyte() {
    let named = |bytes| of_fields(&format!("(func ${})", "a".repeat(bytes)));
    let replica = Replica::new();

    replica.install(&named(1 << 20)).unwrap();
    assert_refused(&replica, &named((1 << 20) + 1), "1048577 bytes in a function's name");
}

#[test]
fn a_canister_keeps_a_module_that_is_now_refused_and_can_leave_it() {
    let answering = |fields: &str, number: u64| {
        let query =
            format!(r#"(func (export "canister_query get") (call $answer (i64.const {number})))"#);
        wat("", &format!("{fields} {query}"))
    };
    let old = answering("(table 1 externref)", 1);
    let replica = Replica::new();
    let canister @ Canister { id, .. } = old_canister(&replica, &old);

    replica.upgrade(id, &old).unwrap();
    assert_eq!(number(&canister.query("get")), 1);
    assert_mentions(
        replica.upgrade(id, &answering("(table 1 externref)", 2)).unwrap_err(),
        "externref",
    );
    replica.upgrade(id, &answering("", 3)).unwrap();
    assert_eq!(number(&canister.query("get")), 3);
}

#[test]
fn the_first_protocol_refuses_externref_in_its_own_words() {
    let replica = Replica::new();
    let install = |fields| under(Protocol::V1, &replica, || replica.install(&of_fields(fields)));
    for (fields, offset) in [
        ("(table 1 externref)", 0xb),
        ("(global externref (ref.null extern))", 0xb),
        ("(func (param externref))", 0xb),
        ("(func (local externref))", 0x16),
        ("(func (drop (ref.null extern)))", 0x17),
    ] {
        let cause = format!(
            "gc types are disallowed but found type which requires gc (at offset {offset:#x})"
        );
        assert_eq!(install(fields), Err(Error::InvalidModule(cause)));
    }
    install(REFUSED[0].0).unwrap();
}
