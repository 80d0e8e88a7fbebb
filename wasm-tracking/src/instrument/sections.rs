//! Everything in the instrumented module but the module's function bodies.

use std::convert::Infallible;

use wasm_encoder::reencode::{self, Reencode};
use wasm_encoder::{
    AbstractHeapType, CodeSection, ConstExpr, DataCountSection, DataSection, ElementSection,
    EntityType, ExportKind, ExportSection, Function, FunctionSection, GlobalSection, GlobalType,
    ImportSection, MemorySection, MemoryType, TableSection, TableType, TypeSection, ValType,
};
use wasmparser::{DataKind, Payload, TypeRef};

use super::{Layout, PROBE_MODULE, Register, barrier, handle_registers, names};
use crate::limits::{TABLE_ELEMENTS, WASM_PAGE};
use crate::marks;

/// Gives functions their new indices, and makes the other changes that apply wherever a thing is named.
pub(super) struct Translate<'a>(pub &'a Layout<'a>);

impl Reencode for Translate<'_> {
    type Error = Infallible;

    fn function_index(&mut self, function: u32) -> Result<u32, reencode::Error> {
        Ok(self.0.function(function))
    }

    /// No import gives out an `externref`, so each is null. As a `funcref` it needs no garbage collector.
    fn abstract_heap_type(
        &mut self,
        _: wasmparser::AbstractHeapType,
    ) -> Result<AbstractHeapType, reencode::Error> {
        Ok(AbstractHeapType::Func)
    }

    fn table_type(&mut self, ty: wasmparser::TableType) -> Result<TableType, reencode::Error> {
        let maximum = Some(ty.maximum.unwrap_or(u64::MAX).min(TABLE_ELEMENTS));
        Ok(TableType { maximum, ..reencode::utils::table_type(self, ty)? })
    }
}

#[derive(Default)]
pub struct Sections {
    types: TypeSection,
    imports: ImportSection,
    functions: FunctionSection,
    tables: TableSection,
    globals: GlobalSection,
    elements: ElementSection,
    code: CodeSection,
    data: DataSection,
}

impl Sections {
    pub fn add_function(&mut self, function: &Function) {
        self.code.function(function);
    }

    pub fn copy(
        &mut self,
        payload: Payload<'_>,
        layout: &Layout<'_>,
    ) -> Result<(), reencode::Error> {
        let mut translate = Translate(layout);
        match payload {
            Payload::TypeSection(from) => translate.parse_type_section(&mut self.types, from)?,
            Payload::FunctionSection(from) => {
                translate.parse_function_section(&mut self.functions, from)?;
            }
            Payload::TableSection(from) => translate.parse_table_section(&mut self.tables, from)?,
            Payload::GlobalSection(from) => {
                translate.parse_global_section(&mut self.globals, from)?
            }
            Payload::ElementSection(from) => {
                translate.parse_element_section(&mut self.elements, from)?;
            }
            Payload::ImportSection(from) => {
                for import in from.into_imports() {
                    let import = import?;
                    if let TypeRef::Func(ty) = import.ty {
                        self.imports.import(import.module, import.name, EntityType::Function(ty));
                    }
                }
            }
            Payload::DataSection(from) => {
                for data in from {
                    // The host writes each active segment, so an empty one takes its place.
                    let data = data?;
                    let kept = if matches!(data.kind, DataKind::Passive) { data.data } else { &[] };
                    self.data.passive(kept.iter().copied());
                }
            }
            _ => {}
        }
        Ok(())
    }

    pub fn finish(mut self, layout: &Layout<'_>) -> Vec<u8> {
        let bulk_type = layout.module.type_count;
        self.types.ty().function([ValType::I64; 3], []);
        self.functions.function(bulk_type);
        self.code.function(&barrier::bulk_function(layout));
        for (probe, ty) in layout.probes().iter().zip(bulk_type + 1..) {
            let (params, results) = probe.signature();
            self.types.ty().function(params.iter().copied(), results.iter().copied());
            self.imports.import(PROBE_MODULE, probe.name(), EntityType::Function(ty));
        }
        let first_type = bulk_type + 1 + layout.probes().len() as u32;
        for (shortcut, ty) in layout.shortcuts().iter().zip(first_type..) {
            let (params, results) = shortcut.signature();
            self.types.ty().function(params.iter().copied(), results.iter().copied());
            self.functions.function(ty);
            self.code.function(&shortcut.function(layout));
        }
        for index in 0..Register::ALL.len() + handle_registers(layout.module).count() {
            let (val_type, zero) = match index == Register::Fuel as usize {
                true => (ValType::I64, ConstExpr::i64_const(0)),
                false if index == Register::Deep as usize => {
                    (ValType::I32, ConstExpr::i32_const(-1))
                }
                false => (ValType::I32, ConstExpr::i32_const(0)),
            };
            self.globals.global(GlobalType { val_type, mutable: true, shared: false }, &zero);
        }

        let mut memories = MemorySection::new();
        for (name, ty) in [names::HEAP, names::MARKS].into_iter().zip(memory_types(layout)) {
            match layout.imports_memories {
                true => _ = self.imports.import(PROBE_MODULE, name, ty),
                false => _ = memories.memory(ty),
            }
        }

        let mut module = wasm_encoder::Module::new();
        module
            .section(&self.types)
            .section(&self.imports)
            .section(&self.functions)
            .section(&self.tables)
            .section(&memories)
            .section(&self.globals)
            .section(&self.exports(layout))
            .section(&self.elements)
            .section(&DataCountSection { count: self.data.len() })
            .section(&self.code)
            .section(&self.data);
        module.finish()
    }

    fn exports(&self, layout: &Layout<'_>) -> ExportSection {
        let mut exports = ExportSection::new();
        exports.export(names::HEAP, ExportKind::Memory, 0);
        exports.export(names::MARKS, ExportKind::Memory, barrier::MARKS_MEMORY);
        if !self.tables.is_empty() {
            exports.export(names::TABLE, ExportKind::Table, 0);
        }
        let registers = Register::ALL.map(|register| layout.register(register));
        let registers = registers.into_iter().chain(handle_registers(layout.module));
        for index in layout.module.mutable_globals.iter().copied().chain(registers) {
            exports.export(&names::global(index), ExportKind::Global, index);
        }
        for (export, function) in layout.module.exports.iter().enumerate() {
            exports.export(
                &names::function(export),
                ExportKind::Func,
                layout.function(function.index),
            );
        }
        exports
    }
}

fn memory_types(layout: &Layout<'_>) -> [MemoryType; 2] {
    let memory = |minimum, maximum, memory64| MemoryType {
        minimum,
        maximum: Some(maximum),
        memory64,
        shared: false,
        page_size_log2: None,
    };
    let heap = layout.module.heap;
    let initial_bytes = if layout.imports_memories { 0 } else { heap.initial_bytes };
    [
        memory(initial_bytes / WASM_PAGE, heap.max_bytes / WASM_PAGE, heap.is_64_bit),
        memory(marks::WASM_PAGES, marks::WASM_PAGES, false),
    ]
}
