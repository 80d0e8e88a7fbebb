//! A request's body is verified or refused in a few words, and no changed request passes for signed.
//!
//! The input is a body, and also a list of changes to a signed request.

#![no_main]
#![allow(dead_code, reason = "the server's module does more than is fuzzed")]

#[path = "../../replica-server/src/auth/mod.rs"]
mod auth;

use std::borrow::Cow;
use std::sync::LazyLock;

use arbitrary::Unstructured;
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use candid::Principal;
use ic_transport_types::{Delegation, Envelope, EnvelopeContent, SignedDelegation};
use libfuzzer_sys::fuzz_target;
use replica_fuzz::edit;

use crate::auth::verifier::Verifier;
use crate::auth::{Unverified, Verified};

const NOW: u64 = 1_700_000_000_000_000_000;
const CANISTER: Principal = Principal::from_slice(b"canister");

/// An update and a read of the state, each through a delegation.
static SIGNED: LazyLock<[Envelope<'static>; 2]> = LazyLock::new(|| {
    let [root, session] = [1, 2].map(|n| Ed25519KeyPair::from_seed_unchecked(&[n; 32]).unwrap());
    let der = |key: &Ed25519KeyPair| {
        [b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00", key.public_key().as_ref()].concat()
    };
    let (sender, ingress_expiry) = (Principal::self_authenticating(der(&root)), NOW);
    let update = EnvelopeContent::Call {
        nonce: Some(vec![7]),
        ingress_expiry,
        sender,
        canister_id: CANISTER,
        method_name: "add".to_owned(),
        arg: b"DIDL\0\0".to_vec(),
        sender_info: None,
    };
    let paths = vec![vec!["time".into()]];
    [update, EnvelopeContent::ReadState { ingress_expiry, sender, paths }].map(|content| {
        let targets = Some(vec![CANISTER]);
        let delegation =
            Delegation { pubkey: der(&session), expiration: NOW, targets, permissions: None };
        let signature = root.sign(&delegation.signable()).as_ref().to_vec();
        Envelope {
            sender_pubkey: Some(der(&root)),
            sender_sig: Some(session.sign(&content.to_request_id().signable()).as_ref().to_vec()),
            sender_delegation: Some(vec![SignedDelegation { delegation, signature }]),
            content: Cow::Owned(content),
        }
    })
});

static VERIFIER: LazyLock<Verifier> = LazyLock::new(|| Verifier::new(&[0; 96]));

fn verified(body: &[u8]) -> Option<Verified> {
    let result = Unverified::parse(body, NOW).and_then(|request| request.verify(NOW, &VERIFIER));
    result.inspect_err(|cause| assert!(cause.len() < 2_000, "{cause}")).ok()
}

/// A changed key reaches the parser of keys only if the sender changes with it.
fn from_the_owner_of_its_key(body: &[u8]) -> Option<Vec<u8>> {
    let mut envelope: Envelope<'_> = serde_cbor::from_slice(body).ok()?;
    let (EnvelopeContent::Call { sender, .. }
    | EnvelopeContent::Query { sender, .. }
    | EnvelopeContent::ReadState { sender, .. }) = envelope.content.to_mut();
    *sender = Principal::self_authenticating(envelope.sender_pubkey.as_ref()?);
    Some(envelope.encode_bytes())
}

fuzz_target!(|input: &[u8]| {
    verified(input);

    let mut dice = Unstructured::new(input);
    let signed = dice.choose(&*SIGNED).unwrap();
    let mut body = signed.encode_bytes();
    assert!(!input.is_empty() || verified(&body).is_some());
    while !dice.is_empty() && edit(&mut body, usize::MAX, &mut dice).is_ok() {}

    if let Some(request) = verified(&body)
        && request.content.sender != Principal::anonymous()
    {
        let id = request.content.id();
        assert!(SIGNED.iter().any(|signed| signed.content.to_request_id() == id));
        assert_eq!(request.valid_until, Some(NOW));
        assert!(request.check_target(Principal::anonymous()).is_err());
    }
    if let Some(reowned) = from_the_owner_of_its_key(&body).filter(|it| *it != body) {
        verified(&reowned);
    }
});
