//! Signed requests, in each scheme.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
};
use benches::client::Request;
use ciborium::{Value, cbor};
use host_runtime::{Call, Principal, Replica};
use ic_certification::{Certificate, HashTree, labeled, leaf};
use ic_transport_types::{Delegation, SignedDelegation};
use k256::ecdsa::signature::Signer;
use k256::pkcs8::EncodePublicKey;

const ED25519_DER: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
/// The first canister, and a seed of 32 zeros.
const CANISTER_KEY: &[u8] =
    b"\x30\x3c\x30\x0c\x06\x0a\x2b\x06\x01\x04\x01\x83\xb8\x43\x01\x02\x03\x2c\x00\
    \x0a\0\0\0\0\0\0\0\0\x01\x01\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
const P256_DER: &[u8] = b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\
    \xce\x3d\x03\x01\x07\x03\x42\x00";

fn signed(call: &Call<'_>, key: Vec<u8>, sign: impl Fn(&[u8]) -> Vec<u8>) -> Request {
    let mut request = Request::query(&call.clone().caller(Principal::self_authenticating(&key)));
    request.0.sender_sig = Some(sign(&request.0.content.to_request_id().signable()));
    request.0.sender_pubkey = Some(key);
    request
}

fn ed25519_key(seed: u8) -> (Ed25519KeyPair, Vec<u8>) {
    let key = Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).expect("a seed");
    let der = [ED25519_DER, key.public_key().as_ref()].concat();
    (key, der)
}

pub fn ed25519(call: &Call<'_>) -> Request {
    let (key, der) = ed25519_key(1);
    signed(call, der, |it| key.sign(it).as_ref().to_vec())
}

/// From a canister to a key, and from that to a session's key. The canister's certificate is made
/// here, with the replica's root key.
pub fn chain(replica: &Replica) -> Vec<SignedDelegation> {
    let ((middle, middle_der), (_, session_der)) = (ed25519_key(2), ed25519_key(1));
    let [first, second] = [middle_der, session_der].map(|pubkey| Delegation {
        pubkey,
        expiration: u64::MAX,
        targets: None,
        permissions: None,
    });
    let sha256 = |bytes: &[u8]| digest(&SHA256, bytes).as_ref().to_vec();
    let described = |value: &Value| {
        let mut bytes = vec![0xd9, 0xd9, 0xf7];
        ciborium::into_writer(value, &mut bytes).expect("a vector takes any bytes");
        bytes
    };

    let (canister, seed) = CANISTER_KEY[20..].split_at(10);
    let message = labeled(sha256(&first.signable()), leaf(""));
    let witness: HashTree = labeled("sig", labeled(sha256(seed), message));
    let tree =
        labeled("canister", labeled(canister, labeled("certified_data", leaf(witness.digest()))));
    let certificate =
        Certificate { signature: replica.sign_tree(&tree.digest()), tree, delegation: None };
    let certificate = Value::Bytes(described(&cbor!(certificate).expect("it encodes")));
    let signature = cbor!({"certificate" => certificate, "tree" => witness}).expect("it encodes");
    let by_middle = middle.sign(&second.signable()).as_ref().to_vec();
    vec![
        SignedDelegation { delegation: first, signature: described(&signature) },
        SignedDelegation { delegation: second, signature: by_middle },
    ]
}

pub fn delegated(call: &Call<'_>, chain: &[SignedDelegation]) -> Request {
    let session = ed25519_key(1).0;
    let mut request = signed(call, CANISTER_KEY.to_vec(), |it| session.sign(it).as_ref().to_vec());
    request.0.sender_delegation = Some(chain.to_vec());
    request
}

pub fn p256(call: &Call<'_>) -> Request {
    let (scheme, random) = (&ECDSA_P256_SHA256_FIXED_SIGNING, SystemRandom::new());
    let secret = EcdsaKeyPair::generate_pkcs8(scheme, &random).expect("a key");
    let key = EcdsaKeyPair::from_pkcs8(scheme, secret.as_ref()).expect("it is valid");
    let sign = |message: &[u8]| key.sign(&random, message).expect("it signs").as_ref().to_vec();
    signed(call, [P256_DER, key.public_key().as_ref()].concat(), sign)
}

pub fn secp256k1(call: &Call<'_>) -> Request {
    let key = k256::ecdsa::SigningKey::from_slice(&[1; 32]).expect("it is in range");
    let der = k256::PublicKey::from(key.verifying_key()).to_public_key_der().expect("it encodes");
    signed(call, der.into_vec(), |it| Signer::<k256::ecdsa::Signature>::sign(&key, it).to_vec())
}
