//! The specification's representation-independent hash, which names a request and is what gets signed.
//!
//! `ic_transport_types::to_request_id` gives the same hashes, but allocates for every field.

use sha2::{Digest, Sha256};

pub type Hash = [u8; 32];

/// Of bytes or of a text.
pub fn of_bytes(bytes: impl AsRef<[u8]>) -> Hash {
    Sha256::digest(bytes).into()
}

pub fn of_number(number: u64) -> Hash {
    let mut hasher = Sha256::new();
    leb128::write::unsigned(&mut hasher, number).expect("a hasher takes any bytes");
    hasher.finalize().into()
}

pub fn of_list(items: impl IntoIterator<Item = Hash>) -> Hash {
    items.into_iter().fold(Sha256::new(), Sha256::chain_update).finalize().into()
}

/// A field without a value is left out.
pub fn of_map<const N: usize>(fields: [(&str, Option<Hash>); N]) -> Hash {
    let mut pairs = fields.map(|(name, value)| value.map(|value| [of_bytes(name), value]));
    pairs.sort_unstable();
    of_list(pairs.into_iter().flatten().flatten())
}
