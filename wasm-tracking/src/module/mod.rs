//! Validates a module, and notes what the rewriting and a host need to know of it.

mod body;

use std::fmt::Display;
use std::ops::Range;

use wasmparser::types::TypesRef;
use wasmparser::{
    BinaryReader, BinaryReaderError, ConstExpr, DataKind, ExternalKind, FuncType, Operator,
    OperatorsReader, Parser, Payload, TypeRef, ValType, ValidPayload, Validator, WasmFeatures,
    WasmModuleResources,
};

pub use self::body::{FunctionBody, Instruction, Shape, instruction_name};
use crate::limits::{self, WASM_PAGE};

/// The features that a module may use: those that are deterministic, and whose state a snapshot can hold.
pub const FEATURES: WasmFeatures = WasmFeatures::WASM2
    .union(WasmFeatures::MEMORY64)
    .union(WasmFeatures::TAIL_CALL)
    .union(WasmFeatures::EXTENDED_CONST);

/// Why a module was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidModule(pub String);

impl From<BinaryReaderError> for InvalidModule {
    fn from(cause: BinaryReaderError) -> Self {
        Self(cause.to_string())
    }
}

pub type Result<T = ()> = std::result::Result<T, InvalidModule>;

/// Refuses a module that has more than `limit` of `what`.
pub fn at_most<T: PartialOrd + Display>(limit: T, what: &str, count: T) -> Result {
    match count <= limit {
        true => Ok(()),
        false => Err(InvalidModule(format!("it has {count} {what}, and the limit is {limit}"))),
    }
}

pub fn validator() -> (Validator, Parser) {
    let mut parser = Parser::new(0);
    parser.set_features(FEATURES);
    (Validator::new_with_features(FEATURES), parser)
}

/// A module's memory. A module that declares no memory gets an empty one.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Heap {
    /// Whether its addresses are `i64`s.
    pub is_64_bit: bool,
    /// Its size in a new instance.
    pub initial_bytes: u64,
    /// The most that it may grow to.
    pub max_bytes: u64,
}

/// An imported function.
#[non_exhaustive]
pub struct Import {
    /// Its module and its name.
    pub name: (String, String),
    /// Its type.
    pub ty: FuncType,
    /// Whether it returns a value that is followed.
    pub is_followed: bool,
}

/// An exported function, or the start function.
#[non_exhaustive]
pub struct ExportedFunction {
    /// `None` for the start function.
    pub name: Option<String>,
    /// Its index among all functions.
    pub index: u32,
    /// Whether it has neither parameters nor results.
    pub is_nullary: bool,
}

/// A valid module that is within the limits.
#[derive(Default)]
pub struct Module {
    binary: Vec<u8>,
    /// Its memory, which the rewritten module exports as `memory`, even if it was an import.
    pub heap: Heap,
    /// The imported functions, in order.
    pub imports: Vec<Import>,
    /// The functions that it defines. Their indices follow those of the imports.
    pub shapes: Vec<Shape>,
    /// Whether a table may hold an imported function. If so, it must get no [shadow build](crate::Probes).
    pub has_indirect_imports: bool,
    /// The functions that a host can call.
    pub exports: Vec<ExportedFunction>,
    /// The type of each global, and the bits of its initial value.
    pub globals: Vec<(ValType, u128)>,
    /// The indices of the globals that can change.
    pub mutable_globals: Vec<u32>,
    /// The indices of the exported globals that hold numbers, in the order of their exports.
    pub exported_globals: Vec<u32>,
    data: Vec<(u64, Range<usize>)>,
    pub(crate) type_count: u32,
}

impl Module {
    /// Checks a module in the binary format. `followed` has the module and the name of each import that
    /// returns the time or the balance as an `i64`.
    pub fn new(binary: Vec<u8>, followed: &[(&str, &str)]) -> Result<Self> {
        let mut module = Self::default();
        let (mut validator, parser) = validator();
        for payload in parser.parse_all(&binary) {
            let payload = payload?;
            match validator.payload(&payload)? {
                ValidPayload::Func(function, body) => {
                    if module.shapes.is_empty() {
                        module.has_indirect_imports = (0..function.index)
                            .any(|import| function.resources.is_function_referenced(import));
                    }
                    let shape = FunctionBody::validate(function, &body)?.shape(module.outcomes());
                    let what = "variables times branches in one function";
                    at_most(limits::FUNCTION_COMPLEXITY, what, shape.complexity())?;
                    module.shapes.push(shape);
                }
                ValidPayload::End(types) => module.finish(types.as_ref())?,
                _ => {}
            }
            if let Some(types) = validator.types(0) {
                module.add(payload, types, followed)?;
            }
        }
        Ok(Self { binary, ..module })
    }

