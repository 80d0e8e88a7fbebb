//! What `Module::new` accepts installs without a host fault, answers alike at `off` and `full`, and
//! keeps nothing of a query's writes.

#![no_main]

use std::time::Duration;

use arbitrary::Unstructured;
use host_runtime::{Call, Error, Install, MethodKind, Module, Protocol, Replica, Time, Tracking};
use libfuzzer_sys::fuzz_target;
use replica_fuzz::small_replica;
use wasmparser::{ValType, Validator};

/// Those whose types do not depend on the width of the memory.
const IMPORTS: &str = r#"(module
    (import "ic0" "time" (func (result i64)))
    (import "ic0" "canister_version" (func (result i64)))
    (import "ic0" "performance_counter" (func (param i32) (result i64)))
    (import "ic0" "stable64_grow" (func (param i64) (result i64)))
    (import "ic0" "stable64_write" (func (param i64 i64 i64)))
    (import "ic0" "stable64_read" (func (param i64 i64 i64))))"#;

fn generated(dice: &mut Unstructured<'_>) -> arbitrary::Result<Vec<u8>> {
    let config = wasm_smith::Config {
        available_imports: Some(wat::parse_str(IMPORTS).unwrap()),
        disallow_traps: dice.arbitrary()?,
        exceptions_enabled: false,
        gc_enabled: false,
        relaxed_simd_enabled: false,
        threads_enabled: false,
        max_data_segments: 3,
        max_element_segments: 3,
        max_exports: 0,
        max_funcs: 8,
        max_globals: 4,
        max_memory32_bytes: 4 << 16,
        max_memory64_bytes: 4 << 16,
        max_table_elements: 16,
        max_types: 6,
        min_funcs: 1,
        min_memories: 1,
        min_types: 1,
        ..wasm_smith::Config::default()
    };
    Ok(wasm_smith::Module::new(config, dice)?.to_bytes())
}

/// Adds a query and an update for each function. Both pass it the time, and reply with its results,
/// the globals and the whole memory.
fn as_canister(binary: &[u8]) -> Vec<u8> {
    let types = Validator::new().validate_all(binary).unwrap();
    let types = types.as_ref();
    let pointer = types.memory_at(0).index_type();
    let show = |ty: &ValType| match ty {
        ValType::Ref(_) => "drop ".to_owned(),
        _ => format!("call $show_{ty} "),
    };
    let argument = |ty: &ValType| match ty {
        ValType::I32 => "call $time i32.wrap_i64 ".to_owned(),
        ValType::I64 => "call $time ".to_owned(),
        ValType::F32 | ValType::F64 => format!("call $time {ty}.convert_i64_u "),
        ValType::V128 => "call $time i64x2.splat ".to_owned(),
        ValType::Ref(ty) if ty.is_extern_ref() => "ref.null extern ".to_owned(),
        ValType::Ref(_) => "ref.null func ".to_owned(),
    };

    let mut fields = String::new();
    for ty in ["i32", "i64", "f32", "f64", "v128"] {
        fields += &format!(
            "(func $show_{ty} (param {ty}) ({ty}.store ({pointer}.const 0) (local.get 0))
                (call $append ({pointer}.const 0) ({pointer}.const 16)))"
        );
    }
    let globals: String = (0..types.global_count())
        .map(|index| format!("global.get {index} {}", show(&types.global_at(index).content_type)))
        .collect();
    for index in 0..types.function_count() {
        let ty = types[types.core_function_at(index)].unwrap_func();
        let arguments: String = ty.params().iter().map(argument).collect();
        let results: String = ty.results().iter().rev().map(show).collect();
        fields += &format!(
            r#"(func (export "canister_query q{index}") (export "canister_update u{index}")
                (if ({pointer}.eqz (memory.size)) (then (drop (memory.grow ({pointer}.const 1)))))
                {arguments} call $#func{index}
                (call $append ({pointer}.const 0) ({pointer}.shl (memory.size) ({pointer}.const 16)))
                {results} {globals} call $reply)"#
        );
    }

    // The new imports shift the functions, so those are printed by name.
    let mut text = String::new();
    let out = &mut wasmprinter::PrintFmtWrite(&mut text);
    wasmprinter::Config::new().name_unnamed(true).print(binary, out).unwrap();
    let original = text.strip_prefix("(module").and_then(|text| text.trim_end().strip_suffix(')'));
    wat::parse_str(format!(
        r#"(module
            (import "ic0" "time" (func $time (result i64)))
            (import "ic0" "msg_reply_data_append" (func $append (param {pointer} {pointer})))
            (import "ic0" "msg_reply" (func $reply))
            {} {fields})"#,
        original.unwrap()
    ))
    .unwrap()
}

/// A generated canister, which may have a few bytes changed.
fn mutated(dice: &mut Unstructured<'_>) -> arbitrary::Result<Vec<u8>> {
    let count = dice.int_in_range(0..=7_usize)?.saturating_sub(4);
    let changes: [(u16, u8); 3] = dice.arbitrary()?;
    let mut binary = as_canister(&generated(dice)?);
    for (position, byte) in &changes[..count] {
        let position = usize::from(*position) % binary.len();
        binary[position] = *byte;
    }
    Ok(binary)
}

fn check(module: &Module) {
    // Generated constants are often near zero.
    let [off, full] = [Tracking::Off, Tracking::Full]
        .map(|level| small_replica().tracking(level).time(Time(0)).build());
    // A canister from an earlier protocol may have any valid module.
    let install = |replica: &Replica| match replica.install(&Install::new(module)) {
        Err(Error::InvalidModule(_)) => {
            let (latest, mut earlier) = (replica.rules(), replica.rules());
            earlier.protocol = Protocol::V2;
            replica.set_rules(earlier);
            let installed = replica.install(&Install::new(module));
            replica.set_rules(latest);
            installed
        }
        installed => installed,
    };
    let installed = install(&off);
    assert_eq!(installed, install(&full));
    let id = match installed {
        Err(Error::Rejected(_)) => return,
        // Only an instance shows this.
        Err(Error::InvalidModule(cause)) if cause.contains("outside its table") => return,
        installed => installed.unwrap(),
    };
    let calls = |wanted: fn(MethodKind) -> bool| {
        let methods = module.methods().filter(move |(_, kind)| wanted(*kind));
        methods.take(16).map(|(name, _)| Call::new(id, name))
    };
    let answers = |replica: &Replica| -> Vec<_> {
        let answer = |call| replica.query(&call).unwrap();
        calls(|kind| kind != MethodKind::Update).map(answer).collect()
    };

    for (round, nanoseconds) in [1, 1, 253, 1 << 32, 0].into_iter().enumerate() {
        let truths = answers(&off);
        for others in [answers(&off), answers(&full)] {
            for (truth, other) in truths.iter().zip(others) {
                assert!(**truth == *other && truth.cost() == other.cost(), "{truth:?} {other:?}");
            }
        }
        for call in calls(|kind| kind == MethodKind::Update).filter(|_| round == 2) {
            assert_eq!(off.update(&call).unwrap(), full.update(&call).unwrap());
        }
        for replica in [&off, &full] {
            replica.advance(Duration::from_nanos(nanoseconds)).unwrap();
        }
    }
}

fuzz_target!(|input: &[u8]| {
    let module = Module::new(input)
        .ok()
        .or_else(|| Module::new(mutated(&mut Unstructured::new(input)).ok()?).ok());
    module.iter().for_each(check);
});
