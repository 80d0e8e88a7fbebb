//! The checks that the IC makes of a new module, beyond those that every module has passed.
//!
//! A canister that has an older module keeps it, so these are no part of a module's validity.

use wasm_tracking::{FEATURES, Module, at_most, instruction_name};
use wasmparser::{
    KnownCustom, Name, NameMap, NameSectionReader, Operator, Parser, Payload, RefType, TypeRef,
    Validator, WasmFeatures,
};

use crate::limits;
use crate::message::{Error, bail};
use crate::text::quoted;

/// The IC adds these to each module.
const RESERVED_EXPORTS: [&str; 6] = [
    "canister counter_accessed_pages",
    "canister counter_dirty_pages",
    "canister counter_instructions",
    "canister_start",
    "stable_bytemap_memory",
    "stable_memory",
];

fn refuse(what: impl std::fmt::Display) -> Result<(), Error> {
    Err(Error::InvalidModule(format!("{what}, which the IC does not allow")))
}

pub fn check(module: &Module) -> Result<(), Error> {
    if module.globals.iter().any(|(ty, _)| ty.is_reference_type()) {
        return refuse("a global holds a reference");
    }
    let mut validator = Validator::new_with_features(FEATURES - WasmFeatures::EXTENDED_CONST);
    let mut functions = module.imports.len()..;
    for payload in Parser::new(0).parse_all(module.bytes()) {
        let payload = payload.map_err(Error::invalid_module)?;
        // The module is valid with that feature, so nothing else can be wrong.
        if let Err(error) = validator.payload(&payload) {
            return refuse(format_args!("it computes a constant at offset {:#x}", error.offset()));
        }
        match payload {
            Payload::ImportSection(section) => {
                for import in section.into_imports().flatten() {
                    let is_heap =
                        matches!(import.ty, TypeRef::Memory(_)) && import.name == "memory";
                    if is_heap && import.module != "env" {
                        let module = quoted(import.module);
                        return refuse(format_args!(
                            "it imports `memory` from {module}, not `env`"
                        ));
                    }
                }
            }
            Payload::TableSection(section) => {
                let mut tables = section.clone().into_iter().flatten();
                if tables.any(|table| table.ty.element_type != RefType::FUNCREF) {
                    return refuse("a table holds externref");
                }
                at_most(limits::IC_TABLES, "tables", section.count() as usize)?;
            }
            Payload::ExportSection(section) => {
                let mut names = section.into_iter().flatten().map(|export| export.name);
                if let Some(name) = names.find(|name| RESERVED_EXPORTS.contains(name)) {
                    return refuse(format_args!("it exports the reserved name {}", quoted(name)));
                }
            }
            Payload::CodeSectionEntry(body) => {
                check_function(functions.next().unwrap_or_default(), &body)?;
            }
            Payload::CustomSection(section) => {
                if let KnownCustom::Name(names) = section.as_known() {
                    let longest = longest_function_name(names).map_err(|error| {
                        Error::InvalidModule(format!("the section 'name' is damaged: {error}"))
                    })?;
                    at_most(limits::FUNCTION_NAME_BYTES, "bytes in a function's name", longest)?;
                }
            }
            _ => {}
        }
    }
    Ok(())
}

fn check_function(index: usize, body: &wasmparser::FunctionBody<'_>) -> Result<(), Error> {
    use Operator::*;
    let mut total = 0;
    for op in body.get_operators_reader().map_err(Error::invalid_module)? {
        match op.map_err(Error::invalid_module)? {
            op @ (TableSet { .. }
            | TableGrow { .. }
            | TableFill { .. }
            | TableCopy { .. }
            | TableInit { .. }) => {
                let name = instruction_name(&op);
                return refuse(format_args!("function {index} changes a table with {name}"));
            }
            op => total += complexity(&op),
        }
    }
    let limit = limits::IC_FUNCTION_COMPLEXITY;
    if total > limit {
        bail!(
            InvalidModule,
            "function {index} has a complexity of {total}, and the limit is {limit}; split it up"
        );
    }
    Ok(())
}