    /// The module as it was given.
    pub fn bytes(&self) -> &[u8] {
        &self.binary
    }

    /// The active data segments, with their addresses. A rewritten module leaves writing them to its host.
    pub fn data(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.data.iter().map(|(address, bytes)| (*address, &self.binary[bytes.clone()]))
    }

    /// `None` for an import.
    pub(crate) fn shape(&self, function: u32) -> Option<&Shape> {
        self.shapes.get((function as usize).checked_sub(self.imports.len())?)
    }

    pub(crate) fn code(&self, function: &Shape) -> Vec<Operator<'_>> {
        let reader = BinaryReader::new(&self.binary[function.code.clone()], function.code.start);
        OperatorsReader::new(reader).into_iter().map_while(|op| op.ok()).collect()
    }

    /// For each function, whether its direct calls can lead to the import with this name.
    pub fn reaches(&self, import: &str) -> Vec<bool> {
        let mut callers = vec![Vec::new(); self.imports.len() + self.shapes.len()];
        for (caller, shape) in (self.imports.len()..).zip(&self.shapes) {
            shape.callees.iter().for_each(|callee| callers[*callee as usize].push(caller));
        }
        let mut found: Vec<_> =
            (0..self.imports.len()).filter(|it| self.imports[*it].name.1 == import).collect();
        let mut reaches = vec![false; callers.len()];
        while let Some(function) = found.pop() {
            reaches[function] = true;
            found.append(&mut callers[function]);
        }
        reaches
    }

    /// How many [outcomes](crate::Probes::Outcomes) its code has.
    pub fn outcomes(&self) -> usize {
        self.shapes.last().map_or(0, |shape| shape.outcomes.end)
    }

    /// A hash of its instructions. Modules that differ only in their metadata have the same.
    pub fn code_hash(&self) -> [u8; 32] {
        let mut hasher = blake3::Hasher::new();
        self.shapes.iter().for_each(|shape| _ = hasher.update(&self.binary[shape.code.clone()]));
        hasher.finalize().into()
    }

    /// How many instructions it has.
    pub fn instructions(&self) -> usize {
        self.shapes.iter().map(|shape| shape.instructions).sum()
    }

    fn add(
        &mut self,
        payload: Payload<'_>,
        types: TypesRef<'_>,
        followed: &[(&str, &str)],
    ) -> Result {
        let exported = |name: Option<&str>, index| {
            let is_nullary =
                *types[types.core_function_at(index)].unwrap_func() == FuncType::new([], []);
            ExportedFunction { name: name.map(str::to_owned), index, is_nullary }
        };
        match payload {
            Payload::TypeSection(_) => {
                let mut parts = 0;
                for index in 0..types.core_type_count_in_module() {
                    let ty = types[types.core_type_at_in_module(index)].unwrap_func();
                    at_most(limits::RESULTS, "results of one call or block", ty.results().len())?;
                    parts += 1 + ty.params().len() + ty.results().len();
                }
                at_most(limits::TYPE_PARTS, "types, parameters and results", parts)?;
            }
            Payload::ImportSection(section) => {
                for import in section.into_imports() {
                    let wasmparser::Import { module, name, ty } = import?;
                    let ty = match ty {
                        TypeRef::Memory(_) => continue,
                        TypeRef::Func(ty) => types[types.core_type_at_in_module(ty)].unwrap_func(),
                        _ => {
                            let name =
                                format!("{module:.100}.{name:.100}").escape_debug().to_string();
                            let cause =
                                format!("the import '{name}' is neither a function nor a memory");
                            return Err(InvalidModule(cause));
                        }
                    };
                    let is_followed =
                        followed.contains(&(module, name)) && ty.results() == [ValType::I64];
                    self.imports.push(Import {
                        name: (module.into(), name.into()),
                        ty: ty.clone(),
                        is_followed,
                    });
                }
            }
            Payload::ExportSection(section) => {
                at_most(limits::MAX_EXPORTS, "exports", section.count() as usize)?;
                for export in section {
                    let wasmparser::Export { name, kind, index } = export?;
                    if kind == ExternalKind::Global
                        && !types.global_at(index).content_type.is_reference_type()
                    {
                        self.exported_globals.push(index);
                    } else if kind == ExternalKind::Func {
                        self.exports.push(exported(Some(name), index));
                    }
                }
            }
            Payload::GlobalSection(section) => {
                for global in section {
                    let global = global?;
                    self.globals.push((global.ty.content_type, initial_bits(&global.init_expr)));
                }
            }
            Payload::StartSection { func, .. } => self.exports.push(exported(None, func)),
            Payload::CodeSectionStart { count, size, .. } => {
                at_most(limits::FUNCTIONS, "functions", count as usize)?;
                at_most(limits::CODE_BYTES, "bytes of code", size as usize)?;
            }
            Payload::DataSection(section) => {
                let heap = heap(types)?;
                for data in section {
                    let wasmparser::Data { kind, data, range } = data?;
                    let DataKind::Active { offset_expr, .. } = kind else { continue };
                    let offset = evaluate(&offset_expr)?;
                    let offset = if heap.is_64_bit { offset } else { u64::from(offset as u32) };
                    if offset.saturating_add(data.len() as u64) > heap.initial_bytes {
                        return Err(InvalidModule("a data segment lies outside the memory".into()));
                    }
                    self.data.push((offset, range.end - data.len()..range.end));
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn finish(&mut self, types: TypesRef<'_>) -> Result {
        let complexity = self.shapes.iter().map(Shape::complexity).sum();
        at_most(limits::MODULE_COMPLEXITY, "variables times branches", complexity)?;
        self.heap = heap(types)?;
        self.type_count = types.core_type_count_in_module();

        at_most(limits::MAX_GLOBALS, "globals", self.globals.len())?;
        for index in (0..types.global_count()).filter(|index| types.global_at(*index).mutable) {
            if types.global_at(index).content_type.is_reference_type() {
                return Err(InvalidModule("a mutable global holds a reference".into()));
            }
            self.mutable_globals.push(index);
        }

        at_most(limits::TABLES, "tables", types.table_count() as usize)?;
        (0..types.table_count()).try_for_each(|index| {
            at_most(limits::TABLE_ELEMENTS, "elements in a table", types.table_at(index).initial)
        })
    }
}

fn heap(types: TypesRef<'_>) -> Result<Heap> {
    if types.memory_count() == 0 {
        return Ok(Heap::default());
    }
    let memory = types.memory_at(0);
    let limit = if memory.memory64 { limits::MAX_HEAP_BYTES } else { limits::HEAP_BYTES_32 };
    let initial_bytes = memory.initial.saturating_mul(WASM_PAGE);
    at_most(limit, "bytes of initial memory", initial_bytes)?;
    let max_bytes =
        memory.maximum.map_or(limit, |pages| pages.saturating_mul(WASM_PAGE).min(limit));
    Ok(Heap { is_64_bit: memory.memory64, initial_bytes, max_bytes })
}

/// Zero for a reference, which no snapshot holds.
fn initial_bits(expression: &ConstExpr<'_>) -> u128 {
    match expression.get_operators_reader().read() {
        Ok(Operator::F32Const { value }) => value.bits().into(),
        Ok(Operator::F64Const { value }) => value.bits().into(),
        Ok(Operator::V128Const { value }) => value.into(),
        _ => evaluate(expression).unwrap_or(0).into(),
    }
}

/// The value of a valid integer expression. For an `i32`, only the low half counts.
fn evaluate(expression: &ConstExpr<'_>) -> Result<u64> {
    use Operator::*;
    let mut stack: Vec<u64> = Vec::new();
    for op in expression.get_operators_reader() {
        let mut binary = |apply: fn(u64, u64) -> u64| {
            let right = stack.pop()?;
            Some(apply(stack.pop()?, right))
        };
        let value = match op? {
            I32Const { value } => Some(value as u64),
            I64Const { value } => Some(value as u64),
            I32Add | I64Add => binary(u64::wrapping_add),
            I32Sub | I64Sub => binary(u64::wrapping_sub),
            I32Mul | I64Mul => binary(u64::wrapping_mul),
            End => return Ok(stack.pop().unwrap_or_default()),
            _ => None,
        };
        let Some(value) = value else { break };
        stack.push(value);
    }
    Err(InvalidModule("the offset of a data segment is not a constant".into()))
}
