//! What to install, and how.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use candid::Principal;
use candid::utils::ArgumentEncoder;

use crate::ic::canister_snapshot::{SavedMemory, read_folder};
use crate::ic::module::Module;
use crate::ic::tags::DeclaredTags;
use crate::limits;
use crate::message::{Error, NO_ARGUMENTS};

pub(crate) const DEFAULT_CYCLES: u128 = 1_000_000_000_000_000;

/// A module with what it needs for an install, a reinstall or an upgrade. Each ignores the settings
/// that are for the others, so one value can serve all three.
#[derive(Clone, Debug)]
#[must_use]
pub struct Install {
    pub(crate) module: Module,
    pub(crate) arg: Vec<u8>,
    pub(crate) caller: Principal,
    pub(crate) id: Option<Principal>,
    pub(crate) cycles: u128,
    pub(crate) env: BTreeMap<String, String>,
    pub(crate) wasm_memory_limit: Option<u64>,
    pub(crate) tags: Option<DeclaredTags>,
    pub(crate) discard_heap: bool,
    pub(crate) saved: Option<Arc<SavedMemory>>,
}

impl Install {
    /// An anonymous install of `module`, with the Candid argument `()`.
    pub fn new(module: &Module) -> Self {
        Self {
            module: module.clone(),
            arg: NO_ARGUMENTS.to_vec(),
            caller: Principal::anonymous(),
            id: None,
            cycles: DEFAULT_CYCLES,
            env: BTreeMap::new(),
            wasm_memory_limit: None,
            tags: None,
            discard_heap: false,
            saved: None,
        }
    }

    /// The module and the memory in a folder that `icp canister snapshot download` wrote.
    ///
    /// Installing it runs no code of the canister, and keeps nothing of an earlier module's memory.
    /// If the replica's time is before the snapshot's, it moves on to that, so that the canister
    /// does not see time go back. Pass the replica's memory limit as `max_bytes`.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidSnapshot`], which names the file, if the folder is incomplete or damaged, or
    /// if its memories have more than `max_bytes` in pages that are not all zeros.
    pub fn from_snapshot(folder: impl AsRef<Path>, max_bytes: u64) -> Result<Self, Error> {
        let (module, saved) = read_folder(folder.as_ref(), max_bytes)?;
        // A snapshot has no settings, but a heap this large shows that the limit was raised.
        let is_large = saved.metadata.wasm_memory_size > limits::DEFAULT_WASM_MEMORY_LIMIT;
        let wasm_memory_limit = is_large.then_some(0);
        Ok(Self { saved: Some(Arc::new(saved)), wasm_memory_limit, ..Self::new(&module) })
    }

    /// The module that it installs.
    pub fn module(&self) -> &Module {
        &self.module
    }

    /// The same install of another module. One [from a snapshot](Install::from_snapshot) stays as it
    /// is, since that memory fits only its own module.
    pub fn replace_module(self, module: &Module) -> Self {
        if self.saved.is_some() { self } else { Self { module: module.clone(), ..self } }
    }

    /// Sets the bytes that `canister_init` or `canister_post_upgrade` gets.
    pub fn arg(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.arg = bytes.into();
        self
    }

    /// Sets the argument to a tuple of Candid values.
    ///
    /// # Errors
    ///
    /// [`Error::Candid`] if a value does not encode.
    pub fn candid(self, args: impl ArgumentEncoder) -> Result<Self, Error> {
        Ok(self.arg(candid::encode_args(args).map_err(Error::candid)?))
    }

    /// Sets the caller that the canister sees. It controls a new canister.
    pub fn caller(mut self, caller: Principal) -> Self {
        self.caller = caller;
        self
    }

    /// Gives a new canister this id instead of the next free one.
    pub fn id(mut self, id: Principal) -> Self {
        self.id = Some(id);
        self
    }

    /// Sets a new canister's balance. The default is 10<sup>15</sup>.
    pub fn cycles(mut self, cycles: u128) -> Self {
        self.cycles = cycles;
        self
    }

    /// Sets an environment variable. Those that the canister has already stay.
    pub fn env(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.env.insert(name.into(), value.into());
        self
    }

    /// Sets the canister's `wasm_memory_limit`, with 0 for none. As on the IC, a new canister's is 3 GiB.
    pub fn wasm_memory_limit(mut self, bytes: u64) -> Self {
        self.wasm_memory_limit = Some(bytes);
        self
    }

    /// Declares which updates affect which queries. A declaration speaks of one module, so an
    /// upgrade without one drops the old one.
    pub fn tags(mut self, tags: DeclaredTags) -> Self {
        self.tags = Some(tags);
        self
    }

    /// Lets an upgrade discard the heap of a canister that expects to keep it, as Motoko's do.
    pub fn discard_heap(mut self) -> Self {
        self.discard_heap = true;
        self
    }
}
