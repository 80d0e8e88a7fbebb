//! Downloading and uploading a snapshot, part by part.

use std::sync::Arc;

use candid::Reserved;
use ic_management_canister_types::{
    ReadCanisterSnapshotDataArgs, ReadCanisterSnapshotDataResult, ReadCanisterSnapshotMetadataArgs,
    SnapshotDataKind, SnapshotDataOffset, SnapshotSource, UploadCanisterSnapshotDataArgs,
    UploadCanisterSnapshotMetadataArgs, UploadCanisterSnapshotMetadataResult,
};

use super::chunks::{find_chunk, hashes};
use super::refusal;
use crate::engine::memory::Pages;
use crate::ic::canister_snapshot::{Metadata, SavedMemory, write_sparsely};
use crate::ic::state::CanisterSnapshot;
use crate::ic::step::Step;
use crate::limits::PART_BYTES;
use crate::message::{Error, ErrorCode};

/// Checks a part of a module or a memory that has `length` bytes.
fn check_part(offset: u64, size: u64, length: u64) -> Result<(), Error> {
    let cause = if size > PART_BYTES {
        format!("a part has {size} bytes, and the limit is {PART_BYTES}")
    } else if offset.saturating_add(size) > length {
        format!("{size} bytes at {offset} are outside the {length} there are")
    } else {
        return Ok(());
    };
    Err(Error::OutOfRange(cause))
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
    ) -> Result<ReadCanisterSnapshotDataResult, Error> {
        let snapshot = self.snapshot(args.canister_id, &args.snapshot_id)?;
        let SavedMemory { metadata, heap, stable } = &snapshot.memory;
        let read = |pages: &Pages, offset, size, length| {
            check_part(offset, size, length).map(|()| {
                let mut part = vec![0; size as usize];
                pages.read(offset, &mut part);
                part
            })
        };
        let chunk = match (args.kind, &snapshot.code) {
            (SnapshotDataKind::WasmModule { offset, size }, Some(code)) => {
                let module = code.program.module.bytes();
                check_part(offset, size, module.len() as u64)?;
                module[offset as usize..][..size as usize].to_vec()
            }
            (SnapshotDataKind::WasmModule { offset, size }, None) => {
                read(&snapshot.uploaded_module, offset, size, metadata.wasm_module_size)?
            }
            (SnapshotDataKind::WasmMemory { offset, size }, _) => {
                read(heap, offset, size, metadata.wasm_memory_size)?
            }
            (SnapshotDataKind::StableMemory { offset, size }, _) => {
                read(stable, offset, size, metadata.stable_memory_size)?
            }
            (SnapshotDataKind::WasmChunk { hash }, _) => {
                find_chunk(&snapshot.chunks, &hash)?.to_vec()
            }
        };
        Ok(ReadCanisterSnapshotDataResult { chunk })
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
        let snapshot = CanisterSnapshot {
            memory,
            code: None,
            uploaded_module: Pages::default(),
            chunks: Arc::default(),
        };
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
            let message = "Only a snapshot that began as an upload takes more data";
            return Err(refusal(ErrorCode::SNAPSHOT_IMMUTABLE, message));
        }
        let (mut new, sizes) = (old.clone(), &old.memory.metadata);
        let write = |pages, offset, length| {
            check_part(offset, chunk.len() as u64, length)
                .map(|()| write_sparsely(pages, offset, &chunk))
        };
        match kind {
            SnapshotDataOffset::WasmModule { offset } => {
                write(&mut new.uploaded_module, offset, sizes.wasm_module_size)?
            }
            SnapshotDataOffset::WasmMemory { offset } => {
                write(&mut new.memory.heap, offset, sizes.wasm_memory_size)?
            }
            SnapshotDataOffset::StableMemory { offset } => {
                write(&mut new.memory.stable, offset, sizes.stable_memory_size)?
            }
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
