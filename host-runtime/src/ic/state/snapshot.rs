//! A canister's snapshots, and its store of chunks for a large module.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::canister::Code;
use super::image::Image;
use crate::engine::memory::{Pages, StableMemory};
use crate::ic::canister_snapshot::SavedMemory;
use crate::ic::module::Module;
use crate::limits::{CHUNK_BYTES, WASM_PAGE};
use crate::message::Error;

/// The chunks, by their SHA-256 hash.
pub type Chunks = Arc<BTreeMap<[u8; 32], Arc<[u8]>>>;

/// A canister's snapshots, by id.
pub type Snapshots = Arc<BTreeMap<Vec<u8>, CanisterSnapshot>>;

/// As on the IC, each chunk counts as a full one.
pub fn chunk_bytes(chunks: &Chunks) -> u64 {
    (chunks.len() * CHUNK_BYTES) as u64
}

/// It shares its pages with the canister that it was taken from.
#[derive(Clone)]
pub struct CanisterSnapshot {
    pub memory: SavedMemory,
    /// The code, if the snapshot was taken from a canister.
    pub code: Option<Code>,
    /// The bytes of the module, if the snapshot was uploaded.
    pub uploaded_module: Pages,
    pub chunks: Chunks,
}

/// A part of a snapshot that is kept in pages. Checkpoints store its position here.
#[derive(Clone, Copy, bincode::Encode, bincode::Decode)]
pub enum Part {
    Module,
    Heap,
    Stable,
}

impl CanisterSnapshot {
    pub fn new(memory: SavedMemory, code: Option<Code>, chunks: Chunks) -> Self {
        Self { memory, code, uploaded_module: Pages::default(), chunks }
    }

    /// The pages of a part, and its size.
    pub fn part(&mut self, part: Part) -> (&mut Pages, u64) {
        let SavedMemory { metadata, heap, stable } = &mut self.memory;
        match part {
            Part::Module => (&mut self.uploaded_module, metadata.wasm_module_size),
            Part::Heap => (heap, metadata.wasm_memory_size),
            Part::Stable => (stable, metadata.stable_memory_size),
        }
    }

    /// The size that the management canister reports.
    pub fn total_size(&self) -> u64 {
        let it = &self.memory.metadata;
        let small_parts = (it.globals.len() * 8 + it.certified_data.len()) as u64;
        it.wasm_module_size
            + it.wasm_memory_size
            + it.stable_memory_size
            + small_parts
            + chunk_bytes(&self.chunks)
    }

    /// What it counts for against the replica's memory limit. Shared pages count too, since the
    /// canister may replace them all.
    pub fn memory_bytes(&self) -> u64 {
        let code =
            self.code.as_ref().map_or(self.uploaded_module.resident_bytes(), Code::memory_bytes);
        code + self.memory.resident_bytes() + chunk_bytes(&self.chunks)
    }
}

impl Image {
    pub fn from_saved(saved: &SavedMemory, module: &Module) -> Result<Self, Error> {
        Ok(Self {
            globals: Some(saved.fit(module).map_err(Error::InvalidSnapshot)?.into()),
            heap: saved.heap.clone(),
            heap_bytes: saved.metadata.wasm_memory_size,
            stable: StableMemory {
                pages: saved.stable.clone(),
                size: saved.metadata.stable_memory_size / WASM_PAGE,
            },
        })
    }
}
