//! Reads a controller's private key from PEM.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use ic_agent::Identity;
use ic_agent::identity::{BasicIdentity, Prime256v1Identity, Secp256k1Identity};
use sec1::EcPrivateKey;
use sec1::der::Decode;
use sec1::der::asn1::ObjectIdentifier;

const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const SECP256K1: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.10");
/// The algorithm Ed25519, in DER.
const ED25519: &[u8] = b"\x30\x05\x06\x03\x2b\x65\x70";

/// Any 32 bytes are a key of each kind, and the agent's readers do not all check which kind a file
/// names. So this does, or the key could sign as another principal.
pub fn identity(text: &str) -> Result<Arc<dyn Identity>> {
    let blocks = pem::parse_many(text).context("its PEM is damaged")?;
    let key = blocks.iter().find(|block| block.tag().ends_with("PRIVATE KEY"));
    let key = key.context("no block begins with `-----BEGIN ... PRIVATE KEY-----`")?;
    let pem = pem::encode(key);
    let secp256k1 = || Secp256k1Identity::from_pem(&pem).map(shared);
    let p256 = || Prime256v1Identity::from_pem(&pem).map(shared);
    let identity = match key.tag() {
        tag if tag.starts_with("ENCRYPTED") || key.headers().get("DEK-Info").is_some() => {
            bail!("the key is encrypted; `openssl pkey -in FILE` decrypts it")
        }
        // Old releases of dfx wrote Ed25519 keys that are not valid PKCS #8, so only the start is read.
        "PRIVATE KEY" if key.contents().windows(ED25519.len()).take(8).any(|it| it == ED25519) => {
            BasicIdentity::from_pem(&pem).map(shared)
        }
        // For PKCS #8, both readers check the curve.
        "PRIVATE KEY" => secp256k1().or_else(|_| p256()),
        "EC PRIVATE KEY" => {
            let key = EcPrivateKey::from_der(key.contents())
                .context("the key is damaged, or spells out its curve in place of naming it")?;
            let beside = blocks.iter().find(|block| block.tag() == "EC PARAMETERS");
            let beside = beside.and_then(|block| ObjectIdentifier::from_der(block.contents()).ok());
            match key.parameters.and_then(|it| it.named_curve()).or(beside) {
                Some(SECP256K1) => secp256k1(),
                Some(P256) => p256(),
                Some(other) => bail!("its curve is {other}"),
                // The public half fits only one curve.
                None if key.public_key.is_some() => secp256k1().or_else(|_| p256()),
                None => bail!("the key does not say which curve it is for"),
            }
        }
        _ => bail!("the key is of another kind"),
    };
    identity.ok().context("the key is damaged or of another kind")
}

fn shared(identity: impl Identity + 'static) -> Arc<dyn Identity> {
    Arc::new(identity)
}