/// What the IC expects an instruction to cost its compiler.
#[rustfmt::skip]
fn complexity(op: &Operator<'_>) -> usize {
    use Operator::*;
    match op {
        // Control flow. Tail calls and returns count one.
        Block { .. } | Loop { .. } | If { .. } | Br { .. } | BrIf { .. } | BrTable { .. } => 50,
        Call { .. } | CallIndirect { .. } => 50,

        // References and variables.
        TableGet { .. } => 14,
        RefFunc { .. } => 8,
        RefIsNull => 6,
        GlobalGet { .. } | Select => 2,

        // Memory.
        MemoryGrow { .. } => 50,
        MemoryCopy { .. } => 4,
        MemoryFill { .. } => 3,
        MemorySize { .. } => 2,
        I32Load { .. } | I32Load8S { .. } | I32Load8U { .. } | I32Load16S { .. } | I32Load16U { .. } => 3,
        I64Load { .. } | I64Load8S { .. } | I64Load8U { .. } | I64Load16S { .. } | I64Load16U { .. } => 3,
        I64Load32S { .. } | I64Load32U { .. } | F32Load { .. } | F64Load { .. } => 3,
        I32Store { .. } | I32Store8 { .. } | I32Store16 { .. } | F32Store { .. } | F64Store { .. } => 2,
        I64Store { .. } | I64Store8 { .. } | I64Store16 { .. } | I64Store32 { .. } => 2,

        // Integers.
        I32DivS | I32DivU | I32RemS | I32RemU | I64DivS | I64DivU | I64RemS | I64RemU => 3,
        I32Eqz | I32Eq | I32Ne | I32LtS | I32LtU | I32GtS | I32GtU | I32LeS | I32LeU | I32GeS | I32GeU => 2,
        I64Eqz | I64Eq | I64Ne | I64LtS | I64LtU | I64GtS | I64GtU | I64LeS | I64LeU | I64GeS | I64GeU => 2,
        I32Popcnt | I64Popcnt => 2,

        // Floats.
        F32Abs | F32Neg | F64Abs | F64Neg => 4,
        F32Copysign | F64Copysign | F64Eq => 3,
        F32Eq | F32Ne | F32Lt | F32Gt | F32Le | F32Ge | F64Ne | F64Lt | F64Gt | F64Le | F64Ge => 2,
        F32Ceil | F32Floor | F32Trunc | F32Sqrt | F64Ceil | F64Floor | F64Trunc | F64Sqrt => 2,

        // Conversions.
        I64ExtendI32S | I64ExtendI32U | F32DemoteF64 => 5,
        I32TruncF32S | I32TruncF32U | I32TruncF64S | I32TruncF64U => 5,
        I64TruncF32S | I64TruncF32U | I64TruncF64S | I64TruncF64U => 5,
        F32ConvertI32S | F32ConvertI32U | F32ConvertI64S | F32ConvertI64U => 5,
        F64ConvertI32S | F64ConvertI32U | F64ConvertI64S | F64ConvertI64U => 5,
        I32TruncSatF32S | I32TruncSatF32U | I32TruncSatF64S | I32TruncSatF64U => 3,
        I64TruncSatF32S | I64TruncSatF32U | I64TruncSatF64S | I64TruncSatF64U => 3,
        I32WrapI64 | F64PromoteF32 => 2,
        I32Extend8S | I32Extend16S | I64Extend8S | I64Extend16S | I64Extend32S => 2,
        I32ReinterpretF32 | I64ReinterpretF64 | F32ReinterpretI32 | F64ReinterpretI64 => 2,

        _ => 1,
    }
}

/// Reads all names, since the IC refuses a module if it cannot.
fn longest_function_name(section: NameSectionReader<'_>) -> wasmparser::Result<usize> {
    let longest_in = |names: NameMap<'_>| {
        names.into_iter().try_fold(0, |longest, it| it.map(|it| it.name.len().max(longest)))
    };
    let mut longest = 0;
    for subsection in section {
        match subsection? {
            Name::Function(names) => longest = longest.max(longest_in(names)?),
            Name::Local(groups) | Name::Label(groups) | Name::Field(groups) => {
                groups.into_iter().try_for_each(|group| longest_in(group?.names).map(drop))?;
            }
            Name::Type(names)
            | Name::Table(names)
            | Name::Memory(names)
            | Name::Global(names)
            | Name::Element(names)
            | Name::Data(names)
            | Name::Tag(names) => _ = longest_in(names)?,
            _ => {}
        }
    }
    Ok(longest)
}
