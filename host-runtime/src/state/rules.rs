//! The settings of a replica that can change an answer.

use std::any::TypeId;

use replica_cache::{Time, Version};

#[derive(Clone, Copy)]
pub struct Rules {
    pub seed: [u8; 32],
    pub start: Time,
    pub instruction_limit: u64,
    pub memory_limit: u64,
    pub canister_memory_limit: u64,
    pub first_canister_index: u64,
}

impl Rules {
    /// The start of every history. Another release may count or word things differently, so it
    /// shares no version with this one.
    pub fn genesis(&self) -> Version {
        let Self {
            seed,
            start,
            instruction_limit,
            memory_limit,
            canister_memory_limit,
            first_canister_index,
        } = self;
        let mut hasher = blake3::Hasher::new_derive_key("replica history");
        hasher.update(env!("SOURCE_HASH").as_bytes()).update(seed);
        hasher.update(format!("{:?}", dependencies()).as_bytes());
        for number in
            [&start.0, instruction_limit, memory_limit, canister_memory_limit, first_canister_index]
        {
            hasher.update(&number.to_le_bytes());
        }
        Version(hasher.finalize().into())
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
