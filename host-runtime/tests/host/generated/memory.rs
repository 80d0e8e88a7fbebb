//! Generated code that reads and writes a few bytes of memory, with overlaps and at any alignment.

use rand::Rng;

use super::program::Generator;

/// The size of the memory, which holds the shadow build's filter twice.
const HEAP: u64 = 2 << 16;

/// A load and a store that move the same number of bytes, or else fewer.
const COPIES: [(&str, &str); 14] = [
    ("i64.load", "i64.store"),
    ("i64.load", "i64.store32"),
    ("i64.load", "i64.store8"),
    ("i64.load32_u", "i64.store"),
    ("i64.load32_s", "i64.store"),
    ("i64.load16_u", "i64.store16"),
    ("i32.load", "i32.store"),
    ("i32.load8_u", "i32.store"),
    ("i32.load16_s", "i32.store"),
    ("f64.load", "f64.store"),
    ("v128.load", "v128.store"),
    ("v128.load", "v128.store64_lane 1"),
    ("v128.load64_splat", "v128.store"),
    ("v128.load8x8_u", "v128.store"),
];

impl Generator<'_> {
    fn address(&mut self) -> u64 {
        let near = match self.rng.random_range(0..3) {
            0 => self.rng.random_range(0..32),
            _ => 8 * self.rng.random_range(0..4),
        };
        match self.rng.random_range(0..60) {
            0 => HEAP - near,
            // These lie across the end of the filter, or share its entries with the usual ones.
            1..5 => HEAP / 2 - 12 + near,
            5..10 => HEAP / 2 + 64 + near,
            _ => 64 + near,
        }
    }

    fn pointer_to(&self, address: u64) -> String {
        format!("({}.const {address})", self.pointer)
    }

    /// An instruction and its first operand, with the address split between them at random.
    fn access(&mut self, instruction: &str, address: u64) -> String {
        let offset = self.rng.random_range(0..=address) * self.rng.random_range(0..2);
        let (name, lane) = instruction.split_once(' ').unwrap_or((instruction, ""));
        format!("{name} offset={offset} {lane} {}", self.pointer_to(address - offset))
    }

    fn copy(&mut self, (load, store): (&str, &str), to: u64, from: u64) -> String {
        let (load, store) = (self.access(load, from), self.access(store, to));
        match load.starts_with("i32") && self.rng.random() {
            true => format!("(local.set $word ({load})) ({store} (local.get $word))"),
            false => format!("({store} ({load}))"),
        }
    }

    /// An `i64` made of whatever is there.
    pub(super) fn load(&mut self) -> String {
        let address = self.address();
        match self.rng.random_range(0..8) {
            0 => {
                format!("(i64.extend_i32_u (i32.wrap_i64 ({})))", self.access("i64.load", address))
            }
            1 => {
                let load = self.access("v128.load64_lane 1", address);
                format!("(i64x2.extract_lane 1 ({load} (v128.load {})))", self.pointer_to(64))
            }
            _ => {
                let load = self.pick(&["i64.load", "i64.load", "i64.load32_u", "i64.load8_s"]);
                format!("({})", self.access(load, address))
            }
        }
    }

    /// Stores a value, moves it, touches the bytes around it, and loads it.
    pub(super) fn through_memory(&mut self, value: String, depth: u32) -> String {
        let (from, to) = (self.address(), self.address());
        let store = format!("({} {value})", self.access("i64.store", from));
        let (source, target) = (self.pointer_to(from), self.pointer_to(to));
        let halves = ("i32.load", "i32.store");
        let moved = match self.rng.random_range(0..5) {
            0 => format!("(memory.copy {target} {source} {})", self.pointer_to(12)),
            1 => self.copy(halves, to, from) + &self.copy(halves, to + 4, from + 4),
            2 => self.copy(("v128.load", "v128.store"), to, from),
            3 => format!("(i64.store {target} (call $by_reference {source} (i32.const 3)))"),
            _ => self.copy(COPIES[0], to, from),
        };
        let noise: String =
            (0..self.rng.random_range(0..2)).map(|_| self.touch_memory(depth)).collect();
        format!("(block (result i64) {store} {moved} {noise} ({}))", self.access("i64.load", to))
    }

    pub(super) fn touch_memory(&mut self, depth: u32) -> String {
        let (from, to, length) = (self.address(), self.address(), self.rng.random_range(0..20));
        let [source, target, size] = [from, to, length].map(|it| self.pointer_to(it));
        match self.rng.random_range(0..20) {
            0..6 => {
                let store = self.pick(&["i64.store", "i64.store", "i64.store32", "i64.store8"]);
                format!("({} {})", self.access(store, to), self.value(depth))
            }
            6..12 => {
                let instructions = COPIES[self.rng.random_range(0..COPIES.len())];
                self.copy(instructions, to, from)
            }
            12 | 13 => format!("(memory.copy {target} {source} {size})"),
            14 => format!("(memory.fill {target} (i32.load8_u {source}) {size})"),
            15 => format!("(memory.init 0 {target} (i32.const 1) (i32.const {length}))"),
            16 => format!(
                "(call $arg_copy {target} {} {})",
                self.pointer_to(0),
                self.pointer_to(length % 7)
            ),
            17 => format!("(call $append {source} {size})"),
            18 => format!("(if {} (then (call $trap {source} {size})))", self.condition(depth)),
            // An address that depends on the time.
            _ => {
                let address = format!(
                    "(i64.or (i64.and {} (i64.const 24)) (i64.const 64))",
                    self.value(depth)
                );
                let wrap = if self.pointer == "i32" { "i32.wrap_i64" } else { "" };
                format!("{address} {wrap} {} i64.store", self.constant())
            }
        }
    }
}
