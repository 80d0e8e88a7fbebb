//! What makes a valid module a canister: its imports, its entry points and its metadata.

use std::collections::BTreeMap;
use std::ops::Range;

use wasm_tracking::{Import, Module, at_most};
use wasmparser::{CustomSectionReader, Parser, Payload};

use super::exports::Exports;
use crate::engine::memory::Pages;
use crate::ic::ic0::{self, SystemFunction};
use crate::limits;
use crate::message::Error;
use crate::text::quoted;

#[derive(Default)]
pub struct Outline {
    /// The heap once the active data segments are in it.
    pub initial_pages: Pages,
    /// The imported functions, in order.
    pub imports: Vec<&'static SystemFunction>,
    pub exports: Exports,
    /// The globals in a snapshot of the IC's, in its order: the exported ones as the module exports
    /// them, and then the other mutable ones.
    pub saved_globals: Vec<u32>,
    pub metadata: BTreeMap<String, Metadata>,
}

pub struct Metadata {
    pub bytes: Range<usize>,
    pub is_public: bool,
}

impl Outline {
    pub fn new(module: &Module) -> Result<Self, Error> {
        let mut outline = Self::default();
        for (position, function) in module.exports.iter().enumerate() {
            outline.exports.add(position, function)?;
        }
        for (address, bytes) in module.data() {
            outline.initial_pages.write(address, bytes);
            let resident = outline.initial_pages.resident_bytes();
            at_most(limits::DATA_BYTES, "bytes of pages with data", resident)?;
        }
        for payload in Parser::new(0).parse_all(module.bytes()).flatten() {
            if let Payload::CustomSection(section) = payload {
                outline.add_metadata(&section)?;
            }
        }
        let imports = module.imports.iter().map(|it| system_function(it, module.heap.is_64_bit));
        outline.imports = imports.collect::<Result<_, _>>()?;
        let exported = &module.exported_globals;
        let hidden = module.mutable_globals.iter().filter(|index| !exported.contains(index));
        outline.saved_globals = exported.iter().chain(hidden).copied().collect();
        Ok(outline)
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
        Ok(at_most(limits::METADATA_BYTES, "bytes of metadata", self.metadata_bytes())?)
    }

    pub fn metadata_bytes(&self) -> usize {
        self.metadata.iter().map(|(name, section)| name.len() + section.bytes.len()).sum()
    }
}

fn system_function(import: &Import, is_64_bit: bool) -> Result<&'static SystemFunction, Error> {
    let Import { name: (module, name), ty, .. } = import;
    let why = match ic0::find(name).filter(|_| module == "ic0") {
        None => "is not in the System API".to_owned(),
        Some(function) => match function.signature(is_64_bit) {
            None => "is only for modules with 32-bit memory".to_owned(),
            Some(wanted) if wanted != *ty => format!("must be {wanted}, not {ty}"),
            Some(_) => return Ok(function),
        },
    };
    Err(Error::InvalidModule(format!("the import {} {why}", quoted(&format!("{module}.{name}")))))
}
