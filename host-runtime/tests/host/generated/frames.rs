//! Modules that try to make native frames much larger than they count for.

use host_runtime::{Install, Module, Tracking};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::fixture::*;

/// How many frames that weigh 48 bytes fill the counted stack.
const SMALL_FRAMES: u64 = 109_205;
const LOCALS: usize = 48;

fn repeat(count: usize, item: impl FnMut(usize) -> String) -> String {
    (0..count).map(item).collect()
}

/// Code for before and after a recursive call, by what it makes the compiler keep in the frame.
const PATTERNS: [fn(usize) -> [String; 2]; 10] = [
    // The addresses of the write barrier, moved out of the loop.
    |n| {
        [
            repeat(n, |i| format!("(i64.store offset={} (local.get $p) (local.get $n))", 256 * i)),
            String::new(),
        ]
    },
    // Bounds checks, likewise.
    |n| {
        [repeat(n, |i| format!("(drop (i64.load offset={} (local.get $p)))", 8 * i)), String::new()]
    },
    // Many results, whose use is put off until the store.
    |n| {
        let calls = format!("(call $sixteen) {}", "v128.bitselect ".repeat(8)).repeat(n);
        [
            format!("(local.get $v0) {calls} (local.set $v0)"),
            "(v128.store (local.get $p) (local.get $v0))".into(),
        ]
    },
    // Floats with their NaNs made canonical.
    |n| {
        let sum = |i| format!("(f64x2.add (local.get $v1) (v128.const i64x2 {i} 1))");
        [repeat(n, |i| format!("(global.set $g {})", sum(i))), String::new()]
    },
    // Probes, and the handles that they keep.
    |n| {
        let fetch = repeat(LOCALS, |i| format!("(local.set $i{i} (call $time))"));
        let compare =
            |i| format!("(drop (i64.lt_u (local.get $i{}) (i64.const {})))", i % LOCALS, i << 33);
        [fetch, repeat(n, compare)]
    },
    // Arguments on the stack, and a tail call that needs more of them.
    |n| {
        [
            format!("(call $many {}) (call $widen)", "(local.get $v0)".repeat(1_000))
                .repeat(1 + n / 100),
            String::new(),
        ]
    },
    // A new value for each local at each join, while the old ones are still needed.
    |n| {
        let next = |i| format!("(local.set $v{i} (local.get $v{}))", (i + 1) % LOCALS);
        let open = "(block (br_if 0 (global.get $never)) (call $nothing)".repeat(n);
        let close = "(call $nothing) (br_if 0 (global.get $never)))".repeat(n);
        [format!("{} (block {open} {} {close})", load_all(), repeat(LOCALS, next)), use_all()]
    },
    // The same with loops, which turn the locals round.
    |n| {
        let next = |i| format!("(local.set $v{i} (local.get $v{}))", (i + 1) % LOCALS);
        let close = "(call $nothing) (br_if 0 (global.get $never)))".repeat(n / 4);
        [
            format!(
                "{} {} {} {close}",
                load_all(),
                "(loop (call $nothing)".repeat(n / 4),
                repeat(LOCALS, next)
            ),
            use_all(),
        ]
    },
    // One wide expression, which the optimizer copies into each branch that uses it.
    |n| {
        let term = |i| {
            format!(
                "(local.set $i{i} (i64.rotl (local.get $n) (i64.add (local.get $n) (i64.const {i}))))"
            )
        };
        let fold = |op| {
            format!(
                "(local.get $i0) {}",
                repeat(LOCALS, |i| format!("(local.get $i{i}) i64.{op} (i64.popcnt)"))
            )
        };
        let branch = "(if (global.get $never) (then (call $take (local.get $i0))))".repeat(n);
        let terms = repeat(LOCALS, term);
        [
            format!(
                "{} {terms} {} {} i64.mul (local.set $i0) {branch}",
                load_all(),
                fold("rotr"),
                fold("mul")
            ),
            use_all(),
        ]
    },
    // Constants that are too long to be part of an instruction.
    |n| {
        [
            format!(
                "{} (call $nothing) {} (call $take)",
                repeat(n + 1, |i| format!("(i64.const {})", (i + 1) << 40)),
                "(call $pair)".repeat(n)
            ),
            String::new(),
        ]
    },
];

fn load_all() -> String {
    repeat(LOCALS, |i| format!("(local.set $v{i} (v128.load offset={} (local.get $p)))", 16 * i))
}

fn use_all() -> String {
    repeat(LOCALS, |i| format!("(global.set $g (local.get $v{i}))"))
}

