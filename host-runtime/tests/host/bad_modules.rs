//! Modules that cannot be installed, and why.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use host_runtime::{DeclaredTags, Error, Install, Module, Replica};

use crate::fixture::*;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, cause: &str) {
    let error = Module::new(bytes).unwrap_err();
    assert!(matches!(error, Error::InvalidModule(_)), "{error:?}");
    assert_mentions(error, cause);
}

#[test]
fn binary_gzip_and_text_are_told_apart_by_content() {
    let text = r#"(module (func (export "canister_query a")))"#;
    let binary = Module::new(text).unwrap().bytes().to_vec();
    let with_mark = format!("\u{feff};; comment\r\n{text}").into_bytes();

    for bytes in [binary.clone(), gzip(&binary), gzip(text.as_bytes()), with_mark] {
        assert_eq!(Module::new(bytes).unwrap().bytes(), binary);
    }
}

#[test]
fn what_is_no_module_is_refused() {
    assert_refused("", "not WebAssembly");
    assert_refused(b"\x7fELF\xff", "not WebAssembly");
    assert_refused("(module (func (i32.add)))", "type mismatch");
    assert_refused("(module (fnuc))", "fnuc");
    assert_refused(&gzip(b"(module)")[..15], "damaged gzip");
    assert_refused(b"\0asm\x0d\0\x01\0", "component");
}

#[test]
fn a_module_cut_or_damaged_anywhere_is_refused_or_runs() {
    let text = r#"(module (import "ic0" "time" (func $time (result i64))) (memory 1)
        (table 1 funcref) (elem (i32.const 0) $f) (data (i32.const 3) "abc") (global (mut i32) (i32.const 0))
        (func $f (export "canister_query a") (local i64)
            (if (i64.lt_u (local.tee 0 (call $time)) (i64.const 5)) (then (return)))
            (i64.store (i32.const 0) (local.get 0))))"#;
    let binary = Module::new(text).unwrap().bytes().to_vec();
    let replica = Replica::builder()
        .tracking(host_runtime::Tracking::Full)
        .instruction_limit(1_000_000)
        .build();
    let (mut refused, mut ran) = (0, 0);

    for position in 0..binary.len() {
        let mut damaged = binary.clone();
        damaged[position] ^= 1;
        for bytes in [&damaged, &binary[..position]] {
            match Module::new(bytes).and_then(|module| replica.install(&Install::new(&module))) {
                Ok(id) => {
                    ran +=
                        usize::from(Canister { replica: &replica, id }.query("a").reply().is_err())
                }
                Err(Error::InvalidModule(_)) => refused += 1,
                Err(other) => panic!("byte {position}: {other}"),
            }
        }
    }
    assert!(refused > 100 && ran > 10, "{refused} refused, {ran} ran");
}

#[test]
fn a_gzip_bomb_is_refused() {
    assert_refused(gzip(&vec![0; Module::MAX_BYTES + 1]), "unzips to more than");
}

