//! A canister module that has been checked, and can be installed any number of times.

mod decode;
mod exports;
mod ic_rules;
mod outline;

use std::fmt;
use std::sync::{Arc, OnceLock};

use sha2::{Digest, Sha256};
use wasm_tracking::FEATURES;
use wasmparser::{
    BinaryReader, Operator, OperatorsReader, Parser, ValidPayload, Validator, WasmFeatures,
};

pub(crate) use self::decode::is_text;
pub use self::exports::MethodKind;
pub(crate) use self::exports::{Export, Hook};
pub(crate) use self::outline::Outline;
use crate::ic::ic0::{self, Input};
use crate::limits;
use crate::message::Error;
use crate::protocol::{Feature, Protocol};

/// A valid canister module. Clones are cheap.
#[derive(Clone)]
pub struct Module(Arc<Checked>);

struct Checked {
    wasm: wasm_tracking::Module,
    hash: blake3::Hash,
    sha256: [u8; 32],
    outline: Outline,
    /// Kept, so that a step which has been rehearsed does not read the module again.
    ic_check: OnceLock<Result<(), Error>>,
}

impl Module {
    /// The most bytes that a module may have, before and after unzipping.
    pub const MAX_BYTES: usize = limits::MODULE_BYTES;

    /// Checks a binary, gzipped or text module. It is compiled when it is first installed.
    ///
    /// An install also refuses what the IC does not accept, such as code that changes a table.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidModule`], with the cause.
    pub fn new(bytes: impl AsRef<[u8]>) -> Result<Self, Error> {
        let bytes = bytes.as_ref();
        Self::from_binary(decode::to_binary(bytes)?, Sha256::digest(bytes).into())
    }

    pub(crate) fn from_binary(binary: Vec<u8>, sha256: [u8; 32]) -> Result<Self, Error> {
        let wasm = wasm_tracking::Module::new(binary, &ic0::followed())?;
        let (outline, hash) = (Outline::new(&wasm)?, blake3::hash(wasm.bytes()));
        Ok(Self(Arc::new(Checked { wasm, hash, sha256, outline, ic_check: OnceLock::new() })))
    }

    /// Refuses a valid module that `protocol` does not let a canister install.
    pub(crate) fn check_installable(&self, protocol: Protocol) -> Result<(), Error> {
        if protocol.has(Feature::IcModules) {
            self.0.ic_check.get_or_init(|| ic_rules::check(self.wasm())).clone()
        } else if protocol.has(Feature::ExternRef) {
            Ok(())
        } else {
            check_without_externref(self.bytes()).map_err(Error::invalid_module)
        }
    }

    /// The module in the binary format.
    pub fn bytes(&self) -> &[u8] {
        self.0.wasm.bytes()
    }

    /// The public or private metadata section of this name, such as `candid:service`.
    pub fn metadata(&self, name: &str) -> Option<&[u8]> {
        self.outline().metadata.get(name).map(|section| &self.bytes()[section.bytes.clone()])
    }

    /// The metadata section of this name, unless it is for controllers only.
    pub fn public_metadata(&self, name: &str) -> Option<&[u8]> {
        self.metadata(name).filter(|_| self.outline().metadata[name].is_public)
    }

    /// Whether the module imports a System API function that returns this input.
    pub fn may_read(&self, input: Input) -> bool {
        self.outline().imports.iter().any(|import| import.input == input)
    }

    /// The methods, by name.
    pub fn methods(&self) -> impl Iterator<Item = (&str, MethodKind)> {
        self.outline().exports.methods.iter().map(|(name, (kind, _))| (&**name, *kind))
    }

    pub(crate) fn method(&self, name: &str) -> Option<(MethodKind, Export)> {
        self.outline().exports.methods.get(name).copied()
    }

    pub(crate) fn method_name(&self, Export(export): Export) -> Option<&str> {
        Some(self.wasm().exports.get(export)?.name.as_ref()?.split_once(' ')?.1)
    }

    pub(crate) fn hook(&self, hook: Hook) -> Option<Export> {
        self.outline().exports.hooks[hook as usize]
    }

    /// Whether the module expects its heap to outlive an upgrade.
    pub(crate) fn persists_heap(&self) -> bool {
        self.metadata("enhanced-orthogonal-persistence").is_some()
    }

    /// The name of the instruction at this offset in the text format, or of the import that it calls.
    pub(crate) fn instruction_name(&self, offset: usize) -> Option<String> {
        let op = OperatorsReader::new(BinaryReader::new(&self.bytes()[offset..], offset)).read();
        // Only an `else` cannot be read without the instructions before it.
        let op = op.unwrap_or(Operator::Else);
        if let Operator::Call { function_index } = op
            && let Some(import) = self.outline().imports.get(function_index as usize)
        {
            return Some(format!("ic0.{}", import.name));
        }
        Some(wasm_tracking::instruction_name(&op))
    }

    pub(crate) fn may_look_for_certificate(&self) -> bool {
        self.outline().imports.iter().any(|import| import.name.starts_with("data_certificate"))
    }

    pub(crate) fn wasm(&self) -> &wasm_tracking::Module {
        &self.0.wasm
    }

    pub(crate) fn outline(&self) -> &Outline {
        &self.0.outline
    }

    pub(crate) fn hash(&self) -> blake3::Hash {
        self.0.hash
    }

    /// The hash of the bytes as they were given, which the IC calls the module hash.
    pub fn sha256(&self) -> [u8; 32] {
        self.0.sha256
    }
}

/// A replay must give the words of the first protocol, in which a local has the offset of its function.
fn check_without_externref(binary: &[u8]) -> wasmparser::Result<()> {
    let mut validator = Validator::new_with_features(FEATURES - WasmFeatures::GC_TYPES);
    for payload in Parser::new(0).parse_all(binary) {
        if let ValidPayload::Func(function, body) = validator.payload(&payload?)? {
            let mut function = function.into_validator(Default::default());
            for locals in body.get_locals_reader()? {
                locals.and_then(|(count, ty)| {
                    function.define_locals(body.range().start, count, ty)
                })?;
            }
            for op in body.get_operators_reader()?.into_iter_with_offsets() {
                op.and_then(|(op, offset)| function.op(offset, &op))?;
            }
        }
    }
    Ok(())
}

impl fmt::Debug for Module {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Module").field("blake3", &self.hash()).finish_non_exhaustive()
    }
}
