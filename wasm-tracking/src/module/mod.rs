//! Validates a module against the IC's rules, and notes what the host needs to know of it.

use std::collections::BTreeMap;
use std::ops::Range;

use wasmparser::types::TypesRef;
use wasmparser::{
    ConstExpr, CustomSectionReader, Data, DataKind, ExternalKind, FuncType, Import, Operator,
    Parser, Payload, TypeRef, ValType, ValidPayload, Validator, WasmFeatures, WasmModuleResources,
};

use super::exports::Exports;
use super::{FunctionBody, Shape, at_most};
use crate::ic0::{self, SystemFunction};
use crate::limits::{self, WASM_PAGE};
use crate::memory::Pages;
use crate::message::Error;
use crate::text::quoted;

/// Only features that are deterministic, and whose state a snapshot can hold.
pub const FEATURES: WasmFeatures = WasmFeatures::WASM2
    .union(WasmFeatures::MEMORY64)
    .union(WasmFeatures::TAIL_CALL)
    .union(WasmFeatures::EXTENDED_CONST);

/// A validator for canister modules, and the parser that goes with it.
pub fn validator() -> (Validator, Parser) {
    validator_with(FEATURES)
}

pub fn validator_with(features: WasmFeatures) -> (Validator, Parser) {
    let mut parser = Parser::new(0);
    parser.set_features(features);
    (Validator::new_with_features(features), parser)
}

/// A module's memory. A module that declares no memory gets an empty one.
#[derive(Clone, Copy, Default)]
pub struct Heap {
    pub is_64_bit: bool,
    pub initial_bytes: u64,
    pub max_bytes: u64,
}

#[derive(Default)]
pub struct Outline {
    pub heap: Heap,
    /// The heap once the active data segments are in it.
    pub initial_pages: Pages,
    /// The imported functions, in order.
    pub imports: Vec<&'static SystemFunction>,
    /// The functions that the module defines. Their indices follow those of the imports.
    pub shapes: Vec<Shape>,
    /// Whether a table may hold an imported function.
    pub has_indirect_imports: bool,
    pub exports: Exports,
    pub mutable_globals: Vec<u32>,
    /// The globals in a snapshot of the IC's, in its order: the exported ones as the module exports
    /// them, and then the other mutable ones.
    pub saved_globals: Vec<u32>,
    /// The type of each global, and the bits of its initial value.
    pub globals: Vec<(ValType, u128)>,
    pub global_count: u32,
    pub type_count: u32,
    pub metadata: BTreeMap<String, Metadata>,
}

pub struct Metadata {
    pub bytes: Range<usize>,
    pub is_public: bool,
}

impl Outline {
    pub fn new(binary: &[u8]) -> Result<Self, Error> {
        Self::with_features(binary, FEATURES)
    }

    /// Refuses a module that uses `externref`.
    pub fn without_externref(binary: &[u8]) -> Result<Self, Error> {
        Self::with_features(binary, FEATURES.difference(WasmFeatures::GC_TYPES))
    }

    fn with_features(binary: &[u8], features: WasmFeatures) -> Result<Self, Error> {
        let mut outline = Self::default();
        let mut imports = Vec::new();
        let (mut validator, parser) = validator_with(features);
        for payload in parser.parse_all(binary) {
            let payload = payload.map_err(Error::invalid_module)?;
            match validator.payload(&payload).map_err(Error::invalid_module)? {
                ValidPayload::Func(function, body) => {
                    if outline.shapes.is_empty() {
                        outline.has_indirect_imports = (0..function.index)
                            .any(|import| function.resources.is_function_referenced(import));
                    }
                    let shape = FunctionBody::validate(function, &body)?.shape();
                    let what = "variables times branches in one function";
                    at_most(limits::FUNCTION_COMPLEXITY, what, shape.complexity())?;
                    outline.shapes.push(shape);
                }
                ValidPayload::End(types) => outline.finish(types.as_ref(), &imports)?,
                _ => {}
            }
            match (payload, validator.types(0)) {
                (Payload::ImportSection(section), _) => {
                    let all = section.into_imports().collect::<Result<_, _>>();
                    imports = all.map_err(Error::invalid_module)?;
                }
                (payload, Some(types)) => outline.add(payload, types)?,
                (_, None) => {}
            }
        }
        Ok(outline)
    }

    /// `None` for an import.
    pub fn shape(&self, function: u32) -> Option<&Shape> {
        self.shapes.get((function as usize).checked_sub(self.imports.len())?)
    }

    pub fn instructions(&self) -> usize {
        self.shapes.iter().map(|shape| shape.instructions).sum()
    }

