//! The signature schemes.

use std::sync::Once;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, ED25519, UnparsedPublicKey};
use k256::ecdsa::signature::Verifier;
use k256::pkcs8::{ObjectIdentifier, SubjectPublicKeyInfoRef};

const ED25519_KEY: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
const ELLIPTIC_CURVE: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const SECP256K1: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.10");
const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const WEB_AUTHN: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.56387.1.1");
const CANISTER: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.56387.1.2");
/// The first byte of a point that is given with both of its coordinates.
const UNCOMPRESSED: u8 = 4;

/// Checks the signature on `what` by a key in DER.
pub fn verify(der: &[u8], message: &[u8], signature: &[u8], what: &str) -> Result<(), String> {
    let not_der = || format!("the key that signed {what} is not in DER");
    let info = SubjectPublicKeyInfoRef::try_from(der).map_err(|_| not_der())?;
    let key = info.subject_public_key.as_bytes().ok_or_else(not_der)?;
    let unsupported = |scheme: &str| {
        Err(format!("{scheme} is unsupported; sign {what} with Ed25519, secp256k1 or P-256"))
    };
    let is_genuine = match (info.algorithm.oid, info.algorithm.parameters_oid().ok()) {
        (ED25519_KEY, None) => {
            UnparsedPublicKey::new(&ED25519, key).verify(message, signature).is_ok()
        }
        (ELLIPTIC_CURVE, Some(P256)) => {
            UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, key).verify(message, signature).is_ok()
        }
        (ELLIPTIC_CURVE, Some(SECP256K1)) => k256::ecdsa::VerifyingKey::from_sec1_bytes(key)
            .and_then(|key| {
                // The IC takes either of the two values of S, and this library only the lower.
                let signature = k256::ecdsa::Signature::from_slice(signature)?;
                key.verify(message, &signature.normalize_s().unwrap_or(signature))
            })
            .is_ok(),
        (ELLIPTIC_CURVE, Some(curve)) => return unsupported(&format!("the curve {curve}")),
        (RSA, _) => return unsupported("RSA"),
        (WEB_AUTHN, _) => return unsupported("WebAuthn"),
        (CANISTER, _) => return unsupported("a canister signature, as Internet Identity makes,"),
        (other, _) => return unsupported(&format!("the signature scheme {other}")),
    };
    if is_genuine && info.algorithm.oid == ELLIPTIC_CURVE && key.first() != Some(&UNCOMPRESSED) {
        static WARNED: Once = Once::new();
        WARNED.call_once(|| {
            tracing::warn!("the IC would refuse {what}: its ECDSA key is compressed")
        });
    }
    if is_genuine { Ok(()) } else { Err(format!("the signature on {what} is wrong")) }
}