#[test]
fn an_import_is_refused_by_name() {
    assert_refused(
        r#"(module (import "ic0" "teleport" (func)))"#,
        "'ic0.teleport' is not in the System API",
    );
    assert_refused(r#"(module (import "env" "time" (func (result i64))))"#, "'env.time'");
    assert_refused(r#"(module (import "follow" "take" (func (result i32))))"#, "'follow.take'");
    assert_refused(
        r#"(module (import "ic0" "time" (func (result i32))))"#,
        "must be (func (result i64))",
    );
    assert_refused(
        r#"(module (import "ic0" "g" (global i32)))"#,
        "neither a function nor a memory",
    );
    assert_refused(
        r#"(module (import "ic0" "stable_size" (func (result i32))) (memory i64 1))"#,
        "32-bit",
    );
    assert_refused(r#"(module (import "ic0" "\1b[2J" (func)))"#, r"\u{1b}[2J");
}

#[test]
fn exports_and_sections_follow_the_specification() {
    assert_refused(r#"(module (func (export "canister_query a") (param i32)))"#, "() -> ()");
    assert_refused(r#"(module (func (export "canister_qeury a")))"#, "no entry point");
    assert_refused(
        r#"(module (func (export "canister_query a") (export "canister_update a")))"#,
        "repeats",
    );
    assert_refused(r#"(module (@custom "icp:secret a" ""))"#, "neither");
    assert_refused(
        r#"(module (@custom "icp:public a" "") (@custom "icp:private a" ""))"#,
        "repeats",
    );
}

#[test]
fn what_is_not_deterministic_or_cannot_be_saved_is_refused() {
    assert_refused("(module (memory 1 1 shared))", "threads");
    assert_refused("(module (memory 1) (memory 1))", "multiple memories");
    assert_refused(
        "(module (func (param v128) (drop (i32x4.relaxed_trunc_f32x4_s (local.get 0)))))",
        "relaxed",
    );
    assert_refused("(module (global (mut funcref) (ref.null func)))", "reference");
}

#[test]
fn each_limit_holds_at_its_value_and_refuses_past_it() {
    let repeat =
        |count: usize, item: &dyn Fn(usize) -> String| (0..count).map(item).collect::<String>();
    type Fields<'a> = &'a dyn Fn(usize) -> String;
    let cases: [(usize, &str, Fields<'_>); _] = [
        (10_000, "operands", &|n| format!("(func {} unreachable)", "i32.const 0 ".repeat(n))),
        (16, "results", &|n| format!("(type (func (result {})))", "i32 ".repeat(n))),
        (16, "results", &|n| {
            format!("(func unreachable (block (param {}) unreachable))", "i32 ".repeat(n))
        }),
        (100_000, "types", &|n| "(type (func))".repeat(n)),
        (50_000, "exports", &|n| {
            format!("(func {})", repeat(n, &|i| format!(r#"(export "{i}")"#)))
        }),
        (4_999, "times branches", &|n| {
            format!("(func (local {}) {})", "i32 ".repeat(10_000), "(block)".repeat(n))
        }),
        (1_000, "globals", &|n| "(global i32 (i32.const 0))".repeat(n)),
        (1_000, "methods", &|n| {
            format!("(func {})", repeat(n, &|i| format!(r#"(export "canister_query {i}")"#)))
        }),
        (20_000, "method names", &|n| {
            format!(r#"(func (export "canister_query {}"))"#, "a".repeat(n))
        }),
        (16, "metadata sections", &|n| repeat(n, &|i| format!(r#"(@custom "icp:public {i}" "")"#))),
        (1 << 20, "bytes of metadata", &|n| {
            format!(r#"(@custom "icp:public a" "{}")"#, "a".repeat(n - 1))
        }),
        (10, "the limit is 500000000", &|n| {
            format!("(func (local {}) {})", "i32 ".repeat(10_000), "(block)".repeat(4_999))
                .repeat(n)
        }),
        (50_000, "functions", &|n| "(func)".repeat(n)),
        (40_000, "locals", &|n| format!("(func (local {}))", "i32 ".repeat(n))),
        (8, "tables", &|n| "(table 0 funcref)".repeat(n)),
        (1_000_000, "elements", &|n| format!("(table {n} funcref)")),
        (98_304, "initial memory", &|n| format!("(memory i64 {n})")),
    ];
    for (limit, what, fields) in cases {
        Module::new(format!("(module {})", fields(limit))).unwrap();
        assert_refused(format!("(module {})", fields(limit + 1)), what);
    }
}

#[test]
fn a_module_or_a_part_of_it_that_is_too_large_is_refused() {
    const NOP: u8 = 1;
    let one_function_of = |nops: usize| {
        let mut function = wasm_encoder::Function::new([]);
        function.raw(vec![NOP; nops]).instructions().end();
        let mut types = wasm_encoder::TypeSection::new();
        types.ty().function([], []);
        let mut module = wasm_encoder::Module::new();
        module.section(&types).section(wasm_encoder::FunctionSection::new().function(0));
        module.section(wasm_encoder::CodeSection::new().function(&function));
        module.finish()
    };
    let scattered: String =
        (0..=32_768).map(|page| format!(r#"(data (i32.const {}) "a")"#, page * 4096)).collect();

    assert_refused(vec![0; Module::MAX_BYTES + 1], "the limit is 104857600");
    assert_refused(format!("(module){}", " ".repeat((16 << 20) - 7)), "16777217 bytes of text");
    assert_refused(one_function_of(12 << 20), "bytes of code");
    assert_refused(one_function_of(1_000_000), "1000001 instructions in one function");
    assert_refused(format!("(module (memory 4096) {scattered})"), "bytes of pages with data");
}

#[test]
fn a_declaration_of_tags_holds_at_each_limit_and_is_refused_past_it() {
    type Toml = fn(usize) -> String;
    let cases: [(usize, &str, Toml); _] = [
        (1 << 20, "more than 1048576 bytes", |n| " ".repeat(n)),
        (64, "more than 64 tags", |n| format!("timer.invalidates = [{}]", "'a',".repeat(n))),
        (1_024, "1024 bytes", |n| format!("timer.invalidates = ['{}']", "a".repeat(n))),
    ];
    for (limit, cause, toml) in cases {
        DeclaredTags::from_toml(&toml(limit)).unwrap();
        assert_mentions(DeclaredTags::from_toml(&toml(limit + 1)).unwrap_err(), cause);
    }
}

#[test]
fn a_segment_outside_its_memory_or_table_is_refused() {
    assert_refused(r#"(module (memory 1) (data (i32.const -1) "a"))"#, "outside the memory");
    let module =
        Module::new("(module (table 1 funcref) (func $f) (elem (i32.const 1) $f))").unwrap();

    assert_mentions(
        Replica::new().install(&Install::new(&module)).unwrap_err(),
        "outside its table",
    );
}

#[test]
fn a_module_may_import_its_memory_or_have_none() {
    let replica = Replica::new();
    for memory in [r#"(import "env" "memory" (memory 1))"#, ""] {
        let text = format!(
            r#"(module {memory} (import "ic0" "msg_reply" (func $reply)) (export "canister_query a" (func $reply)))"#
        );
        let canister = Canister::new(&replica, &Install::new(&Module::new(text).unwrap()));
        assert_eq!(canister.query("a").reply(), Ok(&[][..]));
    }
}
