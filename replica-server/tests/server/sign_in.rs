//! Canister signatures, as Internet Identity makes them, and WebAuthn.

use std::borrow::Cow;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa;
use aws_lc_rs::signature::{self as schemes, EcdsaKeyPair, Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use candid::Principal;
use ic_agent::Identity;
use ic_agent::hash_tree::{HashTree, label, leaf};
use ic_agent::identity::DelegatedIdentity;
use ic_transport_types::{Delegation, Envelope, SignedDelegation};
use serde_cbor::Value;

use super::client::{MINUTE, Reply, alice, bob, from_now, query, signed};
use super::process::{FIRST, SECOND, Served};
use crate::folder::Folder;

const WEB_AUTHN: u8 = 1;
const CANISTER: u8 = 2;

/// Certifies any 32 bytes that it is given.
pub const SIGNER: &str = r#"(module
  (import "ic0" "msg_arg_data_copy" (func $arg (param i32 i32 i32)))
  (import "ic0" "msg_caller_size" (func $caller_size (result i32)))
  (import "ic0" "msg_caller_copy" (func $caller (param i32 i32 i32)))
  (import "ic0" "certified_data_set" (func $certify (param i32 i32)))
  (import "ic0" "data_certificate_size" (func $size (result i32)))
  (import "ic0" "data_certificate_copy" (func $copy (param i32 i32 i32)))
  (import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
  (import "ic0" "msg_reply" (func $reply))
  (memory 1)
  (func (export "canister_update certify")
    (call $arg (i32.const 0) (i32.const 0) (i32.const 32))
    (call $certify (i32.const 0) (i32.const 32))
    (call $reply))
  (func (export "canister_query certificate")
    (call $copy (i32.const 0) (i32.const 0) (call $size))
    (call $append (i32.const 0) (call $size))
    (call $reply))
  (func (export "canister_query whoami")
    (call $caller (i32.const 0) (i32.const 0) (call $caller_size))
    (call $append (i32.const 0) (call $caller_size))
    (call $reply)))"#;

fn signers() -> Folder {
    let folder = Folder::empty();
    let install = |name| format!(r#"{{"install": "{name}", "wasm": "signer.wat"}}"#);
    folder.write("signer.wat", SIGNER).write("start.jsonl", ["a", "b"].map(install).join("\n"));
    folder
}

fn sha256(bytes: &[u8]) -> Vec<u8> {
    digest(&SHA256, bytes).as_ref().to_vec()
}

/// A key of one of the IC's own schemes, in DER.
fn der(scheme: u8, key: &[u8]) -> Vec<u8> {
    let item = |tag: u8, content: &[u8]| match (content.len() as u16).to_be_bytes() {
        [0, short @ ..128] => [&[tag, short], content].concat(),
        [high, low] => [&[tag, 0x82, high, low], content].concat(),
    };
    let algorithm = item(0x30, &item(6, &[0x2b, 6, 1, 4, 1, 0x83, 0xb8, 0x43, 1, scheme]));
    item(0x30, &[algorithm, item(3, &[&[0], key].concat())].concat())
}

fn canister_key(canister: Principal, seed: &[u8]) -> Vec<u8> {
    der(CANISTER, &[&[10], canister.as_slice(), seed].concat())
}

fn map<K: Into<Value>>(entries: impl IntoIterator<Item = (K, Value)>) -> Vec<u8> {
    let entries = entries.into_iter().map(|(key, value)| (key.into(), value));
    serde_cbor::to_vec(&Value::Map(entries.collect())).unwrap()
}

fn tagged_map<const N: usize>(entries: [(&str, Value); N]) -> Vec<u8> {
    [vec![0xd9, 0xd9, 0xf7], map(entries.map(|(key, value)| (key.to_owned(), value)))].concat()
}

fn witness(seed: &[u8], message: &[u8]) -> HashTree<Vec<u8>> {
    label("sig", label(sha256(seed), label(sha256(message), leaf(""))))
}

async fn certify(served: &Served, canister: Principal, tree: &HashTree<Vec<u8>>) -> Vec<u8> {
    let agent = served.agent(bob()).await;
    agent.update(&canister, "certify").with_arg(tree.digest()).await.unwrap();
    agent.query(&canister, "certificate").await.unwrap()
}

fn canister_signature(certificate: &[u8], tree: &HashTree<Vec<u8>>) -> Vec<u8> {
    let tree = serde_cbor::value::to_value(tree).unwrap();
    tagged_map([("certificate", certificate.to_vec().into()), ("tree", tree)])
}

async fn sign(served: &Served, canister: Principal, delegation: &Delegation) -> Vec<u8> {
    let tree = witness(b"user", &delegation.signable());
    canister_signature(&certify(served, canister, &tree).await, &tree)
}

/// To Alice's key, for the first canister.
fn session() -> Delegation {
    let (pubkey, expiration) = (alice().public_key().unwrap(), from_now(30 * MINUTE));
    Delegation { pubkey, expiration, targets: Some(vec![FIRST]), permissions: None }
}

fn signed_in(key: &[u8], delegation: &Delegation, signature: &[u8]) -> DelegatedIdentity {
    let link = SignedDelegation { delegation: delegation.clone(), signature: signature.to_vec() };
    DelegatedIdentity::new_unchecked(key.to_vec(), Box::new(alice()), vec![link])
}

/// A user of the canister `signer`, with a session for the canister `target`.
pub async fn user_of(served: &Served, signer: Principal, target: Principal) -> DelegatedIdentity {
    let session = Delegation { targets: Some(vec![target]), ..session() };
    signed_in(&canister_key(signer, b"user"), &session, &sign(served, signer, &session).await)
}

async fn whoami(served: &Served, identity: &DelegatedIdentity, canister: Principal) -> Reply {
    served.send(&signed(identity, query(identity.sender().unwrap(), canister, "whoami", 0))).await
}

#[tokio::test]
async fn an_agent_calls_with_a_delegation_that_a_canister_has_signed() {
    let folder = signers();
    let served = folder.serve(&["start.jsonl"]);

    let agent = served.agent(user_of(&served, SECOND, FIRST).await).await;

    let user = Principal::self_authenticating(canister_key(SECOND, b"user"));
    assert_eq!(agent.query(&FIRST, "whoami").await.unwrap(), user.as_slice());
    assert_eq!(agent.update(&FIRST, "whoami").await.unwrap(), user.as_slice());
}

#[tokio::test]
async fn a_canisters_signature_holds_for_no_other_key_root_key_or_delegation() {
    let folder = signers();
    let (served, elsewhere) = (folder.serve(&["start.jsonl"]), folder.serve(&["start.jsonl"]));
    let (key, session) = (canister_key(SECOND, b"user"), session());
    let signature = sign(&served, SECOND, &session).await;
    let genuine = signed_in(&key, &session, &signature);

    let tree = witness(b"user", &session.signable());
    let uncertified = certify(&served, SECOND, &witness(b"user", b"another message")).await;
    let expired = Delegation { expiration: 1, ..session.clone() };
    let changed = [
        Delegation { targets: None, ..session.clone() },
        Delegation { targets: Some(vec![FIRST, SECOND]), ..session.clone() },
        Delegation { expiration: session.expiration + 1, ..session.clone() },
        Delegation { pubkey: bob().public_key().unwrap(), ..session.clone() },
    ];
    let mut forgeries = vec![
        (signed_in(&key, &session, &sign(&served, FIRST, &session).await), "certified_data entry"),
        (signed_in(&key, &session, &sign(&elsewhere, SECOND, &session).await), "BLS signature"),
        (signed_in(&key, &session, &canister_signature(&uncertified, &tree)), "doesn't match"),
        (signed_in(&canister_key(SECOND, b"other"), &session, &signature), "signature entry"),
        (signed_in(&canister_key(FIRST, b"user"), &session, &signature), "certified_data entry"),
        (signed_in(&der(CANISTER, &[]), &session, &signature), "is wrong"),
        (signed_in(&der(CANISTER, &[30; 40]), &session, &signature), "is wrong"),
        (signed_in(&key, &session, &signature[..signature.len() - 1]), "is wrong"),
        (signed_in(&key, &session, &[0x81; 32 << 10]), "is wrong"),
        (signed_in(&key, &session, &[0; (32 << 10) + 1]), "bytes in a signature"),
        (signed_in(&key, &expired, &sign(&served, SECOND, &expired).await), "expired"),
    ];
    forgeries.extend(changed.iter().map(|it| (signed_in(&key, it, &signature), "signature entry")));

    // From here on, the answer and the delegation are both remembered.
    whoami(&served, &genuine, FIRST).await.is(200);

    for (identity, cause) in forgeries {
        for _ in 0..2 {
            whoami(&served, &identity, FIRST).await.is(400).says(cause);
        }
    }
    whoami(&served, &genuine, SECOND).await.is(400).says("not among the delegation's targets");
    whoami(&elsewhere, &genuine, FIRST).await.is(400).says("BLS signature");
    assert_eq!(whoami(&served, &genuine, FIRST).await.cache(), Some("hit"));
}

type Sign = dyn Fn(&[u8]) -> Vec<u8>;

struct Authenticator {
    /// In DER.
    key: Vec<u8>,
    sign: Box<Sign>,
}

impl Authenticator {
    fn new(
        numbers: &[(i32, i32)],
        parts: &[(i32, &[u8])],
        sign: impl Fn(&[u8]) -> Vec<u8> + 'static,
    ) -> Self {
        let numbers = numbers.iter().map(|(label, number)| (*label, Value::from(*number)));
        let parts = parts.iter().map(|(label, bytes)| (*label, Value::from(bytes.to_vec())));
        Self { key: der(WEB_AUTHN, &map(numbers.chain(parts))), sign: Box::new(sign) }
    }

    fn es256(algorithm: i32) -> Self {
        let key = EcdsaKeyPair::generate(&schemes::ECDSA_P256_SHA256_ASN1_SIGNING).unwrap();
        let point = key.public_key().as_ref().to_vec();
        let sign = move |it: &[u8]| key.sign(&SystemRandom::new(), it).unwrap().as_ref().to_vec();
        Self::new(
            &[(1, 2), (3, algorithm), (-1, 1)],
            &[(-2, &point[1..33]), (-3, &point[33..])],
            sign,
        )
    }

    fn eddsa() -> Self {
        let key = Ed25519KeyPair::generate().unwrap();
        let point = key.public_key().as_ref().to_vec();
        Self::new(&[(1, 1), (3, -8), (-1, 6)], &[(-2, &point)], move |it| {
            key.sign(it).as_ref().to_vec()
        })
    }

    fn rs256() -> Self {
        let key = rsa::KeyPair::generate(rsa::KeySize::Rsa2048).unwrap();
        // In PKCS #1, the modulus has a leading zero and the exponent is last.
        let public = key.public_key().as_ref().to_vec();
        let sign = move |message: &[u8]| {
            let mut signature = vec![0; 256];
            key.sign(&schemes::RSA_PKCS1_SHA256, &SystemRandom::new(), message, &mut signature)
                .unwrap();
            signature
        };
        Self::new(&[(1, 3), (3, -257)], &[(-1, &public[8..265]), (-2, &public[267..])], sign)
    }

    /// The authenticator's data, the client's data and the signature.
    fn assertion(&self, message: &[u8]) -> (Vec<u8>, String, Vec<u8>) {
        let (data, client) = (vec![5; 37], client_data(message));
        let signature = (self.sign)(&[data.clone(), sha256(client.as_bytes())].concat());
        (data, client, signature)
    }
}

fn client_data(message: &[u8]) -> String {
    let challenge = URL_SAFE_NO_PAD.encode(message);
    format!(r#"{{"type":"webauthn.get","challenge":"{challenge}","origin":"http://localhost"}}"#)
}

fn encoded((data, client, signature): (Vec<u8>, impl Into<Value>, Vec<u8>)) -> Vec<u8> {
    let (data, client, signature) = (data.into(), client.into(), signature.into());
    tagged_map([
        ("authenticator_data", data),
        ("client_data_json", client),
        ("signature", signature),
    ])
}

#[tokio::test]
async fn an_authenticator_signs_a_request_or_a_delegation_and_nothing_else_passes_for_that() {
    let folder = signers();
    let served = folder.serve(&["start.jsonl"]);
    let (session, stranger) = (session(), Authenticator::es256(-7));
    for authenticator in [Authenticator::es256(-7), Authenticator::eddsa(), Authenticator::rs256()]
    {
        let (key, message) = (&authenticator.key, session.signable());
        let user = Principal::self_authenticating(key);
        let ask = async |signature: Vec<u8>| {
            whoami(&served, &signed_in(key, &session, &signature), FIRST).await
        };
        let (data, client, signature) = authenticator.assertion(&message);

        assert_eq!(ask(encoded(authenticator.assertion(&message))).await.bytes(), user.as_slice());
        ask(encoded((data.clone(), client.clone().into_bytes(), signature.clone()))).await.is(200);
        let content = query(user, FIRST, "whoami", 0);
        let assertion = authenticator.assertion(&content.to_request_id().signable());
        let (sender_pubkey, sender_sig) = (Some(key.clone()), Some(encoded(assertion)));
        let direct = Envelope {
            content: Cow::Owned(content),
            sender_pubkey,
            sender_sig,
            sender_delegation: None,
        };
        assert_eq!(served.send(&direct).await.bytes(), user.as_slice());

        let other = authenticator.assertion(b"another message");
        for (forged, cause) in [
            (encoded(other.clone()), "another message"),
            (encoded((data.clone(), client.clone(), other.2)), "has not signed it"),
            (encoded((vec![6; 37], client.clone(), signature.clone())), "has not signed it"),
            (encoded((data.clone(), client.clone(), Vec::new())), "has not signed it"),
            (encoded((data, "{}".to_owned(), signature.clone())), "missing field `challenge`"),
            (encoded(stranger.assertion(&message)), "has not signed it"),
            ((authenticator.sign)(&message), "not a WebAuthn assertion"),
        ] {
            ask(forged).await.is(400).says(cause);
        }
    }

    let es384 = Authenticator::es256(-35);
    let identity = signed_in(&es384.key, &session, &encoded(es384.assertion(&session.signable())));
    whoami(&served, &identity, FIRST).await.is(400).says("not one for ES256");
}
