//! The chunk store, through which a module that is too large for one message gets installed.

use std::sync::Arc;

use candid::Principal;
use ic_management_canister_types::{
    ChunkHash, InstallChunkedCodeArgs, InstallCodeArgs, UploadChunkArgs,
};
use sha2::{Digest, Sha256};

use super::BYTE_COST;
use crate::ic::state::{Chunks, Request, chunk_bytes};
use crate::ic::step::Step;
use crate::limits::{CHUNK_BYTES, CHUNKS};
use crate::message::{Error, refuse};

pub fn hashes(chunks: &Chunks) -> Vec<ChunkHash> {
    chunks.keys().map(|hash| ChunkHash { hash: hash.to_vec() }).collect()
}

pub fn find_chunk<'a>(chunks: &'a Chunks, hash: &[u8]) -> Result<&'a [u8], Error> {
    let Some(chunk) = <[u8; 32]>::try_from(hash).ok().and_then(|hash| chunks.get(&hash)) else {
        let hex = hex::encode(&hash[..hash.len().min(32)]);
        refuse!(CONTRACT_VIOLATION, "The chunk store has no chunk with the hash {hex}");
    };
    Ok(chunk)
}

impl Step<'_> {
    /// The store with one more chunk, and that chunk's hash.
    pub(super) fn with_chunk(
        &self,
        id: Principal,
        old: &Chunks,
        chunk: Vec<u8>,
    ) -> Result<(Chunks, ChunkHash), Error> {
        let size = chunk.len();
        if size > CHUNK_BYTES {
            refuse!(
                CONTRACT_VIOLATION,
                "The chunk has {size} bytes, and the limit is {CHUNK_BYTES}"
            );
        }
        let (mut new, hash) = (Arc::clone(old), Sha256::digest(&chunk));
        Arc::make_mut(&mut new).entry(hash.into()).or_insert(chunk.into());
        if new.len() > CHUNKS {
            refuse!(CONTRACT_VIOLATION, "The chunk store has {CHUNKS} chunks, which is the limit");
        }
        self.require_room(id, chunk_bytes(&new) - chunk_bytes(old))?;
        Ok((new, ChunkHash { hash: hash.to_vec() }))
    }

    pub(super) fn upload_chunk(&mut self, args: UploadChunkArgs) -> Result<ChunkHash, Error> {
        let UploadChunkArgs { canister_id: id, chunk } = args;
        let (chunks, hash) = self.with_chunk(id, &self.state.find(id)?.chunks, chunk)?;
        self.state.edit(id, |canister| canister.chunks = chunks);
        Ok(hash)
    }

    pub(super) fn clear_chunks(&mut self, id: Principal) -> Result<(), Error> {
        self.state
            .edit(id, |canister| canister.chunks = Arc::default())
            .ok_or(Error::NoSuchCanister(id))
    }

    pub(super) fn install_chunks(
        &mut self,
        request: &Request,
        args: InstallChunkedCodeArgs,
    ) -> Result<(), Error> {
        let InstallChunkedCodeArgs { mode, arg, sender_canister_version, .. } = args;
        let canister_id = args.target_canister;
        let (store, caller) =
            (self.state.find(args.store_canister.unwrap_or(canister_id))?, request.caller);
        if caller != store.id && !self.state.rules.is_among(&store.settings.controllers, caller) {
            refuse!(
                INVALID_CONTROLLER,
                "Only a controller of canister {} may install its chunks, and {caller} is none",
                store.id
            );
        }
        let count = args.chunk_hashes_list.len();
        if count > CHUNKS {
            refuse!(CONTRACT_VIOLATION, "The module has {count} chunks, and the limit is {CHUNKS}");
        }
        let parts = args.chunk_hashes_list.iter().map(|it| find_chunk(&store.chunks, &it.hash));
        let wasm_module = parts.collect::<Result<Vec<_>, _>>()?.concat();
        self.queue.charge(wasm_module.len() as u64 * BYTE_COST);
        if Sha256::digest(&wasm_module)[..] != args.wasm_module_hash {
            refuse!(CONTRACT_VIOLATION, "The chunks do not add up to the wasm_module_hash");
        }
        let args = InstallCodeArgs { mode, canister_id, wasm_module, arg, sender_canister_version };
        self.install_for(request, args)
    }
}
