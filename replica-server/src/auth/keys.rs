//! The signature schemes.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, ED25519, UnparsedPublicKey};
use ic_signature_verification::verify_canister_sig;
use secp256k1::ecdsa::Signature;
use secp256k1::{Message, PublicKey};
use sha2::{Digest, Sha256};
use spki::{ObjectIdentifier, SubjectPublicKeyInfoRef};

use super::webauthn;

const ED25519_KEY: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
const ELLIPTIC_CURVE: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const SECP256K1: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.10");
const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const WEB_AUTHN: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.56387.1.1");
const CANISTER: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.56387.1.2");

/// The first byte of a point that is given with both of its coordinates.
const UNCOMPRESSED: u8 = 4;
/// A BLS key, which ends the root key's DER.
const ROOT_KEY_BYTES: usize = 96;
/// A canister's signature holds a certificate and a witness, which take about 2 KiB.
const MAX_SIGNATURE_BYTES: usize = 32 << 10;

/// A claim that a key has signed a message.
pub struct Claim<'a> {
    /// In DER.
    pub key: &'a [u8],
    pub message: &'a [u8],
    pub signature: &'a [u8],
}

impl Claim<'_> {
    /// `what` names the message for an error. A canister signs through a certificate under `root_key`.
    pub fn verify(&self, root_key: &[u8], what: &str) -> Result<(), String> {
        let Self { key: der, message, signature } = *self;
        super::at_most(MAX_SIGNATURE_BYTES, "bytes in a signature", signature.len())?;
        let not_der = || format!("the key that signed {what} is not in DER");
        let info = SubjectPublicKeyInfoRef::try_from(der).map_err(|_| not_der())?;
        let key = info.subject_public_key.as_bytes().ok_or_else(not_der)?;
        let unsupported = |scheme: &str| {
            Err(format!("{scheme} is unsupported; sign {what} with Ed25519, secp256k1 or P-256"))
        };
        let wrong = |cause| format!("the signature on {what} is wrong: {cause:.300}");
        let passes =
            |scheme| UnparsedPublicKey::new(scheme, key).verify(message, signature).is_ok();
        let is_genuine = match (info.algorithm.oid, info.algorithm.parameters_oid().ok()) {
            (ED25519_KEY, None) => passes(&ED25519),
            (ELLIPTIC_CURVE, Some(P256 | SECP256K1)) if key.first() != Some(&UNCOMPRESSED) => {
                return Err(format!("the ECDSA key that signed {what} must be uncompressed"));
            }
            (ELLIPTIC_CURVE, Some(P256)) => passes(&ECDSA_P256_SHA256_FIXED),
            (ELLIPTIC_CURVE, Some(SECP256K1)) => {
                verify_secp256k1(key, message, signature).is_some()
            }
            (WEB_AUTHN, None) => return webauthn::verify(key, message, signature).map_err(wrong),
            (CANISTER, None) => {
                let root_key = &root_key[root_key.len() - ROOT_KEY_BYTES..];
                return verify_canister_sig(message, signature, der, root_key).map_err(wrong);
            }
            (ELLIPTIC_CURVE, Some(curve)) => return unsupported(&format!("the curve {curve}")),
            (RSA, _) => return unsupported("RSA outside WebAuthn"),
            (other, _) => return unsupported(&format!("the signature scheme {other}")),
        };
        if is_genuine { Ok(()) } else { Err(format!("the signature on {what} is wrong")) }
    }
}

fn verify_secp256k1(key: &[u8], message: &[u8], signature: &[u8]) -> Option<()> {
    let mut signature = Signature::from_compact(signature).ok()?;
    // The IC takes either of the two values of S, and this library only the lower.
    signature.normalize_s();
    let message = Message::from_digest(Sha256::digest(message).into());
    signature.verify(message, &PublicKey::from_slice(key).ok()?).ok()
}
