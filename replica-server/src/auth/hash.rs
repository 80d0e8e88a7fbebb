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

/// The names of a map's fields, hashed once.
pub struct Fields<const N: usize>([(Hash, usize); N]);

impl<const N: usize> Fields<N> {
    pub fn new(names: [&str; N]) -> Self {
        let mut fields = std::array::from_fn(|position| (of_bytes(names[position]), position));
        fields.sort_unstable();
        Self(fields)
    }

    /// Of the map with these values, in the order of the names. A field without a value is left out.
    pub fn hash(&self, values: [Option<Hash>; N]) -> Hash {
        of_list(
            self.0
                .iter()
                .filter_map(|(name, position)| Some([*name, values[*position]?]))
                .flatten(),
        )
    }
}