/// Its query `down` takes two numbers. It makes that many small frames, and then that many large ones.
fn module([before, after]: &[String; 2]) -> Install {
    let used = |name: &str, ty: &str| {
        let is_used = |i: &usize| before.contains(&format!("${name}{i} ")) || *i < 2;
        (0..LOCALS).filter(is_used).map(|i| format!("(local ${name}{i} {ty})")).collect::<String>()
    };
    let text = format!(
        r#"(module
        (import "ic0" "msg_arg_data_copy" (func $arg_copy (param i64 i64 i64)))
        (import "ic0" "msg_reply" (func $reply))
        (import "ic0" "time" (func $time (result i64)))
        (memory i64 4)
        (global $never (mut i32) (i32.const 0))
        (global $g (mut v128) (v128.const i64x2 0 0))
        (func $nothing)
        (func $take (param i64))
        (func $pair (param i64 i64) (result i64) (local.get 0))
        (func $sixteen (result {sixteen}) {values})
        (func $many (param {thousand}))
        (func $widen (local v128) (return_call $many {arguments}))
        (func $large (param $p i64) (param $n i64) {vectors} {integers}
            (if (i64.eqz (local.get $n)) (then (return)))
            (local.set $v1 (global.get $g))
            (loop {before}
                (call $large (local.get $p) (i64.sub (local.get $n) (i64.const 1)))
                {after}
                (br_if 0 (global.get $never))))
        (func $small (param $n i64)
            (if (i64.eqz (local.get $n))
                (then (call $large (i64.const 64) (i64.load (i64.const 8))))
                (else (call $small (i64.sub (local.get $n) (i64.const 1))))))
        (func (export "canister_query down")
            (call $arg_copy (i64.const 0) (i64.const 0) (i64.const 16))
            (call $small (i64.load (i64.const 0)))
            (call $reply)))"#,
        sixteen = "v128 ".repeat(16),
        values = "(global.get $g)".repeat(16),
        thousand = "v128 ".repeat(1_000),
        arguments = "(local.get 0)".repeat(1_000),
        vectors = used("v", "v128"),
        integers = used("i", "i64"),
    );
    Install::new(&Module::new(text).unwrap())
}

/// Finds how many large frames fit in the last 64th of the counted stack, where the native stack is
/// nearly empty. Then 64 times as many must fit in all of it.
fn check(name: &str, code: &[String; 2]) {
    let install = module(code);
    let depths = [Tracking::Off, Tracking::Full].map(|level| {
        let replica = at(level);
        let id = replica.install(&install).unwrap();
        let fits = |small: u64, large: u64| {
            let arg = [small.to_le_bytes(), large.to_le_bytes()].concat();
            let answer = replica.query(&host_runtime::Call::new(id, "down").arg(&arg)).unwrap();
            answer.reply().inspect_err(|reject| assert_mentions(reject, "stack overflow")).is_ok()
        };
        let candidates: Vec<u64> = (0..SMALL_FRAMES / 64).collect();
        let frames = candidates
            .partition_point(|large| fits((63 * SMALL_FRAMES).div_ceil(64), *large))
            as u64;

        assert!(frames > 1, "{name} is too heavy to test anything");
        assert!(fits(0, 64 * frames - 1), "{name}: the native stack ran out at {level}");
        frames
    });
    assert_eq!(depths[0], depths[1], "{name}");
}

#[test]
fn each_kind_of_large_frame_goes_as_deep_as_it_counts_for_at_every_level() {
    for (index, pattern) in PATTERNS.iter().enumerate() {
        check(&format!("pattern {index}"), &pattern(128));
    }
}

#[test]
fn so_does_a_long_loop_with_few_values_that_counts_for_little() {
    check("stores", &PATTERNS[0](1_000));
    check("loads", &PATTERNS[1](2_000));
}

#[test]
fn so_do_mixtures_of_them() {
    let modules = std::env::var("GENERATED_FRAMES").map_or(4, |count| count.parse().unwrap());
    for seed in 0..modules {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut code = [String::new(), String::new()];
        for _ in 0..rng.random_range(2..4) {
            let [before, after] =
                PATTERNS[rng.random_range(0..PATTERNS.len())](rng.random_range(4..200));
            code = [format!("{} {before}", code[0]), format!("{after} {}", code[1])];
        }
        check(&format!("seed {seed}"), &code);
    }
}

#[test]
fn a_frame_counts_until_its_function_ends_however_that_happens() {
    let body = r#"(func $nothing)
        (func $by_br_if (br_if 0 (i32.const 0)) (call $nothing) (br_if 0 (i32.const 1)))
        (func $by_br_table (block (br_table 0 1 (i32.const 0))) (call $nothing) (br_table 0 (i32.const 1)))
        (func $by_br (call $nothing) (block (br 1)))
        (func $by_return (call $nothing) (return))
        (func $by_tail_call (return_call $by_br_if))
        (func $down (param $left i64)
            (call $by_br_if) (call $by_br_table) (call $by_br) (call $by_return) (call $by_tail_call)
            (if (i64.ne (local.get $left) (i64.const 0))
                (then (call $may_leave (i64.sub (local.get $left) (i64.const 1))))))
        (func $may_leave (param i64) (br_if 0 (i32.const 0)) (call $down (local.get 0)))
        (func (export "canister_query down") (call $down (call $arg)) (call $reply))"#;
    let replica = at(Tracking::Off);
    let canister = Canister::new(&replica, &wat("", body));

    // Each turn takes two frames. The query, the last `$down` and its callee take three more.
    let turns = (SMALL_FRAMES - 3) / 2;
    assert!(canister.query_number("down", turns).reply().is_ok());
    assert_mentions(reject(&canister.query_number("down", turns + 1)), "stack overflow");
}
