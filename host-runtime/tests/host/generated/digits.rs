//! Generated code that takes a value apart into digits or halves, and works on those, as big numbers do.

use rand::Rng;
use rand::seq::IndexedRandom;

use super::program::{BITWISE, COMPARISONS, Generator};

const NARROW: [&str; 10] =
    ["div_u", "div_u", "rem_u", "rem_u", "and", "and", "add", "div_s", "shr_u", "or"];
const NARROW_CONSTANTS: [i32; 9] = [2, 3, 8, 15, 0, -1, -8, i32::MIN, i32::MAX];
const WIDTHS: [u32; 7] = [1, 2, 3, 4, 28, 32, 60];

impl Generator<'_> {
    pub(super) fn in_digits(&mut self, inner: String, depth: u32) -> String {
        let (local, bits) = (self.local(), *WIDTHS.choose(self.rng).unwrap());
        let (value, again) =
            (format!("(local.tee {local} {inner})"), format!("(local.get {local})"));
        // Now and then the parts do not quite fit together.
        let [high_offset, low_offset, slack] = [(); 3].map(|()| self.seldom());
        match self.rng.random_range(0..10) {
            8 => {
                let rest = format!("(i64.rem_u (i64.add {again} {low_offset}) (i64.const {bits}))");
                format!("(i64.add {value} (i64.sub {slack} {rest}))")
            }
            9 => {
                let [first, second] = [(); 2].map(|()| self.pick(&["1", "1", "2", "3", "-1"]));
                let other =
                    format!("(i64.mul (i64.add {again} {low_offset}) (i64.const {second}))");
                format!("(i64.add (i64.mul {value} (i64.const {first})) {other})")
            }
            0..3 => {
                let (join, mask) = (self.pick(&["add", "or", "or", "xor"]), (1_u64 << bits) - 1);
                let shift = self.pick(&["shr_u", "shr_u", "shr_s"]);
                let high =
                    format!("(i64.{shift} (i64.add {value} {high_offset}) (i64.const {bits}))");
                let high = format!("(i64.add (i64.shl {high} (i64.const {bits})) {slack})");
                let low = format!("(i64.and (i64.add {again} {low_offset}) (i64.const {mask}))");
                format!("(i64.{join} {high} (i64.add {low} {}))", self.seldom())
            }
            3 => {
                let (factor, divisor) = (self.pick(&["4", "6", "-4"]), self.pick(&["2", "3", "4"]));
                let division = self.pick(&["div_u", "div_u", "div_s"]);
                let product = format!("(i64.add (i64.mul {value} (i64.const {factor})) {slack})");
                format!("(i64.{division} {product} (i64.const {divisor}))")
            }
            4 => {
                let (operation, constant) = (self.pick(&["div_s", "rem_s"]), self.constant());
                format!("(i64.{operation} (i64.sub {constant} {value}) (i64.const {bits}))")
            }
            5 => {
                let remainder = format!("(i64.rem_u {value} (i64.const {}))", bits + 3);
                let mask = self.pick(&["1", "3", "7", "15"]);
                format!("(i64.and (i64.add {remainder} {slack}) (i64.const {mask}))")
            }
            6 => {
                let (operation, other) = (self.pick(&BITWISE), self.value(depth));
                format!("(i64.{operation} (i64.shl {value} (i64.const {bits})) {other})")
            }
            _ => {
                format!("(i64.ctz (i64.or (i64.shl {value} (i64.const 2)) {}))", self.value(depth))
            }
        }
    }

    /// Mostly zero.
    fn seldom(&mut self) -> String {
        format!("(i64.const {})", self.pick(&["0", "0", "0", "0", "1", "-1", "4", "16"]))
    }

    fn narrow_constant(&mut self) -> String {
        match self.rng.random() {
            true => format!("(i32.const {})", NARROW_CONSTANTS.choose(self.rng).unwrap()),
            false => format!("(i32.wrap_i64 {})", self.constant()),
        }
    }

    /// An `i32` that is made from the low half of `wide`.
    fn half(&mut self, wide: String) -> String {
        let mut half = format!("(i32.wrap_i64 {wide})");
        for _ in 0..self.rng.random_range(0..3) {
            half = match self.rng.random_range(0..8) {
                0 => format!("(local.tee $half {half})"),
                1 => format!("(block (result i32) {half})"),
                2 => format!("(i32.and {half} (local.get $half))"),
                3 => format!(
                    "(block (result i32) (i32.store ({p}.const 68) {half}) (i32.load ({p}.const 68)))",
                    p = self.pointer
                ),
                _ => format!("(i32.{} {half} {})", self.pick(&NARROW), self.narrow_constant()),
            };
        }
        half
    }

    pub(super) fn through_half(&mut self, inner: String) -> String {
        format!("(i64.extend_i32_{} {})", self.pick(&["u", "u", "u", "s"]), self.half(inner))
    }

    pub(super) fn condition_on_half(&mut self, value: String, depth: u32) -> String {
        let (comparison, half) = (self.pick(&COMPARISONS), self.half(value));
        match self.rng.random_range(0..6) {
            0 => format!("(i32.eqz {half})"),
            // The `i32` itself decides a branch.
            1 => format!("(if (result i32) {half} (then (i32.const 1)) (else (i32.const 0)))"),
            2 => {
                let other = self.value(depth);
                format!("(i32.{comparison} {half} {})", self.half(other))
            }
            3 => format!("(i32.{comparison} {} {half})", self.narrow_constant()),
            _ => format!("(i32.{comparison} {half} {})", self.narrow_constant()),
        }
    }
}
