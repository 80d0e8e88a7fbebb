//! Random programs read the state in every way that there is, and read sets must miss none of them.

use host_runtime::{Call, Install, Module, Replica, Response, Tracking};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::fixture::at;

const STATE: u64 = 0x10_0000;
/// Around the boundary of two pages, in the scratch memory, and across its end.
const PLACES: [u64; 4] = [STATE + 0xf80, STATE + 0xfe0, 0x100, 0xb_ffe0];
const METHODS: usize = 12;

struct Generator {
    rng: ChaCha8Rng,
    /// The type of an address.
    p: &'static str,
}

impl Generator {
    fn place(&mut self) -> u64 {
        let weights = [20, 20, 1, 1];
        let index = *[0, 1, 2, 3].choose_weighted(&mut self.rng, |it| weights[*it]).unwrap();
        PLACES[index] + self.rng.random_range(0..64)
    }

    /// An offset and an address, which may depend on the state.
    fn address(&mut self) -> String {
        let (place, p) = (self.place(), self.p);
        let offset = *[0, 7, place].choose(&mut self.rng).unwrap();
        match self.rng.random_range(0..4) {
            0 => format!(
                "offset={offset} ({p}.add ({p}.const {}) ({p}.and ({p}.load8_u ({p}.const {})) ({p}.const 15)))",
                place - offset,
                self.place()
            ),
            _ => format!("offset={offset} ({p}.const {})", place - offset),
        }
    }

    fn value(&mut self) -> String {
        let (p, address, place) = (self.p, self.address(), self.place());
        let (length, global) = (self.rng.random_range(0..=8), self.rng.random_range(0..3));
        let stable = self.rng.random_range(4_080..4_110);
        let load = ["load", "load8_s", "load16_u", "load32_s"].choose(&mut self.rng).unwrap();
        let wide =
            ["load", "load8x8_s", "load32_zero", "load16_splat"].choose(&mut self.rng).unwrap();
        let fresh = "(local.set $block (call $block)) (i64.store (local.get $block) (i64.const 0))";
        let widen = if p == "i32" { "i64.extend_i32_u" } else { "i64.add (i64.const 0)" };
        match self.rng.random_range(0..12) {
            0..3 => format!("(i64.{load} {address})"),
            3 => format!("(i64x2.extract_lane {} (v128.{wide} {address}))", length % 2),
            4 => format!(
                "(i64x2.extract_lane 0 (v128.load16_lane {} 1 {} (v128.const i64x2 1 2)))",
                address.split_once(' ').unwrap().0,
                address.split_once(' ').unwrap().1
            ),
            5 => format!("(i64.reinterpret_f64 (f64.load {address}))"),
            6 => format!(
                "{fresh} (memory.copy (local.get $block) ({p}.const {place}) ({p}.const {length})) (i64.load (local.get $block))"
            ),
            7 => format!(
                "{fresh} (call $read ({widen} (local.get $block)) (i64.const {stable}) (i64.const {length})) (i64.load (local.get $block))"
            ),
            8 => format!("(global.get $g{global})"),
            9 => format!(
                "(if (i32.load8_u {address}) (then (global.set $g{global} (i64.const 5)))) (global.get $g{global})"
            ),
            10 => format!("(call $append ({p}.const {place}) ({p}.const {length})) (i64.const 0)"),
            _ if length % 2 == 0 => format!("({widen} (memory.size))"),
            _ => "(call $size)".to_owned(),
        }
    }

    fn write(&mut self) -> String {
        let (p, address, value) =
            (self.p, self.address(), "(i64.rem_u (global.get $turn) (i64.const 3))");
        match self.rng.random_range(0..12) {
            0..7 => format!("(i64.store8 {address} {value})"),
            7 => format!("(global.set $g{} {value})", self.rng.random_range(0..3)),
            8..11 => format!(
                "(i64.store ({p}.const {STATE}) {value}) (call $write (i64.const {}) (i64.const {STATE}) (i64.const 1))",
                self.rng.random_range(4_080..4_118)
            ),
            _ if self.rng.random() => format!("(drop (memory.grow ({p}.const 1)))"),
            _ => "(drop (call $grow (i64.const 1)))".to_owned(),
        }
    }

