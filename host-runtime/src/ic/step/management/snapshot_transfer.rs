//! Downloading and uploading a snapshot, part by part.

use std::sync::Arc;

use candid::Reserved;
use ic_management_canister_types::{
    ReadCanisterSnapshotDataArgs, ReadCanisterSnapshotMetadataArgs, SnapshotDataKind,
    SnapshotDataOffset, SnapshotSource, UploadCanisterSnapshotDataArgs,
    UploadCanisterSnapshotMetadataArgs, UploadCanisterSnapshotMetadataResult,
};

use super::chunks::{find_chunk, hashes};
use super::refusal;
use crate::ic::canister_snapshot::{Metadata, SavedMemory};
use crate::ic::state::{CanisterSnapshot, Part};
use crate::ic::step::Step;
use crate::limits::PART_BYTES;
use crate::message::{Error, ErrorCode, bail, refuse};

/// Checks a part of a module or a memory that has `length` bytes.
fn check_part(offset: u64, size: u64, length: u64) -> Result<(), Error> {
    if size > PART_BYTES {
        bail!(OutOfRange, "a part has {size} bytes, and the limit is {PART_BYTES}");
    }
    if offset.saturating_add(size) > length {
        bail!(OutOfRange, "{size} bytes at {offset} are outside the {length} there are");
    }
    Ok(())
}

impl Step<'_> {
    pub(super) fn read_snapshot_metadata(
        &self,
        args: ReadCanisterSnapshotMetadataArgs,
    ) -> Result<Metadata, Error> {
        let snapshot = self.snapshot(args.canister_id, &args.snapshot_id)?;
        Ok(Metadata {
            wasm_chunk_store: hashes(&snapshot.chunks),
            ..snapshot.memory.metadata.clone()
        })
    }

    pub(super) fn read_snapshot_data(
        &self,
        args: ReadCanisterSnapshotDataArgs,
    ) -> Result<Vec<u8>, Error> {
        let mut snapshot = self.snapshot(args.canister_id, &args.snapshot_id)?.clone();
        let (part, offset, size) = match args.kind {
            SnapshotDataKind::WasmModule { offset, size } => (Part::Module, offset, size),
            SnapshotDataKind::WasmMemory { offset, size } => (Part::Heap, offset, size),
            SnapshotDataKind::StableMemory { offset, size } => (Part::Stable, offset, size),
            SnapshotDataKind::WasmChunk { hash } => {
                return Ok(find_chunk(&snapshot.chunks, &hash)?.to_vec());
            }
        };
        if let (Part::Module, Some(code)) = (part, &snapshot.code) {
            let module = code.program.module.bytes();
            check_part(offset, size, module.len() as u64)?;
            return Ok(module[offset as usize..][..size as usize].to_vec());
        }
        let (pages, length) = snapshot.part(part);
        check_part(offset, size, length)?;
        let mut bytes = vec![0; size as usize];
        pages.read(offset, &mut bytes);
        Ok(bytes)
    }

    pub(super) fn upload_snapshot_metadata(
        &mut self,
        args: UploadCanisterSnapshotMetadataArgs,
    ) -> Result<UploadCanisterSnapshotMetadataResult, Error> {
        let metadata = Metadata {
            source: Some(SnapshotSource::MetadataUpload(Reserved)),
            taken_at_timestamp: self.state.time.0,
            wasm_module_size: args.wasm_module_size,
            globals: args.globals.into_iter().map(Some).collect(),
            wasm_memory_size: args.wasm_memory_size,
            stable_memory_size: args.stable_memory_size,
            wasm_chunk_store: Vec::new(),
            canister_version: self.state.find(args.canister_id)?.visible_version,
            certified_data: args.certified_data,
            global_timer: args.global_timer,
            on_low_wasm_memory_hook_status: args.on_low_wasm_memory_hook_status,
        };
        let memory = SavedMemory::blank(metadata).map_err(|cause| {
            refusal(ErrorCode::CONTRACT_VIOLATION, format!("The snapshot is invalid: {cause}"))
        })?;
        let snapshot = CanisterSnapshot::new(memory, None, Arc::default());
        let snapshot_id = self.add_snapshot(args.canister_id, snapshot, args.replace_snapshot)?.id;
        Ok(UploadCanisterSnapshotMetadataResult { snapshot_id })
    }

    pub(super) fn upload_snapshot_data(
        &mut self,
        args: UploadCanisterSnapshotDataArgs,
    ) -> Result<(), Error> {
        let UploadCanisterSnapshotDataArgs { canister_id, snapshot_id, kind, chunk } = args;
        let old = self.snapshot(canister_id, &snapshot_id)?;
        if old.code.is_some() {
            refuse!(SNAPSHOT_IMMUTABLE, "Only a snapshot that began as an upload takes more data");
        }
        let mut new = old.clone();
        let mut write = |part, offset| {
            let (pages, length) = new.part(part);
            check_part(offset, chunk.len() as u64, length)
                .map(|()| pages.write_sparsely(offset, &chunk))
        };
        match kind {
            SnapshotDataOffset::WasmModule { offset } => write(Part::Module, offset)?,
            SnapshotDataOffset::WasmMemory { offset } => write(Part::Heap, offset)?,
            SnapshotDataOffset::StableMemory { offset } => write(Part::Stable, offset)?,
            SnapshotDataOffset::WasmChunk => {
                new.chunks = self.with_chunk(canister_id, &old.chunks, chunk)?.0
            }
        }
        self.require_room(canister_id, new.memory_bytes() - old.memory_bytes())?;
        self.state
            .edit(canister_id, |it| Arc::make_mut(&mut it.snapshots).insert(snapshot_id, new));
        Ok(())
    }
}
