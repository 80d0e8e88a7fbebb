//! A bulk instruction is charged by the byte before it runs, unless it is out of bounds.

use host_runtime::{Answer, Call, Install, Module, Replica, Response};

use crate::fixture::*;

const LIMIT: u64 = 50_000;
const HEAP: u64 = 2 << 16;
const SEGMENT: u64 = 60_000;

/// Runs an instruction with its three operands, on 32-bit and on 64-bit memory.
fn run(instruction: &str, operands: [u64; 3]) -> [Answer<Response>; 2] {
    ["i32", "i64"].map(|pointer| {
        let types = match instruction {
            "memory.fill" => [pointer, "i32", pointer],
            "memory.copy" => [pointer; 3],
            _ => [pointer, "i32", "i32"],
        };
        let constant = |(ty, value): (&str, u64)| match ty {
            "i32" => format!("(i32.const {})", value as u32),
            _ => format!("(i64.const {value})"),
        };
        let operands: String = types.into_iter().zip(operands).map(constant).collect();
        let text = format!(
            r#"(module (import "ic0" "msg_reply" (func $reply)) (memory {pointer} 2) (data "{}")
                (func (export "canister_query run") ({instruction} {operands}) (call $reply)))"#,
            "a".repeat(SEGMENT as usize),
        );
        let replica = Replica::builder().instruction_limit(LIMIT).build();
        let id = replica.install(&Install::new(&Module::new(text).unwrap())).unwrap();
        replica.query(&Call::new(id, "run")).unwrap()
    })
}

const INSTRUCTIONS: [&str; 3] = ["memory.fill", "memory.copy", "memory.init 0"];

#[test]
fn it_costs_its_bytes_and_its_pages() {
    for instruction in INSTRUCTIONS {
        for (length, pages) in [(0, 0), (1, 1), (5_000, 2)] {
            for answer in run(instruction, [HEAP - length, 7, length]) {
                answer.reply().unwrap();
                assert_eq!(answer.cost().work, 128 + length + 2_000 * pages, "{instruction}");
            }
        }
    }
}

#[test]
fn one_that_is_too_long_for_the_budget_reaches_the_limit() {
    for instruction in INSTRUCTIONS {
        for answer in run(instruction, [HEAP - SEGMENT, 0, SEGMENT]) {
            assert_mentions(reject(&answer), "exceeded the limit of 50000 instructions");
        }
    }
}

#[test]
fn one_that_is_out_of_bounds_says_so_and_costs_nothing_however_long_it_is() {
    let targets = [[HEAP - SEGMENT + 1, 0, SEGMENT], [1, 1, u64::MAX], [u64::MAX, 0, SEGMENT]];
    let targets = INSTRUCTIONS.into_iter().flat_map(|it| targets.map(|operands| (it, operands)));
    let sources = [
        ("memory.copy", [0, HEAP - SEGMENT + 1, SEGMENT]),
        ("memory.copy", [0, u64::MAX, SEGMENT]),
        ("memory.init 0", [0, 1, SEGMENT]),
        ("memory.init 0", [0, u64::MAX, SEGMENT]),
    ];
    for (instruction, operands) in targets.chain(sources) {
        for answer in run(instruction, operands) {
            assert_mentions(reject(&answer), "out of bounds");
            assert_eq!(answer.cost().work, 2_028, "{instruction} {operands:?}");
        }
    }
}
