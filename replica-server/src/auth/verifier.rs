//! Checks signatures, and remembers those on delegations. A session sends the same ones with each request.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;

use super::keys::Claim;

const REMEMBERED_DELEGATIONS: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();

pub struct Verifier {
    pub(super) root_key: Vec<u8>,
    /// A hash of each claim that was genuine.
    genuine: Mutex<LruCache<blake3::Hash, ()>>,
}

impl Verifier {
    /// `root_key` is in DER.
    pub fn new(root_key: &[u8]) -> Self {
        let genuine = Mutex::new(LruCache::sparse(REMEMBERED_DELEGATIONS));
        Self { root_key: root_key.to_vec(), genuine }
    }

    /// Checks only the signature. The message is a hash of the whole delegation.
    pub(super) fn verify_delegation(&self, claim: &Claim<'_>) -> Result<(), String> {
        let mut hasher = blake3::Hasher::new();
        for part in [claim.key, claim.message, claim.signature] {
            hasher.update(&part.len().to_le_bytes()).update(part);
        }
        let hash = hasher.finalize();
        if self.genuine.lock().get(&hash).is_none() {
            claim.verify(&self.root_key, "a delegation")?;
            self.genuine.lock().put(hash, ());
        }
        Ok(())
    }
}
