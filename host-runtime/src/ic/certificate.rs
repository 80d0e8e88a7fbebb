//! The replica's root key, and the certificates of canisters' certified data.

use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use candid::{Nat, Principal};
use ic_certification::{Certificate, fork, labeled, leaf};
use ic_verify_bls_signature::PrivateKey;
use lru::LruCache;
use parking_lot::Mutex;
use replica_cache::Time;

/// A certificate is dated anew this often. Clients accept an age of five minutes.
pub const PERIOD: Duration = Duration::from_secs(60);

/// The DER header of a BLS12-381 public key in G2.
const DER_PREFIX: &[u8] = b"\x30\x81\x82\x30\x1d\x06\x0d\x2b\x06\x01\x04\x01\x82\xdc\x7c\x05\x03\
    \x01\x02\x01\x06\x0c\x2b\x06\x01\x04\x01\x82\xdc\x7c\x05\x03\x02\x01\x03\x61\x00";
const SELF_DESCRIBED_CBOR: [u8; 3] = [0xd9, 0xd9, 0xf7];
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// A canister, its data, and the date.
type Certified = (Principal, Vec<u8>, u64);

pub struct RootKey {
    key: PrivateKey,
    public_key: OnceLock<Vec<u8>>,
    /// In the replay of a recording, the public key of the server that made it.
    pub recorded: OnceLock<Vec<u8>>,
    /// Signing takes as long as a hundred queries.
    signed: Mutex<LruCache<Certified, Arc<[u8]>>>,
}

impl RootKey {
    pub fn new(seed: &[u8; 32]) -> Self {
        let mut secret = blake3::derive_key("replica root key", seed);
        secret[0] &= 0x3f;
        let key = PrivateKey::deserialize(&secret).expect("254 bits are below the group's order");
        let signed = Mutex::new(LruCache::new(REMEMBERED));
        Self { key, public_key: OnceLock::new(), recorded: OnceLock::new(), signed }
    }

    /// In DER.
    pub fn public_key(&self) -> &[u8] {
        self.public_key.get_or_init(|| [DER_PREFIX, &self.key.public_key().serialize()].concat())
    }

    /// The public key that canisters see.
    pub fn shown(&self) -> &[u8] {
        self.recorded.get().map_or_else(|| self.public_key(), Vec::as_slice)
    }

    /// The replica is a root subnet, whose id comes from its key.
    pub fn subnet(&self) -> Principal {
        Principal::self_authenticating(self.shown())
    }

    /// It is dated to the start of the current [`PERIOD`], but not before the data. So it is the same
    /// for all queries of one state in one period.
    pub fn certify(
        &self,
        canister: Principal,
        data: &[u8],
        changed_at: Option<Time>,
        now: Time,
    ) -> Arc<[u8]> {
        let time = (now.0 - now.0 % PERIOD.as_nanos() as u64).max(changed_at.map_or(0, |it| it.0));
        let content = (canister, data.to_vec(), time);
        if let Some(certificate) = self.signed.lock().get(&content) {
            return Arc::clone(certificate);
        }
        let certificate = self.sign(canister, data, time);
        self.signed.lock().push(content, Arc::clone(&certificate));
        certificate
    }

    pub fn sign_tree(&self, root_hash: &[u8; 32]) -> Vec<u8> {
        self.key.sign(&[b"\x0dic-state-root".as_slice(), root_hash].concat()).serialize().to_vec()
    }

    fn sign(&self, canister: Principal, data: &[u8], time: u64) -> Arc<[u8]> {
        let mut leb128 = Vec::new();
        Nat::from(time).encode(&mut leb128).expect("a vector takes any bytes");
        let certified = labeled(canister.as_slice(), labeled("certified_data", leaf(data)));
        let tree = fork(labeled("canister", certified), labeled("time", leaf(leb128)));
        let signature = self.sign_tree(&tree.digest());

        let mut cbor = SELF_DESCRIBED_CBOR.to_vec();
        let certificate = Certificate { tree, signature, delegation: None };
        ciborium::into_writer(&certificate, &mut cbor).expect("a vector takes any bytes");
        cbor.into()
    }
}
