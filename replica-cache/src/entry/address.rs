//! A key with its hashes, ready for a lookup.

use super::hashes::{Hashes, Seed};
use crate::call::Key;

/// A longer payload is stored and compared as its blake3 digest.
const MAX_INLINE_PAYLOAD: usize = 1024;

/// Whether an entry answers only its own caller, or every caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Audience {
    Source,
    Anyone,
}

impl Audience {
    pub fn other(self) -> Self {
        match self {
            Self::Source => Self::Anyone,
            Self::Anyone => Self::Source,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Address<'a> {
    pub key: Key<'a>,
    pub hashes: Hashes,
    /// The digest of the payload, if that is long.
    pub(super) digest: Option<[u8; 32]>,
}

impl<'a> Address<'a> {
    #[inline(always)]
    pub fn new(seed: &Seed, key: Key<'a>) -> Self {
        if key.payload.len() <= MAX_INLINE_PAYLOAD {
            return Self { key, hashes: seed.hashes(key, false), digest: None };
        }
        let digest: [u8; 32] = blake3::hash(key.payload).into();
        let hashes = seed.hashes(Key { payload: &digest, ..key }, true);
        Self { key, hashes, digest: Some(digest) }
    }

    /// The address of this key's answer in another [place](in_place).
    pub fn in_place(&self, place: u8) -> Self {
        let [source, anyone] = self.hashes.both().map(|hash| in_place(hash, place));
        Self { hashes: Hashes { source, anyone, ..self.hashes }, ..*self }
    }
}

/// A cache that keeps several answers for a key has a *place* for each. Place 0 is under the key's
/// own hash, and has the newest answer. The hashes of the others differ only in their low 48 bits,
/// so they are in the same shard.
pub(crate) fn in_place(hash: u64, place: u8) -> u64 {
    hash ^ u64::from(place).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16
}

impl Hashes {
    pub fn both(&self) -> [u64; 2] {
        [self.source, self.anyone]
    }

    #[inline]
    pub fn of(&self, audience: Audience) -> u64 {
        match audience {
            Audience::Source => self.source,
            Audience::Anyone => self.anyone,
        }
    }
}