    fn add(&mut self, payload: Payload<'_>, types: TypesRef<'_>) -> Result<(), Error> {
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
            Payload::ExportSection(section) => {
                at_most(limits::EXPORTS, "exports", section.count() as usize)?;
                for export in section {
                    let export = export.map_err(Error::invalid_module)?;
                    if export.kind == ExternalKind::Global
                        && !types.global_at(export.index).content_type.is_reference_type()
                    {
                        self.saved_globals.push(export.index);
                    } else if export.kind == ExternalKind::Func {
                        let ty = types[types.core_function_at(export.index)].unwrap_func();
                        self.exports.add(
                            export.name,
                            export.index,
                            *ty == FuncType::new([], []),
                        )?;
                    }
                }
            }
            Payload::GlobalSection(section) => {
                for global in section {
                    let global = global.map_err(Error::invalid_module)?;
                    self.globals.push((global.ty.content_type, initial_bits(&global.init_expr)));
                }
            }
            Payload::StartSection { func, .. } => self.exports.add_start(func),
            Payload::CodeSectionStart { count, size, .. } => {
                at_most(limits::FUNCTIONS, "functions", count as usize)?;
                at_most(limits::CODE_BYTES, "bytes of code", size as usize)?;
            }
            Payload::DataSection(section) => {
                let heap = heap(types)?;
                for data in section {
                    self.add_data(&data.map_err(Error::invalid_module)?, heap)?;
                }
            }
            Payload::CustomSection(section) => self.add_metadata(&section)?,
            _ => {}
        }
        Ok(())
    }

    fn add_data(&mut self, data: &Data<'_>, heap: Heap) -> Result<(), Error> {
        let DataKind::Active { offset_expr, .. } = &data.kind else { return Ok(()) };
        let offset = evaluate(offset_expr)?;
        let offset = if heap.is_64_bit { offset } else { u64::from(offset as u32) };
        if offset.saturating_add(data.data.len() as u64) > heap.initial_bytes {
            return Err(Error::invalid_module("a data segment lies outside the memory"));
        }
        self.initial_pages.write(offset, data.data);
        at_most(limits::DATA_BYTES, "bytes of pages with data", self.initial_pages.resident_bytes())
    }

    fn add_metadata(&mut self, section: &CustomSectionReader<'_>) -> Result<(), Error> {
        let Some(rest) = section.name().strip_prefix("icp:") else { return Ok(()) };
        let refuse = |why| {
            Err(Error::InvalidModule(format!("the section {} {why}", quoted(section.name()))))
        };
        let Some(name) = rest.strip_prefix("public ").or(rest.strip_prefix("private ")) else {
            return refuse("is neither `icp:public` nor `icp:private`");
        };
        let bytes = section.data_offset()..section.data_offset() + section.data().len();
        let is_public = rest.starts_with("public ");
        if self.metadata.insert(name.to_owned(), Metadata { bytes, is_public }).is_some() {
            return refuse("repeats the name of another");
        }
        at_most(limits::METADATA_SECTIONS, "metadata sections", self.metadata.len())?;
        at_most(limits::METADATA_BYTES, "bytes of metadata", self.metadata_bytes())
    }

    pub fn metadata_bytes(&self) -> usize {
        self.metadata.iter().map(|(name, section)| name.len() + section.bytes.len()).sum()
    }

    fn finish(&mut self, types: TypesRef<'_>, imports: &[Import<'_>]) -> Result<(), Error> {
        let complexity = self.shapes.iter().map(Shape::complexity).sum();
        at_most(limits::MODULE_COMPLEXITY, "variables times branches", complexity)?;
        self.heap = heap(types)?;
        self.type_count = types.core_type_count_in_module();
        for import in imports {
            self.add_import(import, types)?;
        }

        self.global_count = types.global_count();
        at_most(limits::GLOBALS, "globals", self.global_count as usize)?;
        for index in (0..self.global_count).filter(|index| types.global_at(*index).mutable) {
            if types.global_at(index).content_type.is_reference_type() {
                return Err(Error::invalid_module("a mutable global holds a reference"));
            }
            self.mutable_globals.push(index);
            if !self.saved_globals.contains(&index) {
                self.saved_globals.push(index);
            }
        }

        at_most(limits::TABLES, "tables", types.table_count() as usize)?;
        (0..types.table_count()).try_for_each(|index| {
            at_most(limits::TABLE_ELEMENTS, "elements in a table", types.table_at(index).initial)
        })
    }

    fn add_import(&mut self, import: &Import<'_>, types: TypesRef<'_>) -> Result<(), Error> {
        let name = || quoted(&format!("{}.{}", import.module, import.name));
        let refuse = |why: &str| Err(Error::InvalidModule(format!("the import {} {why}", name())));
        let ty = match import.ty {
            TypeRef::Memory(_) => return Ok(()),
            TypeRef::Func(ty) => types[types.core_type_at_in_module(ty)].unwrap_func(),
            _ => return refuse("is neither a function nor a memory"),
        };
        let Some(function) = ic0::find(import.name).filter(|_| import.module == "ic0") else {
            return refuse("is not in the System API");
        };
        match function.signature(self.heap.is_64_bit) {
            None => return refuse("is only for modules with 32-bit memory"),
            Some(wanted) if wanted != *ty => return refuse(&format!("must be {wanted}, not {ty}")),
            Some(_) => self.imports.push(function),
        }
        Ok(())
    }
}

fn heap(types: TypesRef<'_>) -> Result<Heap, Error> {
    if types.memory_count() == 0 {
        return Ok(Heap::default());
    }
    let memory = types.memory_at(0);
    let limit = if memory.memory64 { limits::HEAP_BYTES_64 } else { limits::HEAP_BYTES_32 };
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
fn evaluate(expression: &ConstExpr<'_>) -> Result<u64, Error> {
    use Operator::*;
    let mut stack: Vec<u64> = Vec::new();
    for op in expression.get_operators_reader() {
        let mut binary = |apply: fn(u64, u64) -> u64| {
            let right = stack.pop()?;
            Some(apply(stack.pop()?, right))
        };
        let value = match op.map_err(Error::invalid_module)? {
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
    Err(Error::invalid_module("the offset of a data segment is not a constant"))
}
