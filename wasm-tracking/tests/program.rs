//! A [`Program`] on plain wasmtime, with a clock as its only import.

use std::ops::RangeInclusive;

use wasm_tracking::{Module, Program, Tracker};
use wasmtime::{Caller, Engine, Linker, Result, Trap};

const NOW: u64 = 500;
const FUEL: u64 = 100_000;
const ALWAYS: RangeInclusive<u64> = 0..=u64::MAX;

fn module(body: &str) -> Result<Module> {
    let text = format!(r#"(module (import "env" "now" (func $now (result i64))) {body})"#);
    Ok(Module::new(wat::parse_str(text)?, &[("env", "now")])?)
}

fn compile(body: &str) -> impl Fn(&str, u64) -> Result<(i64, RangeInclusive<u64>)> + use<> {
    let engine = Engine::default();
    let program = Program::new(&engine, module(body).unwrap()).unwrap();
    let mut linker = Linker::new(&engine);
    Tracker::add_to_linker(&mut linker).unwrap();
    let now = |mut caller: Caller<'_, Tracker>| caller.data_mut().read_time();
    linker.func_wrap("env", "now", now).unwrap();
    move |name, fuel| {
        let (result, ranges) = program.call(&linker, Tracker::new(NOW, 0, 1000), name, (), fuel)?;
        Ok((result, ranges.times(NOW)))
    }
}

/// The result of the export `run`, and the times at which it holds.
fn run(body: &str) -> Result<(i64, RangeInclusive<u64>)> {
    compile(body)("run", FUEL)
}

fn trap<T: std::fmt::Debug>(result: Result<T>) -> Trap {
    result.unwrap_err().downcast().unwrap()
}

#[test]
fn the_start_function_runs_once_for_each_call_and_sees_the_data() {
    let call = compile(
        r#"(memory 1) (data (i32.const 8) "\05") (global $sum (mut i64) (i64.const 100))
        (func $start (global.set $sum (i64.add (global.get $sum) (i64.load (i32.const 8)))))
        (start $start)
        (func (export "run") (result i64) (i64.store (i32.const 8) (i64.const 9)) (global.get $sum))"#,
    );

    assert_eq!([(); 2].map(|()| call("run", FUEL).unwrap()), [(105, ALWAYS), (105, ALWAYS)]);
}

#[test]
fn what_the_start_function_does_with_the_time_counts() {
    let body = r#"(global $is_open (mut i64) (i64.const 0)) (start $start)
        (func $start (if (i64.lt_u (call $now) (i64.const 1000))
            (then (global.set $is_open (i64.const 1)))))
        (func (export "run") (result i64) (global.get $is_open))"#;

    assert_eq!(run(body).unwrap(), (1, 0..=999));
}

#[test]
fn later_segments_overwrite_earlier_ones_and_passive_ones_wait() {
    let body = r#"(memory 1)
        (data (i32.const 0) "\01\02") (data $passive "\04") (data (i32.const 1) "\03")
        (func (export "run") (result i64)
            (memory.init $passive (i32.const 3) (i32.const 0) (i32.const 1))
            (i64.load (i32.const 0)))"#;

    assert_eq!(run(body).unwrap(), (0x0400_0301, ALWAYS));
}

#[test]
fn fuel_runs_out_in_a_loop_and_in_the_start_function() {
    let in_export = r#"(func (export "run") (result i64) (loop (br 0)) (i64.const 0))"#;
    let in_start = r#"(func $spin (loop (br 0))) (start $spin)
        (func (export "run") (result i64) (i64.const 0))"#;

    assert_eq!([in_export, in_start].map(|body| trap(run(body))), [Trap::OutOfFuel; 2]);
}

#[test]
fn fuel_runs_out_in_recursion() {
    // It is never deep, and would make 2^60 calls.
    let call = compile(
        r#"(func $tree (param $depth i32) (if (local.get $depth) (then
            (call $tree (i32.sub (local.get $depth) (i32.const 1)))
            (call $tree (i32.sub (local.get $depth) (i32.const 1))))))
        (func (export "small") (result i64) (call $tree (i32.const 5)) (i64.const 7))
        (func (export "huge") (result i64) (call $tree (i32.const 60)) (i64.const 7))
        (func $endless (export "endless") (result i64) (call $endless))"#,
    );

    assert_eq!(call("small", FUEL).unwrap().0, 7);
    assert_eq!(trap(call("small", 100)), Trap::OutOfFuel);
    assert_eq!(trap(call("huge", FUEL)), Trap::OutOfFuel);
    assert_eq!(trap(call("endless", 100)), Trap::OutOfFuel);
    assert_eq!(trap(call("endless", u64::MAX)), Trap::StackOverflow);
}

#[test]
fn a_time_that_is_returned_or_stored_holds_for_one_instant() {
    let call = compile(
        r#"(memory 1) (global $kept (mut i64) (i64.const 0))
        (func (export "returned") (result i64) (call $now))
        (func (export "in_memory") (result i64)
            (i64.store (i32.const 0) (call $now)) (i64.load (i32.const 0)))
        (func (export "in_global") (result i64) (global.set $kept (call $now)) (global.get $kept))
        (func (export "compared") (result i64)
            (i64.extend_i32_u (i64.ge_u (call $now) (i64.const 200))))"#,
    );

    for name in ["returned", "in_memory", "in_global"] {
        assert_eq!(call(name, FUEL).unwrap(), (NOW as i64, NOW..=NOW), "{name}");
    }
    assert_eq!(call("compared", FUEL).unwrap(), (1, 200..=u64::MAX));
}

#[test]
fn an_invalid_module_is_refused_with_the_cause() {
    let cause = |result: Result<Module>| result.err().expect("it is refused").to_string();
    let not_wasm = Module::new(b"\0asm and then text".to_vec(), &[]);

    assert!(cause(not_wasm.map_err(Into::into)).contains("version"));
    assert!(cause(module("(func (result i32) (i64.const 0))")).contains("type mismatch"));
    assert!(cause(module(r#"(memory 1) (data (i32.const 65536) "x")"#)).contains("data"));
}

#[test]
fn an_export_that_is_missing_or_has_another_type_is_an_error() {
    let call = compile(r#"(memory (export "heap") 1) (func (export "nothing"))"#);
    let error = |name| format!("{:#}", call(name, FUEL).unwrap_err());

    assert_eq!(error("run"), r#"no function "run" is exported"#);
    assert_eq!(error("heap"), r#"no function "heap" is exported"#);
    assert!(error("nothing").contains("type mismatch"));
}