    /// Its allocator has the shape of one of Motoko's.
    fn module(&mut self) -> String {
        let (p, mut methods) = (self.p, String::new());
        for method in 0..METHODS {
            let mut body = String::new();
            for _ in 0..self.rng.random_range(1..4) {
                if self.rng.random_ratio(1, 6) {
                    body += &self.write();
                }
                body += &format!("{} (call $give)", self.value());
            }
            let write = self.write();
            methods += &format!(
                r#"(func (export "canister_query q{method}") (local $block {p}) {body} (call $reply))
                (func (export "canister_update u{method}") (drop (call $block))
                    (global.set $turn (i64.add (global.get $turn) (i64.const 1))) {write} (call $reply))"#
            );
        }
        let (memory, opening, word) = match p {
            "i32" => ("20", "(drop (call $hp)) (drop (memory.size))", 4),
            _ => (
                "i64 20",
                "(if (i64.ge_u (local.get 0) (i64.const 0x4000001)) (then (drop (memory.grow (i64.const 1)))))",
                8,
            ),
        };
        format!(
            r#"(module (import "ic0" "msg_reply" (func $reply))
            (import "ic0" "msg_reply_data_append" (func $append (param {p} {p})))
            (import "ic0" "stable64_read" (func $read (param i64 i64 i64)))
            (import "ic0" "stable64_write" (func $write (param i64 i64 i64)))
            (import "ic0" "stable64_grow" (func $grow (param i64) (result i64)))
            (import "ic0" "stable64_size" (func $size (result i64)))
            (memory {memory}) (global $sp (mut {p}) ({p}.const {STATE})) (global $hp (mut {p}) ({p}.const 0x10ffff))
            (global $turn (mut i64) (i64.const 0))
            (global $g0 (mut i64) (i64.const 0)) (global $g1 (mut i64) (i64.const 1)) (global $g2 (mut i64) (i64.const 2))
            (func $hp (result {p}) (global.get $hp))
            (func $allocate (param {p}) (result {p}) {opening} (global.get $hp)
                (global.set $hp ({p}.add (global.get $hp) ({p}.mul (local.get 0) ({p}.const {word})))))
            (func $block (result {p}) ({p}.add (call $allocate ({p}.const 2)) ({p}.const 1)))
            (func $give (param i64) (local $at {p}) (local.set $at ({p}.sub (global.get $sp) ({p}.const 16)))
                (i64.store (local.get $at) (local.get 0)) (call $append (local.get $at) ({p}.const 8)))
            (func (export "canister_init") (drop (call $grow (i64.const 1))))
            {methods})"#
        )
    }
}

#[test]
fn no_answer_differs_from_that_of_level_off() {
    let programs =
        std::env::var("GENERATED_QUERIES").map_or(24, |it| it.parse::<u64>().unwrap() / 800);
    let mut kept = [0, 0];
    for seed in 0..programs {
        let width = seed as usize % 2;
        let mut generator =
            Generator { rng: ChaCha8Rng::seed_from_u64(seed), p: ["i32", "i64"][width] };
        let install = Install::new(&Module::new(generator.module()).unwrap());
        let replicas = [Replica::builder().read_sets().build(), at(Tracking::Off)];
        let [id, _] = replicas.each_ref().map(|it| it.install(&install).unwrap());

        for step in 0..1_000 {
            let (method, is_update) =
                (generator.rng.random_range(0..METHODS), generator.rng.random_ratio(1, 5));
            let name = format!("{}{method}", if is_update { 'u' } else { 'q' });
            let [ours, truth] = replicas.each_ref().map(|it| match is_update {
                true => it.update(&Call::new(id, &name)).unwrap(),
                false => Response::clone(&it.query(&Call::new(id, &name)).unwrap()),
            });
            assert!(truth.reply().is_ok() && ours == truth, "seed {seed}, step {step}: {name}");
        }

        let reports = replicas[0].read_set_reports();
        assert!(
            reports.iter().all(|it| it.recorded > 0 && !it.is_switched_off),
            "seed {seed}: {reports:#?}"
        );
        kept[width] += reports.iter().map(|it| it.kept).sum::<u64>();
    }
    assert!(kept.iter().all(|it| *it > programs * 100), "{kept:?}");
}
