//! Random Wasm that sends the time and the balance through everything that a value can go through.

use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

/// The constants put boundaries within this many nanoseconds of the start.
pub const WINDOW: u64 = 40;

pub const COMPARISONS: [&str; 10] =
    ["eq", "ne", "lt_u", "lt_s", "gt_u", "gt_s", "le_u", "le_s", "ge_u", "ge_s"];
const WITH_SMALL: [&str; 12] = [
    "div_u", "div_u", "div_s", "rem_u", "rem_s", "shr_u", "shr_s", "shl", "mul", "and", "or", "xor",
];
const SMALL: [&str; 14] =
    ["2", "2", "3", "4", "7", "16", "61", "65", "1", "0", "-1", "-3", "-4", "-16"];
/// Masks of high bits, of low bits, and of both, as Motoko's big numbers use.
const MASKS: [u64; 6] = [1 << 60, 1 << 63, !(1 << 58), (1 << 60) - 1, !0 << 32 | 1, 0x55];
pub const BITWISE: [&str; 3] = ["and", "or", "xor"];
const OTHERS: [&str; 14] = [
    "add", "sub", "sub", "mul", "div_u", "div_s", "rem_u", "shl", "shr_u", "shr_s", "and", "or",
    "xor", "rotl",
];

pub struct Generator<'a> {
    pub rng: &'a mut ChaCha8Rng,
    pub start: u64,
    /// The type of an address: `i32` or `i64`.
    pub pointer: &'static str,
}

