//! What a replica's history starts from.

use std::any::TypeId;

use replica_cache::{Time, Version};

#[derive(Clone, Copy)]
pub struct Genesis {
    pub seed: [u8; 32],
    pub start: Time,
    pub first_canister_index: u64,
}

impl Genesis {
    /// Another release may count or word things differently, so it shares no version with this one.
    pub fn version(&self) -> Version {
        let Self { seed, start, first_canister_index } = self;
        let mut hasher = blake3::Hasher::new_derive_key("replica history");
        hasher.update([env!("SOURCE_HASH"), wasm_tracking::SOURCE_HASH].concat().as_bytes());
        hasher.update(seed);
        hasher.update(format!("{:?}", dependencies()).as_bytes());
        hasher.update(&start.0.to_le_bytes()).update(&first_canister_index.to_le_bytes());
        Version(hasher.finalize().into())
    }

    /// Encrypts or decrypts the entropy in a checkpoint, so that nobody without the seed can foretell
    /// `raw_rand` from one. `history` is the nonce.
    pub fn mask(&self, entropy: [u8; 32], history: [u8; 32]) -> [u8; 32] {
        let key = blake3::derive_key("replica entropy mask", &self.seed);
        let mask = blake3::keyed_hash(&key, &history);
        std::array::from_fn(|at| entropy[at] ^ mask.as_bytes()[at])
    }
}

/// One type from each dependency whose text or bytes can reach an answer, as a trap's message does.
///
/// A type's id changes with the version of its crate and of all that this one uses. A build script
/// cannot learn those versions, since a packaged crate does not see the lock file that builds it.
fn dependencies() -> [TypeId; 8] {
    [
        TypeId::of::<candid::Error>(),
        TypeId::of::<ciborium::Value>(),
        TypeId::of::<flate2::Compression>(),
        TypeId::of::<ic_certification::HashTree>(),
        TypeId::of::<ic_verify_bls_signature::PrivateKey>(),
        TypeId::of::<wasmparser::BinaryReaderError>(),
        TypeId::of::<wasmtime::Engine>(),
        TypeId::of::<wat::Error>(),
    ]
}
