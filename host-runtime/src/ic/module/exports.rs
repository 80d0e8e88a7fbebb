//! A module's entry points.

use std::collections::BTreeMap;

use wasm_tracking::{ExportedFunction, at_most};

use crate::limits;
use crate::message::Error;
use crate::text::quoted;

/// How a method may be called.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MethodKind {
    /// Only as an update.
    Update,
    /// As a query, or as an update whose changes are discarded.
    Query,
    /// Only as a query. It may call other queries.
    CompositeQuery,
}

const METHOD_PREFIXES: [(&str, MethodKind); 3] = [
    ("canister_update ", MethodKind::Update),
    ("canister_query ", MethodKind::Query),
    ("canister_composite_query ", MethodKind::CompositeQuery),
];

/// An entry point that the system calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Start,
    Init,
    PreUpgrade,
    PostUpgrade,
    InspectMessage,
    Heartbeat,
    Timer,
    LowMemory,
}

const HOOK_NAMES: [(&str, Hook); 7] = [
    ("canister_init", Hook::Init),
    ("canister_pre_upgrade", Hook::PreUpgrade),
    ("canister_post_upgrade", Hook::PostUpgrade),
    ("canister_inspect_message", Hook::InspectMessage),
    ("canister_heartbeat", Hook::Heartbeat),
    ("canister_global_timer", Hook::Timer),
    ("canister_on_low_wasm_memory", Hook::LowMemory),
];

/// A position in [`wasm_tracking::Module::exports`].
#[derive(Clone, Copy, Debug)]
pub struct Export(pub usize);

#[derive(Default)]
pub struct Exports {
    pub methods: BTreeMap<Box<str>, (MethodKind, Export)>,
    pub hooks: [Option<Export>; HOOK_NAMES.len() + 1],
    pub has_composite_query: bool,
    name_bytes: usize,
}

impl Exports {
    pub fn add(&mut self, position: usize, function: &ExportedFunction) -> Result<(), Error> {
        let export = Export(position);
        let Some(name) = &function.name else {
            self.hooks[Hook::Start as usize] = Some(export);
            return Ok(());
        };
        if !name.starts_with("canister_") {
            return Ok(());
        }
        let refuse = |why| Err(Error::InvalidModule(format!("the export {} {why}", quoted(name))));
        if !function.is_nullary {
            return refuse("must have the type () -> ()");
        }
        if let Some((_, hook)) = HOOK_NAMES.iter().find(|(known, _)| *known == name) {
            self.hooks[*hook as usize] = Some(export);
            return Ok(());
        }
        let mut prefixes = METHOD_PREFIXES.iter();
        let Some((method, kind)) =
            prefixes.find_map(|(prefix, kind)| Some((name.strip_prefix(prefix)?, *kind)))
        else {
            return refuse("is no entry point of a canister");
        };
        if self.methods.insert(method.into(), (kind, export)).is_some() {
            return refuse("repeats the name of another method");
        }
        self.has_composite_query |= kind == MethodKind::CompositeQuery;
        self.name_bytes += method.len();
        at_most(limits::METHODS, "methods", self.methods.len())?;
        Ok(at_most(limits::METHOD_NAME_BYTES, "bytes of method names", self.name_bytes)?)
    }
}
