//! The call stack ends about where the IC's does, and under earlier protocols where it did then.

use host_runtime::{Install, Module, Protocol, Replica, Response, Tracking};
use wasmtime::{Config, Engine, Linker, OptLevel, Store};

use crate::fixture::*;

fn repeat(count: usize, item: impl FnMut(usize) -> String) -> String {
    (0..count).map(item).collect()
}

/// A function's locals, and its code before and after it calls itself.
#[derive(Default)]
struct Shape {
    locals: String,
    before: String,
    after: String,
}

impl Shape {
    fn with_live_values(count: usize, ty: &str) -> Self {
        let at = |i| format!("offset={} (i32.const 64)", 16 * i);
        Self {
            locals: repeat(count, |i| format!("(local $v{i} {ty})")),
            before: repeat(count, |i| format!("(local.set $v{i} ({ty}.load {}))", at(i))),
            after: repeat(count, |i| format!("({ty}.store {} (local.get $v{i}))", at(i))),
        }
    }

    /// The code makes the frame larger, but takes no time.
    fn with_unused_code(mut self, code: &str) -> Self {
        self.before += &format!("(if (global.get $never) (then {code}))");
        self
    }

    /// `meter` comes first in the recursive function.
    fn functions(&self, meter: &str) -> String {
        let Self { locals, before, after } = self;
        format!(
            r#"(global $never (mut i32) (i32.const 0)) (global $fuel (mut i64) (i64.const 0))
            (table funcref (elem $nothing))
            (func $nothing) (func $take (param {many}))
            (func $vectors (result {vectors}) unreachable)
            (func $down (param $left i64) {locals} {meter}
                (if (i64.eqz (local.get $left)) (then (return)))
                {before} (call $down (i64.sub (local.get $left) (i64.const 1))) {after})"#,
            many = "i64 ".repeat(20),
            vectors = "v128 ".repeat(16),
        )
    }

    fn canister(&self) -> Install {
        let exports = r#"(export "canister_query down") (export "canister_update go_down")"#;
        let entry = format!("(func {exports} (call $down (call $arg)) (call $reply))");
        wat("", &(self.functions("") + &entry))
    }
}

/// The greatest depth that fits.
fn deepest(mut fits: impl FnMut(u64) -> bool) -> u64 {
    let (mut low, mut high) = (0, 1 << 19);
    while high - low > 1 {
        let middle = (low + high) / 2;
        *(if fits(middle) { &mut low } else { &mut high }) = middle;
    }
    low
}

fn fits(response: &Response) -> bool {
    response.reply().inspect_err(|reject| assert_mentions(reject, "stack overflow")).is_ok()
}

fn depth_here(level: Tracking, shape: &Shape) -> u64 {
    let replica = at(level);
    let canister = Canister::new(&replica, &shape.canister());
    deepest(|depth| fits(&canister.query_number("down", depth)))
}