impl Generator<'_> {
    pub fn module(&mut self, queries: usize) -> String {
        let (offset, limit, p) = (self.constant(), self.constant(), self.pointer);
        // Only a 32-bit module has the call that returns the balance as a value.
        let balance = match p {
            "i32" => r#"(import "ic0" "canister_cycle_balance" (func $balance (result i64)))"#,
            _ => {
                "(func $balance (result i64) (call $balance128 (i64.const 8)) (i64.load (i64.const 8)))"
            }
        };
        let (many, heavy) = ("i64 ".repeat(13), "i32 ".repeat(3_900));
        // No build follows a function with so many variables.
        let too_many = "i32 ".repeat(4_100);
        let mut text = format!(
            r#"(module
            (import "ic0" "time" (func $time (result i64)))
            (import "ic0" "canister_cycle_balance128" (func $balance128 (param {p})))
            (import "ic0" "performance_counter" (func $counter (param i32) (result i64)))
            (import "ic0" "msg_arg_data_copy" (func $arg_copy (param {p} {p} {p})))
            (import "ic0" "msg_reply_data_append" (func $append (param {p} {p})))
            (import "ic0" "msg_reply" (func $reply))
            (import "ic0" "trap" (func $trap (param {p} {p})))
            {balance}
            (memory {p} 2)
            (data "0123456789abcdefghijklmnopqrstuvwxyz")
            (global $g (mut i64) (i64.const 0))
            (table funcref (elem $now $same $choose))
            (func $now (result i64) (call $time))
            (func $same (param i64) (result i64) (local.get 0))
            (func $shifted (result i64) (return (i64.add (call $now) {offset})))
            (func $over (param i64) (result i64) (i64.div_u (i64.sub (call $shifted) (local.get 0)) (i64.const 7)))
            (func $unrelated (result i64) (drop (call_indirect (result i64) (i32.const 0))) (drop (call $now)) (i64.const 3))
            (func $tail (result i64) (return_call $now))
            (func $capped (result i64) (local i64)
                (if (i64.lt_u (local.tee 0 (call $now)) {limit}) (then (return (local.get 0))))
                {limit})
            (func $choose (param i64 i32 i64) (result i64)
                (if (local.get 1) (then (return (call $swap (local.get 2) (local.get 0) (i32.const 3)))))
                (i64.extend_i32_u (i64.lt_s (local.get 0) (local.get 2))))
            (func $swap (param i64 i64 i32) (result i64)
                (if (i32.eqz (local.get 2)) (then (return (i64.div_u (local.get 0) (i64.const 5)))))
                (call $swap (local.get 1) (local.get 0) (i32.sub (local.get 2) (i32.const 1))))
            (func $hand_on (param i64) (result i64) (return_call $choose (local.get 0) (i32.const 0) {limit}))
            (func $tagged (param i64) (result i64)
                (if (result i64) (i64.eqz (i64.shr_u (local.get 0) (i64.const 61)))
                    (then (i64.or (i64.shl (local.get 0) (i64.const 2)) (i64.const 2)))
                    (else (i64.const 1))))
            (func $is_tagged_less (param i64 i64) (result i32)
                (if (result i32) (i32.wrap_i64 (i64.ctz (i64.or (local.get 0) (local.get 1))))
                    (then (i64.lt_s (i64.and (local.get 0) (i64.const -4)) (i64.and (local.get 1) (i64.const -4))))
                    (else (i32.const 7))))
            (func $pair (param i64 i64) (result i64 i64) (local.get 1) (local.get 0))
            (func $third (param i64 i64 i64) (result i64) (local.get 2))
            (func $last_two (param i64 i64 i64 i32 {many}) (result i64) (i64.sub (local.get 15) (local.get 16)))
            (func $leave_if (param i64 i32) (result i64) (drop (br_if 0 (local.get 0) (local.get 1))) {limit})
            (func $overflow (param i64) (result i64) (local {heavy})
                (i64.add (call $overflow (local.get 0)) (i64.const 1)))
            (func $unfollowed (param i64 i32) (result i64) (local {too_many})
                (if (local.get 1) (then (return (i64.div_u (i64.load ({p}.const 72)) (i64.const 9)))))
                (i64.store ({p}.const 80) (i64.const 5))
                (memory.copy ({p}.const 88) ({p}.const 64) ({p}.const 4))
                (i64.div_u (select (call $same (local.get 0)) (call $over (local.get 0)) (i32.load8_u ({p}.const 90)))
                    (i64.const 5)))
            (func $by_reference (param $at {p}) (param $depth i32) (result i64)
                (if (i32.eqz (local.get $depth)) (then (br 1 (i64.load (local.get $at)))))
                (i64.store offset=9 (local.get $at) (i64.load (local.get $at)))
                (call $by_reference ({p}.add (local.get $at) ({p}.const 9)) (i32.sub (local.get $depth) (i32.const 1))))
            (func $emit (param i64) (i64.store ({p}.const 0) (local.get 0)) (call $append ({p}.const 0) ({p}.const 8)))"#
        );
        for index in 0..queries {
            let first = format!("(local.set 0 {})", self.source());
            let rest: String =
                (0..self.rng.random_range(1..4)).map(|_| self.statement(2)).collect();
            text += &format!(
                r#"(func (export "canister_query {index}") (local i64 i64 i64) (local $turns i32) (local $word i32) (local $half i32)
                    {first} {rest} (call $emit (call $counter (i32.const 0))) (call $reply))"#
            );
        }
        text + ")"
    }

    pub(super) fn pick<'t>(&mut self, choices: &[&'t str]) -> &'t str {
        choices.choose(self.rng).unwrap()
    }

    pub(super) fn local(&mut self) -> u32 {
        self.rng.random_range(0..3)
    }

    /// Near zero, the start, and whatever makes a sum with the start wrap or change its sign.
    pub(super) fn constant(&mut self) -> String {
        let (start, sign) = (self.start, 1_u64 << 63);
        let anchors = [
            0,
            0,
            start,
            start,
            start,
            start.wrapping_neg(),
            start ^ sign,
            sign.wrapping_sub(start),
            sign,
            start / 7,
        ];
        let anchor = *anchors.choose(self.rng).unwrap();
        let distance = self.rng.random_range(0..WINDOW);
        let value = if self.rng.random_bool(0.7) {
            anchor.wrapping_add(distance)
        } else {
            anchor.wrapping_sub(distance)
        };
        format!("(i64.const {value})")
    }

    fn source(&mut self) -> String {
        let call = match self.rng.random_range(0..16) {
            0..5 => "call $time",
            5..9 => "call $now",
            9 => "call $shifted",
            10 => return format!("(call $over {})", self.constant()),
            11 | 12 => "call $balance",
            _ => self.pick(&[
                "call $tail",
                "call $capped",
                "call $unrelated",
                "call_indirect (result i64) (i32.const 0)",
            ]),
        };
        format!("({call})")
    }

    pub(super) fn value(&mut self, depth: u32) -> String {
        let Some(depth) = depth.checked_sub(1) else {
            return match self.rng.random_range(0..6) {
                0 => self.constant(),
                1 | 2 => self.source(),
                3 => "(local.get 0)".to_owned(),
                _ => format!("(local.get {})", self.local()),
            };
        };
        let inner = self.value(depth);
        match self.rng.random_range(0..58) {
            47..53 => self.in_digits(inner, depth),
            53..56 => self.through_half(inner),
            56 => format!("(call $unfollowed {inner} {})", self.condition(depth)),
            57 => format!(
                "(call $unfollowed {} (i32.const {}))",
                self.constant(),
                self.pick(&["0", "1"])
            ),
            0..8 => inner,
            8..12 => format!("(i64.{} {inner} {})", self.pick(&["add", "sub"]), self.constant()),
            12 | 13 => format!(
                "(i64.{} {} {inner})",
                self.pick(&["add", "sub", "sub", "mul", "div_u"]),
                self.constant()
            ),
            14..18 | 30 | 31 => {
                format!(
                    "(i64.{} {inner} (i64.const {}))",
                    self.pick(&WITH_SMALL),
                    self.pick(&SMALL)
                )
            }
            32..37 => self.through_memory(inner, depth),
            37 => self.load(),
            38 => format!("(call $tagged {inner})"),
            // The same value on both sides, as in `t - t % c` or a check for overflow.
            39 | 40 => {
                let (local, outer) =
                    (self.local(), self.pick(&["sub", "sub", "sub", "add", "xor"]));
                let operation =
                    self.pick(&["rem_u", "rem_u", "rem_s", "and", "or", "add", "div_u"]);
                let other = format!(
                    "(i64.{operation} (local.get {local}) (i64.const {}))",
                    self.pick(&SMALL)
                );
                format!("(i64.{outer} (local.tee {local} {inner}) {other})")
            }
            41 => format!("(i64.ctz (i64.shl {inner} (i64.const {})))", self.pick(&SMALL)),
            42 => format!("(i64.clz {inner})"),
            43 | 44 => {
                let mask = *MASKS.choose(self.rng).unwrap();
                format!("(i64.{} {inner} (i64.const {mask}))", self.pick(&BITWISE))
            }
            45 | 46 => format!("(i64.{} {inner} {})", self.pick(&BITWISE), self.constant()),
            18 | 19 => format!("(i64.{} {inner} {})", self.pick(&OTHERS), self.value(depth)),
            20 | 21 => format!("(local.tee {} {inner})", self.local()),
            22 | 23 => format!("(select {inner} {} {})", self.value(depth), self.condition(depth)),
            // The first operand stays on the stack while other code runs and branches.
            24 => format!(
                "(i64.add {inner} (block (result i64) {} {}))",
                self.statement(depth),
                self.constant()
            ),
            _ => self.detour(inner, depth),
        }
    }

    fn detour(&mut self, inner: String, depth: u32) -> String {
        let (other, condition) = (self.value(depth), self.condition(depth));
        match self.rng.random_range(0..27) {
            // Several results of one instruction come before the value.
            22 => format!("(call $third (call $pair {other} (i64.const 1)) {inner})"),
            23 => format!("(call $leave_if {inner} {condition})"),
            24 => format!(
                "(if (result i64) (i32.and {condition} {}) (then (call $overflow {})) (else {other}))",
                self.condition(depth),
                self.through_memory(inner, depth)
            ),
            // The two values may move alike.
            25 => {
                format!("(i64.sub (call $same {inner}) (call $leave_if (local.get 0) {condition}))")
            }
            26 => format!("(i64.rem_u (i64.div_u {inner} (i64.const 3)) (i64.const 4))"),
            17 => format!("(block (result i64) (call $pair {inner} {other}) (drop))"),
            18 => format!(
                "(call $last_two {} (i32.const 0) {} {inner} {other})",
                "(local.get 0)".repeat(3),
                "(local.get 1)".repeat(11)
            ),
            // The index may be of another type, or outside the table.
            19 => format!(
                "(call_indirect (param i64) (result i64) {inner} (i32.shl (i32.const 1) {condition}))"
            ),
            // The branch that comes first in the code is taken in a later turn.
            20 => format!(
                "(block (result i64) (local.set $word (i32.const 0)) (loop
                    (if (local.get $word) (then (br 2 {other})))
                    (drop (br_if 1 {inner} {condition}))
                    (br_if 0 (local.tee $word (i32.const 1)))) unreachable)"
            ),
            21 => format!(
                "(i64.extend_i32_u (i32.wrap_i64 (i64.shl {inner} (i64.const {}))))",
                self.pick(&["31", "32"])
            ),
            11..15 => format!("(call $choose {inner} {condition} {other})"),
            15 => format!(
                "(call_indirect (param i64 i32 i64) (result i64) {inner} {condition} {other} (i32.const 2))"
            ),
            16 => format!("(call $hand_on {inner})"),
            0 => format!("(if (result i64) {condition} (then {inner}) (else {other}))"),
            1 => format!("(block (result i64) (drop (br_if 0 {inner} {condition})) {other})"),
            2 => format!(
                "(block (result i64) (i64.add (i64.const 1) (block (result i64) (br_table 0 1 {inner} {condition}))))"
            ),
            3 => format!(
                "(block (result i64) {inner} (loop (param i64) (result i64) (i64.add {other})))"
            ),
            4 => format!("(block (result i64) {inner} {other} (br 0) (i64.add))"),
            5 => format!("(call $same {inner})"),
            6 => format!("(call_indirect (param i64) (result i64) {inner} (i32.const 1))"),
            7 => format!("(block (result i64) (global.set $g {inner}) (global.get $g))"),
            8 => format!("(block (result i64) (i64.add (br_if 0 {inner} {condition}) {other}))"),
            9 => format!("(i64.extend_i32_s (i32.wrap_i64 {inner}))"),
            _ => format!("(i64.trunc_sat_f64_u (f64.convert_i64_u {inner}))"),
        }
    }

    pub(super) fn condition(&mut self, depth: u32) -> String {
        let (comparison, value) = (self.pick(&COMPARISONS), self.value(depth));
        match self.rng.random_range(0..16) {
            13.. => self.condition_on_half(value, depth),
            // Two scrambled values, which have one handle and move differently.
            11 => {
                let (local, after) = (self.local(), self.pick(&["add", "div_u", "rem_u", "mul"]));
                let [left, right] =
                    [format!("(local.tee {local} {value})"), format!("(local.get {local})")].map(
                        |it| {
                            format!(
                                "(i64.{after} (i64.xor {it} (i64.const {})) (i64.const 3))",
                                self.pick(&SMALL)
                            )
                        },
                    );
                format!("(i64.{comparison} {left} {right})")
            }
            12 => format!(
                "(i64.{comparison} (i64.{} {value} (i64.const {})) {})",
                self.pick(&BITWISE),
                self.pick(&SMALL),
                self.constant()
            ),
            8 => format!(
                "(call $is_tagged_less (call $tagged {value}) (call $tagged {}))",
                self.constant()
            ),
            9 => format!("(call $is_tagged_less {} (call $tagged {value}))", self.value(depth)),
            10 => {
                let (local, offset) = (self.local(), self.constant());
                format!(
                    "(i64.{comparison} (local.tee {local} {value}) (i64.add (local.get {local}) {offset}))"
                )
            }
            0 => format!("(i64.eqz {value})"),
            1 | 2 => format!("(i64.{comparison} {value} {})", self.value(depth)),
            3 | 4 => format!("(i64.{comparison} {} {value})", self.constant()),
            _ => format!("(i64.{comparison} {value} {})", self.constant()),
        }
    }

    fn statement(&mut self, depth: u32) -> String {
        match (self.rng.random_range(0..15), depth.checked_sub(1)) {
            (12.., _) => self.touch_memory(depth.saturating_sub(1)),
            (0 | 1, _) => format!("(local.set {} {})", self.local(), self.value(depth)),
            (2, _) => format!("(drop {})", self.value(depth)),
            (3, _) => format!("(call $emit {})", self.value(depth)),
            (4, _) => format!("(if {} (then (call $reply) (return)))", self.condition(depth)),
            (5 | 6, Some(depth)) => {
                format!("(if {} (then {}) (else {}))", self.condition(depth), self.statement(depth), self.statement(depth))
            }
            // Each turn hands the locals on, so that a value reaches one only through the back edge.
            (7, Some(depth)) => format!(
                "(loop {} (local.set 2 (local.get 1)) (local.set 1 {})
                    (br_if 0 (i32.lt_u (local.tee $turns (i32.add (local.get $turns) (i32.const 1))) (i32.const 4))))",
                self.statement(depth),
                self.value(depth),
            ),
            _ => format!("(call $emit (i64.extend_i32_u {}))", self.condition(depth)),
        }
    }
}
