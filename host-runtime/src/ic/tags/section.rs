//! Tags in a module's metadata, so that they arrive with each deploy.

use wasm_encoder::{CustomSection, RawSection};
use wasmparser::{Parser, Payload};

use super::declared::DeclaredTags;
use crate::ic::module::Module;
use crate::message::Error;

/// The name of the metadata section.
pub const SECTION: &str = "replica:tags";

impl DeclaredTags {
    /// The tags that a module carries, in a public or private section named `replica:tags`.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidTags`] if that section does not parse.
    pub fn of_module(module: &Module) -> Result<Option<Self>, Error> {
        let parse = |bytes| match str::from_utf8(bytes) {
            Ok(text) => Self::from_toml(text),
            Err(_) => Err(Error::InvalidTags(format!("the section `{SECTION}` is not UTF-8"))),
        };
        module.metadata(SECTION).map(parse).transpose()
    }

    /// A copy of the module that carries these tags in a private section, and no others. A replica
    /// uses them only if [its rules](crate::TagRules::trusts_modules) say so.
    ///
    /// # Errors
    ///
    /// Those of [`DeclaredTags::check`], or [`Error::InvalidModule`] if the metadata grows past its limit.
    pub fn embed_in(&self, module: &Module) -> Result<Module, Error> {
        self.check(module)?;
        let names = ["private", "public"].map(|access| format!("icp:{access} {SECTION}"));
        let mut copy = wasm_encoder::Module::new();
        for payload in Parser::new(0).parse_all(module.bytes()) {
            let payload = payload.map_err(Error::invalid_module)?;
            let is_old = matches!(&payload, Payload::CustomSection(it) if names.iter().any(|name| name == it.name()));
            if let Some((id, range)) = payload.as_section().filter(|_| !is_old) {
                copy.section(&RawSection { id, data: &module.bytes()[range] });
            }
        }
        copy.section(&CustomSection {
            name: (&names[0]).into(),
            data: self.text.as_bytes().into(),
        });
        Module::new(copy.finish())
    }
}
