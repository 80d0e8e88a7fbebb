//! WebAuthn signatures. An authenticator signs a description of the sign-in, in which our message is
//! the challenge. As on the IC, the page's origin and the authenticator's flags are not checked.

use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_ASN1, ED25519, RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents,
    UnparsedPublicKey,
};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ciborium::Value;
use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::cbor;
use super::envelope::Blob;

#[derive(Deserialize)]
struct Assertion {
    authenticator_data: Blob,
    client_data_json: Blob,
    signature: Blob,
}

#[derive(Deserialize)]
struct ClientData {
    challenge: String,
}

/// `key` is in COSE.
pub fn verify(key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), String> {
    let Assertion { authenticator_data, client_data_json: Blob(client_data), signature } =
        cbor::decode(signature).map_err(|cause| format!("not a WebAuthn assertion: {cause}"))?;
    let ClientData { challenge } = serde_json::from_slice(&client_data)
        .map_err(|cause| format!("its client_data_json: {cause}"))?;
    if challenge.trim_end_matches('=') != URL_SAFE_NO_PAD.encode(message) {
        return Err("its challenge is another message".to_owned());
    }
    let key = cbor::decode(key).map_err(|cause| format!("its key is not in COSE: {cause}"))?;
    let signed = [&authenticator_data.0[..], &Sha256::digest(client_data)].concat();
    match is_signed(&key, &signed, &signature.0) {
        Some(true) => Ok(()),
        Some(false) => Err("its key has not signed it".to_owned()),
        None => Err("its key is not one for ES256 on P-256, EdDSA on Ed25519 or RS256".to_owned()),
    }
}

/// `None` for a key of another kind. The numbers are those of RFC 9053 and RFC 8230.
fn is_signed(key: &Value, message: &[u8], signature: &[u8]) -> Option<bool> {
    let entries = key.as_map()?;
    let get = |label: i8| entries.iter().find(|it| it.0 == label.into()).map(|it| &it.1);
    let number = |label| i16::try_from(get(label)?.as_integer()?).ok();
    let bytes = |label| get(label)?.as_bytes();
    let (key_type, algorithm, curve) = (number(1)?, number(3)?, number(-1));
    let verified = match (key_type, algorithm, curve) {
        (1, -8, Some(6)) => UnparsedPublicKey::new(&ED25519, bytes(-2)?).verify(message, signature),
        (2, -7, Some(1)) => {
            let point = [&[4][..], bytes(-2)?, bytes(-3)?].concat();
            UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, point).verify(message, signature)
        }
        (3, -257, None) => {
            // Some authenticators write a number with a leading zero.
            let [n, e] = [bytes(-1)?, bytes(-2)?].map(|it| it.strip_prefix(&[0]).unwrap_or(it));
            RsaPublicKeyComponents { n, e }.verify(&RSA_PKCS1_2048_8192_SHA256, message, signature)
        }
        _ => return None,
    };
    Some(verified.is_ok())
}
