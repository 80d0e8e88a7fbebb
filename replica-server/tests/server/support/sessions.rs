//! Sessions that a canister signs, as Internet Identity does.

use aws_lc_rs::digest::{SHA256, digest};
use candid::Principal;
use ic_agent::Identity;
use ic_agent::hash_tree::{HashTree, label, leaf};
use ic_agent::identity::DelegatedIdentity;
use ic_transport_types::{Delegation, SignedDelegation};
use serde_cbor::Value;

use super::FIRST;
use super::client::{Client, MINUTE, alice, bob, from_now};

pub const CANISTER: u8 = 2;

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

pub fn sha256(bytes: &[u8]) -> Vec<u8> {
    digest(&SHA256, bytes).as_ref().to_vec()
}

/// A key of one of the IC's own schemes, in DER.
pub fn der(scheme: u8, key: &[u8]) -> Vec<u8> {
    let item = |tag: u8, content: &[u8]| match (content.len() as u16).to_be_bytes() {
        [0, short @ ..128] => [&[tag, short], content].concat(),
        [high, low] => [&[tag, 0x82, high, low], content].concat(),
    };
    let algorithm = item(0x30, &item(6, &[0x2b, 6, 1, 4, 1, 0x83, 0xb8, 0x43, 1, scheme]));
    item(0x30, &[algorithm, item(3, &[&[0], key].concat())].concat())
}

pub fn canister_key(canister: Principal, seed: &[u8]) -> Vec<u8> {
    der(CANISTER, &[&[10], canister.as_slice(), seed].concat())
}

pub fn map<K: Into<Value>>(entries: impl IntoIterator<Item = (K, Value)>) -> Vec<u8> {
    let entries = entries.into_iter().map(|(key, value)| (key.into(), value));
    serde_cbor::to_vec(&Value::Map(entries.collect())).unwrap()
}

pub fn tagged_map<const N: usize>(entries: [(&str, Value); N]) -> Vec<u8> {
    [vec![0xd9, 0xd9, 0xf7], map(entries.map(|(key, value)| (key.to_owned(), value)))].concat()
}

pub fn witness(seed: &[u8], message: &[u8]) -> HashTree<Vec<u8>> {
    label("sig", label(sha256(seed), label(sha256(message), leaf(""))))
}

pub async fn certify(served: &Client, canister: Principal, tree: &HashTree<Vec<u8>>) -> Vec<u8> {
    let agent = served.agent(bob()).await;
    agent.update(&canister, "certify").with_arg(tree.digest()).await.unwrap();
    agent.query(&canister, "certificate").await.unwrap()
}

pub fn canister_signature(certificate: &[u8], tree: &HashTree<Vec<u8>>) -> Vec<u8> {
    let tree = serde_cbor::value::to_value(tree).unwrap();
    tagged_map([("certificate", certificate.to_vec().into()), ("tree", tree)])
}

pub async fn sign(served: &Client, canister: Principal, delegation: &Delegation) -> Vec<u8> {
    let tree = witness(b"user", &delegation.signable());
    canister_signature(&certify(served, canister, &tree).await, &tree)
}

/// To Alice's key, for the first canister.
pub fn session() -> Delegation {
    let (pubkey, expiration) = (alice().public_key().unwrap(), from_now(30 * MINUTE));
    Delegation { pubkey, expiration, targets: Some(vec![FIRST]), permissions: None }
}

pub fn signed_in(key: &[u8], delegation: &Delegation, signature: &[u8]) -> DelegatedIdentity {
    let link = SignedDelegation { delegation: delegation.clone(), signature: signature.to_vec() };
    DelegatedIdentity::new_unchecked(key.to_vec(), Box::new(alice()), vec![link])
}

/// A user of the canister `signer`, with a session for the canister `target`.
pub async fn user_of(served: &Client, signer: Principal, target: Principal) -> DelegatedIdentity {
    let session = Delegation { targets: Some(vec![target]), ..session() };
    signed_in(&canister_key(signer, b"user"), &session, &sign(served, signer, &session).await)
}
