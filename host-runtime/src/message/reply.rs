//! The bytes of a reply.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use sha2::{Digest, Sha256};

/// Up to here, hashing or copying a reply again costs about a microsecond.
const SMALL_BYTES: usize = 2 << 10;

#[derive(Clone)]
pub enum Reply {
    Small(Box<[u8]>),
    /// Its clones share the bytes and their hash.
    Large(Arc<Large>),
}

pub struct Large {
    bytes: Box<[u8]>,
    sha256: OnceLock<[u8; 32]>,
}

impl Reply {
    pub fn sha256(&self) -> [u8; 32] {
        let hash = || Sha256::digest(&**self).into();
        match self {
            Self::Small(_) => hash(),
            Self::Large(large) => *large.sha256.get_or_init(hash),
        }
    }
}

impl<T: Into<Box<[u8]>>> From<T> for Reply {
    fn from(bytes: T) -> Self {
        match bytes.into() {
            bytes if bytes.len() <= SMALL_BYTES => Self::Small(bytes),
            bytes => Self::Large(Arc::new(Large { bytes, sha256: OnceLock::new() })),
        }
    }
}

impl Deref for Reply {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Small(bytes) => bytes,
            Self::Large(large) => &large.bytes,
        }
    }
}

impl PartialEq for Reply {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Reply {}

impl Hash for Reply {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (**self).hash(hasher);
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}
