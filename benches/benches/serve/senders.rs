//! Signed requests, in each scheme.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
};
use benches::client::Request;
use host_runtime::{Call, Principal};
use k256::ecdsa::signature::Signer;
use k256::pkcs8::EncodePublicKey;

const ED25519_DER: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const P256_DER: &[u8] = b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\
    \xce\x3d\x03\x01\x07\x03\x42\x00";

fn signed(call: &Call<'_>, key: Vec<u8>, sign: impl Fn(&[u8]) -> Vec<u8>) -> Request {
    let mut request = Request::query(&call.clone().caller(Principal::self_authenticating(&key)));
    request.0.sender_sig = Some(sign(&request.0.content.to_request_id().signable()));
    request.0.sender_pubkey = Some(key);
    request
}

pub fn ed25519(call: &Call<'_>) -> Request {
    let key = Ed25519KeyPair::from_seed_unchecked(&[1; 32]).expect("a seed");
    signed(call, [ED25519_DER, key.public_key().as_ref()].concat(), |it| {
        key.sign(it).as_ref().to_vec()
    })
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
