//! Recognises the functions with which 64-bit Motoko calculates on `Int` and `Nat`.
//!
//! A name or a shape would be a guess. So a function must have the code of a known compiler, instruction
//! for instruction, and so must all that it calls, down to the allocator.

use std::collections::BTreeMap;

use wasm_encoder::Encode;
use wasm_encoder::reencode::{Reencode, RoundtripReencoder};
use wasmparser::Operator::{self, *};

use super::Operation;
use crate::module::{Module, Shape};

const KNOWN: &str = include_str!("arithmetic.txt");

/// Each begins by testing both operands against this mask, for its path with no big numbers.
const SMALL_TEST: Operator<'_> = I64Const { value: -0xffff_ffff };
const MAX_CANDIDATES: usize = 16;
const MAX_INSTRUCTIONS: usize = 50_000;

pub fn find(module: &Module) -> BTreeMap<u32, Operation> {
    let is_known = |print: &str| KNOWN.lines().any(|line| line.starts_with(print));
    let known =
        candidates(module).filter(|it| fingerprint(module, it.0).is_some_and(|it| is_known(&it)));
    known.collect()
}

/// What `arithmetic.txt` must list for this module's arithmetic to be followed.
#[doc(hidden)]
pub fn arithmetic_fingerprints(module: &Module) -> Vec<String> {
    candidates(module).filter_map(|(function, _)| fingerprint(module, function)).collect()
}

fn candidates(module: &Module) -> impl Iterator<Item = (u32, Operation)> {
    let all = (module.imports.len() as u32..).zip(&module.shapes);
    let small =
        all.filter(|(_, it)| module.heap.is_64_bit && it.arity == (2, 1) && it.instructions < 200);
    let found = small.filter_map(|(index, shape)| {
        let code = module.code(shape);
        code.iter().take(4).find(|op| **op == SMALL_TEST)?;
        let operation = code.iter().rev().find_map(|op| match op {
            I64Sub => Some(Operation::Sub),
            I64Mul => Some(Operation::Mul),
            I64DivS | I64DivU => Some(Operation::DivSigned),
            I64RemS | I64RemU => Some(Operation::RemSigned),
            _ => None,
        });
        Some((index, operation.unwrap_or(Operation::Add)))
    });
    found.take(MAX_CANDIDATES)
}

/// Gives numbers in the order of first use, since linkers and shrinkers number things anew.
fn renumber(seen: &mut Vec<u32>, index: &mut u32) {
    let position = seen.iter().position(|it| it == index).unwrap_or(seen.len());
    if position == seen.len() {
        seen.push(*index);
    }
    *index = position as u32;
}

/// The functions on digits return an error code, and get addresses only from the allocator. That changes
/// with nearly every release, and sees no digit.
fn is_allocation(caller: &Shape, callee: &Shape) -> bool {
    caller.arity.1 == 1 && !caller.returns_i64 && callee.returns_i64
}

/// A hash of the function and of all that it calls on its way to a result.
fn fingerprint(module: &Module, function: u32) -> Option<String> {
    let (mut functions, mut globals, mut bytes) = (vec![function], Vec::new(), Vec::new());
    let (mut done, mut instructions) = (0, 0);
    while let Some(function) = functions.get(done) {
        let shape = module.shape(*function)?;
        instructions += shape.instructions;
        (instructions <= MAX_INSTRUCTIONS).then_some(())?;
        let mut locals = (0..shape.arity.0 as u32).collect();
        for mut op in without_traps(module.code(shape)) {
            match &mut op {
                Call { function_index } if is_allocation(shape, module.shape(*function_index)?) => {
                    *function_index = u32::MAX;
                }
                Call { function_index } => renumber(&mut functions, function_index),
                GlobalGet { global_index } | GlobalSet { global_index } => {
                    renumber(&mut globals, global_index)
                }
                LocalGet { local_index } | LocalSet { local_index } | LocalTee { local_index } => {
                    renumber(&mut locals, local_index);
                }
                CallIndirect { .. } | ReturnCall { .. } | ReturnCallIndirect { .. } => return None,
                _ => {}
            }
            RoundtripReencoder.instruction(op).ok()?.encode(&mut bytes);
        }
        done += 1;
    }
    Some(blake3::hash(&bytes).to_hex()[..32].to_owned())
}

/// Leaves out what leads straight to a trap, which has the program's own messages, and each empty `else`.
fn without_traps(code: Vec<Operator<'_>>) -> Vec<Operator<'_>> {
    let steers = |op: &Operator<'_>| {
        matches!(op, Block { .. } | Loop { .. } | If { .. } | Else | End | Unreachable | Return)
            || matches!(op, Br { .. } | BrIf { .. } | BrTable { .. })
    };
    let mut kept = Vec::new();
    for op in code {
        match op {
            Unreachable => kept.truncate(kept.iter().rposition(steers).map_or(0, |last| last + 1)),
            End => _ = kept.pop_if(|last| *last == Else),
            _ => {}
        }
        kept.push(op);
    }
    kept
}