/// In plain wasmtime with the IC's settings. The IC checks its fuel at the start of each function.
fn depth_on_ic(shape: &Shape) -> u64 {
    let meter = "(global.set $fuel (i64.sub (global.get $fuel) (i64.const 1)))
        (if (i64.gt_s (global.get $fuel) (i64.const 0)) (then (call $nothing)))";
    let text =
        format!(r#"(module (memory 1) {} (export "down" (func $down)))"#, shape.functions(meter));
    let mut config = Config::new();
    config.cranelift_opt_level(OptLevel::None).cranelift_nan_canonicalization(true);
    let engine = Engine::new(config.max_wasm_stack(5 << 20).async_stack_size(5 << 20)).unwrap();
    let module =
        wasmtime::Module::from_binary(&engine, Module::new(text).unwrap().bytes()).unwrap();
    let measure = move || {
        let mut store = Store::new(&engine, ());
        let instance = Linker::new(&engine).instantiate(&mut store, &module).unwrap();
        let down = instance.get_typed_func::<u64, ()>(&mut store, "down").unwrap();
        deepest(|depth| down.call(&mut store, depth).is_ok())
    };
    std::thread::Builder::new().stack_size(8 << 20).spawn(measure).unwrap().join().unwrap()
}

#[test]
#[cfg_attr(not(target_arch = "x86_64"), ignore = "the IC runs on x86-64")]
fn recursion_goes_nearly_as_deep_as_on_the_ic_and_no_deeper() {
    let integers = |count| Shape::with_live_values(count, "i64");
    let sum = "(local.set $v0 (i64.add (local.get $v0) (i64.load (i32.const 8))))";
    let short_lived =
        Shape { locals: repeat(300, |i| format!("(local $s{i} i64)")), ..Shape::default() };
    let in_turn = repeat(300, |i| {
        format!(
            "(local.set $s{i} (i64.load (i32.const 8))) (i64.store (i32.const 16) (local.get $s{i}))"
        )
    });
    let mut in_loops = integers(12);
    in_loops.before += "(loop (loop";
    in_loops.after =
        format!("(br_if 0 (global.get $never))) (br_if 0 (global.get $never))) {}", in_loops.after);
    let shapes = [
        ("no live value", Shape::default()),
        ("2 live values", integers(2)),
        ("8 live values", integers(8)),
        ("64 live values", integers(64)),
        ("8 live floats", Shape::with_live_values(8, "f64")),
        ("8 live vectors", Shape::with_live_values(8, "v128")),
        ("12 live values in loops", in_loops),
        (
            "20 arguments",
            integers(2).with_unused_code(&format!("(call $take {})", "(local.get $v0)".repeat(20))),
        ),
        ("an indirect call", integers(4).with_unused_code("(call_indirect (i32.const 0))")),
        ("5,000 sums", integers(2).with_unused_code(&sum.repeat(5_000))),
        (
            "500 branches",
            integers(2)
                .with_unused_code(&format!("(if (global.get $never) (then {sum}))").repeat(500)),
        ),
        ("200 calls", integers(2).with_unused_code(&format!("{sum} (call $nothing)").repeat(200))),
        ("300 short-lived locals", short_lived.with_unused_code(&in_turn)),
    ];
    for (name, shape) in shapes {
        let (here, there) = (depth_here(Tracking::Off, &shape), depth_on_ic(&shape));
        println!("{name}: {here} here, {there} on the IC");
        assert!((there / 2..=there).contains(&here), "{name}: {here} here, {there} on the IC");
    }
}

#[test]
fn the_depth_is_the_same_on_each_machine_and_at_each_level() {
    let mut shape = Shape::with_live_values(8, "i64");
    assert_eq!(depth_here(Tracking::Off, &shape), 54_601);

    shape.before += "(if (i64.lt_u (call $time) (local.get $v0)) (then unreachable))";
    let depths: Vec<_> = Tracking::LEVELS.iter().map(|level| depth_here(*level, &shape)).collect();
    assert_eq!(depths, vec![depths[0]; depths.len()]);
}

#[track_caller]
fn assert_depth(canister: Canister<'_>, protocol: Protocol, depth: u64) {
    let replica = canister.replica;
    under(protocol, replica, || {
        let go_down = |depth| Canister { replica, ..canister }.update_number("go_down", depth);
        assert!(fits(&go_down(depth)) && !fits(&go_down(depth + 1)), "{protocol:?}");
    });
}

#[test]
fn each_step_counts_the_stack_as_its_protocol_did() {
    let replica = Replica::new();
    let small = Canister::new(&replica, &Shape::with_live_values(8, "i64").canister());
    let results = format!("(call $vectors) {}", "drop ".repeat(16)).repeat(100);
    let wide = Canister::new(&replica, &Shape::default().with_unused_code(&results).canister());

    for _ in 0..2 {
        assert_depth(small, Protocol::V1, 131_070);
        assert_depth(small, Protocol::V2, 131_070);
        assert_depth(small, Protocol::V3, 54_601);
        assert_depth(wide, Protocol::V1, 131_070);
        assert_depth(wide, Protocol::V2, 29_510);
    }
}

#[test]
fn steps_of_all_protocols_work_on_one_memory_at_one_price() {
    let imports =
        r#"(import "ic0" "performance_counter" (func $counter (param i32) (result i64)))"#;
    let body = r#"(global $sum (mut i64) (i64.const 0))
        (func (export "canister_update add")
            (global.set $sum (i64.add (global.get $sum) (i64.const 1)))
            (i64.store (i32.shl (memory.grow (i32.const 1)) (i32.const 16)) (global.get $sum))
            (call $answer (call $counter (i32.const 0))))
        (func (export "canister_query read") (call $answer (i64.load (i32.wrap_i64 (call $arg)))))"#;
    let replica = Replica::new();
    let canister = Canister::new(&replica, &wat(imports, body));

    let prices = [Protocol::V1, Protocol::V3, Protocol::V2, Protocol::V1]
        .map(|protocol| under(protocol, &replica, || number(&canister.update("add", ()))));

    assert_eq!(prices, [prices[0]; 4]);
    for page in 1..=4 {
        assert_eq!(number(&canister.query_number("read", page << 16)), page);
    }
}
