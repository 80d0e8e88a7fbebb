//! Finds a module's allocator by its shape.

use std::collections::BTreeSet;
use std::ops::Range;

use wasmparser::Operator::{self, *};

use crate::module::{Module, Shape};

/// dlmalloc's `malloc` has about 2,000 instructions, and its `free` about 400.
const MALLOC_INSTRUCTIONS: Range<usize> = 1_000..4_000;
const FREE_INSTRUCTIONS: Range<usize> = 100..1_000;
/// Its state has this many bytes.
const STATE_BYTES: u64 = 456;
/// `malloc` first tests for a small request, which is one of up to this many bytes.
const SMALL_REQUEST: i32 = 244;
/// Motoko's incremental collector first tests for an object that is larger than a partition.
const PARTITIONS: [i64; 2] = [32 << 20, 64 << 20];
/// How far into a function such a test may come.
const OPENING: usize = 60;

#[derive(Clone)]
pub enum Allocator {
    /// Rust's. With its `state` reset, `realloc` and `memalign` work on our blocks as they are.
    Dlmalloc { malloc: u32, frees: Vec<u32>, state: Range<u64> },
    /// A function that takes a number of words, and returns their address less one.
    MotokoPartitions { allocate: u32 },
    /// A global that holds the next free address less one, as under Motoko's older collectors.
    MotokoBump { pointer: u32 },
}

impl Allocator {
    pub fn find(module: &Module, statics: &Range<u64>) -> Option<Self> {
        dlmalloc(module, statics)
            .or_else(|| motoko_partitions(module))
            .or_else(|| motoko_bump(module))
    }

    /// Its functions, with all that they call.
    pub fn functions(&self, module: &Module) -> BTreeSet<u32> {
        let mut open = match self {
            Self::Dlmalloc { malloc, frees, .. } => [&[*malloc], &frees[..]].concat(),
            Self::MotokoPartitions { allocate } => vec![*allocate],
            Self::MotokoBump { .. } => Vec::new(),
        };
        let mut all = BTreeSet::new();
        while let Some(function) = open.pop() {
            let shape = module.shape(function).filter(|_| all.insert(function));
            open.extend(shape.iter().flat_map(|it| &it.callees));
        }
        all
    }
}

/// The index and the code of each function whose shape is `wanted`.
fn functions(
    module: &Module,
    wanted: impl Fn(&Shape) -> bool,
) -> impl Iterator<Item = (u32, Vec<Operator<'_>>)> {
    let all = (module.imports.len() as u32..).zip(&module.shapes);
    all.filter(move |(_, shape)| wanted(shape)).map(|(index, shape)| (index, module.code(shape)))
}

fn only<T>(mut candidates: impl Iterator<Item = T>) -> Option<T> {
    candidates.next().filter(|_| candidates.next().is_none())
}

fn opens_with_constant(code: &[Operator<'_>], constants: [i64; 2]) -> bool {
    code.iter().take(OPENING).any(|op| match *op {
        I32Const { value } => constants.contains(&value.into()),
        I64Const { value } => constants.contains(&value),
        _ => false,
    })
}

/// The constant addresses that `code` loads from.
fn static_loads<'a>(code: &'a [Operator<'_>]) -> impl Iterator<Item = u64> + 'a {
    code.windows(2).filter_map(|pair| match *pair {
        [I32Const { value }, I32Load { memarg }] => Some(u64::from(value as u32) + memarg.offset),
        _ => None,
    })
}

fn dlmalloc(module: &Module, statics: &Range<u64>) -> Option<Allocator> {
    let is_long = |it: &Shape| it.arity == (1, 1) && MALLOC_INSTRUCTIONS.contains(&it.instructions);
    let small = [SMALL_REQUEST, SMALL_REQUEST + 1].map(i64::from);
    let candidates =
        functions(module, is_long).filter(|(_, code)| opens_with_constant(code, small));
    let (malloc, code) = only(candidates).filter(|_| !module.heap.is_64_bit)?;
    let end = static_loads(&code).filter(|it| statics.contains(it) && it % 4 == 0).max()? + 4;
    // The state can begin with an array, whose address is a constant or an offset.
    let constants = code.iter().filter_map(|op| match *op {
        I32Const { value } => Some(u64::from(value as u32)),
        I32Load { memarg } => Some(memarg.offset),
        _ => None,
    });
    let starts = end.saturating_sub(STATE_BYTES).max(statics.start)..end.min(statics.end);
    let state = constants.filter(|it| starts.contains(it)).min()?..starts.end;

    let may_free =
        |it: &Shape| matches!(it.arity, (1..=3, 0)) && FREE_INSTRUCTIONS.contains(&it.instructions);
    let finds_header = |ops: &[Operator<'_>]| {
        matches!(ops, [LocalGet { local_index: 0 }, I32Const { value: -8 | -4 }, I32Add])
            || matches!(ops, [LocalGet { local_index: 0 }, I32Const { value: 8 | 4 }, I32Sub])
    };
    let frees = functions(module, may_free).filter(|(_, code)| {
        code.windows(3).take(OPENING / 4).any(finds_header)
            && static_loads(code).any(|it| state.contains(&it))
    });
    let frees = frees.map(|(index, _)| index).collect();
    Some(Allocator::Dlmalloc { malloc, frees, state })
}

fn motoko_partitions(module: &Module) -> Option<Allocator> {
    let is_allocator = |code: &[Operator<'_>]| {
        opens_with_constant(code, PARTITIONS.map(|bytes| bytes + 1))
            && code.contains(&MemoryGrow { mem: 0 })
    };
    let candidates =
        functions(module, |it| it.arity == (1, 1)).filter(|(_, code)| is_allocator(code));
    Some(Allocator::MotokoPartitions { allocate: only(candidates)?.0 })
}

/// Its `alloc_words` begins by calling a getter of the pointer, and compares that with the memory's size.
fn motoko_bump(module: &Module) -> Option<Allocator> {
    let pointer = functions(module, |it| it.arity == (1, 1)).find_map(|(_, code)| {
        let mut opening = code.iter().take(OPENING).skip_while(|op| matches!(op, Block { .. }));
        let Call { function_index } = opening.next()? else { return None };
        let getter = module.shape(*function_index).filter(|it| it.instructions == 2)?;
        let GlobalGet { global_index } = module.code(getter)[0] else { return None };
        opening.any(|op| matches!(op, MemorySize { .. })).then_some(global_index)
    })?;
    let is_pointer = module.mutable_globals.contains(&pointer)
        && module.globals[pointer as usize].0 == wasmparser::ValType::I32;
    is_pointer.then_some(Allocator::MotokoBump { pointer })
}
