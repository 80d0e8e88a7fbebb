//! The settings of a replica that can change an answer.

use replica_cache::{Time, Version};

#[derive(Clone, Copy)]
pub struct Rules {
    pub seed: [u8; 32],
    pub start: Time,
    pub instruction_limit: u64,
    pub memory_limit: u64,
}

impl Rules {
    /// The start of every history. Another release may count or word things differently, so it
    /// shares no version with this one.
    pub fn genesis(&self) -> Version {
        let Self { seed, start, instruction_limit, memory_limit } = self;
        let mut hasher = blake3::Hasher::new_derive_key("replica history");
        hasher.update(env!("SOURCE_HASH").as_bytes()).update(seed);
        for number in [&start.0, instruction_limit, memory_limit] {
            hasher.update(&number.to_le_bytes());
        }
        Version(hasher.finalize().into())
    }
}
