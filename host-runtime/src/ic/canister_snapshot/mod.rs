//! A canister's memory as the IC's snapshots hold it.

mod folder;
mod globals;

use std::fmt;

pub use ic_management_canister_types::ReadCanisterSnapshotMetadataResult as Metadata;
use wasm_tracking::{MAX_EXPORTS, MAX_GLOBALS};

pub use self::folder::read_folder;
use self::globals::restore_globals;
pub use self::globals::save_globals;
use crate::engine::memory::Pages;
use crate::ic::module::Module;
use crate::limits::{self, WASM_PAGE};

#[derive(Clone)]
pub struct SavedMemory {
    pub metadata: Metadata,
    pub heap: Pages,
    pub stable: Pages,
}

impl SavedMemory {
    /// Memories of the sizes that `metadata` gives, all zeros. The error says what is out of range.
    pub fn blank(metadata: Metadata) -> Result<Self, String> {
        let is_size = |bytes, limit| bytes <= limit && bytes % WASM_PAGE == 0;
        let globals = &metadata.globals;
        let fields = [
            (
                "wasm_module_size",
                (1..=limits::MODULE_BYTES as u64).contains(&metadata.wasm_module_size),
            ),
            ("wasm_memory_size", is_size(metadata.wasm_memory_size, limits::HEAP_BYTES_64)),
            ("stable_memory_size", is_size(metadata.stable_memory_size, limits::STABLE_BYTES)),
            ("certified_data", metadata.certified_data.len() <= limits::CERTIFIED_DATA_BYTES),
            (
                "globals",
                globals.len() <= MAX_EXPORTS + MAX_GLOBALS + 1
                    && globals.iter().all(|it| globals::bits(it).is_some()),
            ),
        ];
        match fields.into_iter().find(|(_, is_valid)| !is_valid) {
            Some((field, _)) => Err(format!("its `{field}` is out of range")),
            None => Ok(Self { metadata, heap: Pages::default(), stable: Pages::default() }),
        }
    }

    /// The bits of the module's mutable globals, if this is a state that the module can be in.
    pub fn fit(&self, module: &Module) -> Result<Vec<u128>, String> {
        let (heap, size) = (module.wasm().heap, self.metadata.wasm_memory_size);
        if !(heap.initial_bytes..=heap.max_bytes).contains(&size) {
            let (least, most) = (heap.initial_bytes, heap.max_bytes);
            return Err(format!(
                "its heap has {size} bytes, and the module's has from {least} to {most}"
            ));
        }
        restore_globals(module, &self.metadata.globals)
    }

    pub fn resident_bytes(&self) -> u64 {
        let globals = size_of::<[u128; 2]>() * self.metadata.globals.len();
        self.heap.resident_bytes() + self.stable.resident_bytes() + globals as u64
    }
}

impl fmt::Debug for SavedMemory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SavedMemory").finish_non_exhaustive()
    }
}
