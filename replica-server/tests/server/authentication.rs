//! The source is part of the key, so it must be genuine.

use std::time::Duration;

use candid::Principal;
use ic_agent::Identity;
use ic_agent::identity::{BasicIdentity, DelegatedIdentity};
use ic_transport_types::{
    Delegation, DelegationPermissions, EnvelopeContent, SenderInfo, SignedDelegation, to_request_id,
};
use serde_bytes::Bytes;

use crate::support::client::{
    Events, MINUTE, Reply, alice, anonymous, bob, call, from_now, query, signed,
};
use crate::support::{FIRST, SECOND, journals};

fn alices() -> Principal {
    alice().sender().unwrap()
}

fn key(number: u8) -> BasicIdentity {
    BasicIdentity::from_raw_key(&[number; 32])
}

fn delegate(from: u8, to: u8, edit: impl FnOnce(&mut Delegation)) -> SignedDelegation {
    let (pubkey, expiration) = (key(to).public_key().unwrap(), from_now(10 * MINUTE));
    let mut delegation = Delegation { pubkey, expiration, targets: None, permissions: None };
    edit(&mut delegation);
    let signature = key(from).sign_delegation(&delegation).unwrap().signature.unwrap();
    SignedDelegation { delegation, signature }
}

/// Alice, whose key is number 1, through a chain that ends at the key `last`.
fn through(chain: Vec<SignedDelegation>, last: u8) -> DelegatedIdentity {
    DelegatedIdentity::new_unchecked(alice().public_key().unwrap(), Box::new(key(last)), chain)
}

#[tokio::test]
async fn a_sender_that_is_not_proved_never_reaches_the_cache() {
    let folder = journals();
    let served = folder.serve();
    let genuine = signed(&alice(), query(alices(), FIRST, "whoami", 0));
    assert_eq!(served.send(&genuine).await.bytes(), alices().as_slice());
    let content = || genuine.content.clone().into_owned();

    served.send(&anonymous(content())).await.is(400).says("needs sender_pubkey");
    served.send(&signed(&bob(), content())).await.is(400).says("not the key of");
    let mut bobs_signature = signed(&bob(), content());
    bobs_signature.sender_pubkey = alice().public_key();
    served.send(&bobs_signature).await.is(400).says("signature on the request is wrong");
    let mut other_content = signed(&alice(), query(alices(), FIRST, "total", 0));
    other_content.content = genuine.content.clone();
    served.send(&other_content).await.is(400).says("signature on the request is wrong");
    let signed_nobody = signed(&alice(), query(Principal::anonymous(), FIRST, "whoami", 0));
    served.send(&signed_nobody).await.is(400).says("an anonymous request has no key");

    assert_eq!(served.metric("execution_query_cache_hits_total").await, 0.0);
    assert_eq!(served.send(&genuine).await.cache(), Some("hit"));
}

#[tokio::test]
async fn a_wrong_signature_is_refused_in_each_scheme() {
    use ic_agent::identity::{Prime256v1Identity, Secp256k1Identity};
    let folder = journals();
    let served = folder.serve();
    let k1 = Secp256k1Identity::from_private_key(k256::SecretKey::from_slice(&[3; 32]).unwrap());
    let r1 = Prime256v1Identity::from_private_key(p256::SecretKey::from_slice(&[4; 32]).unwrap());
    for identity in [&alice() as &dyn Identity, &k1, &r1] {
        let mut request = signed(identity, query(identity.sender().unwrap(), FIRST, "whoami", 0));
        served.send(&request).await.is(200);
        request.sender_sig.as_mut().unwrap()[5] ^= 1;
        served.send(&request).await.is(400).says("is wrong");
    }
}

#[tokio::test]
async fn a_request_must_expire_in_the_next_minutes_unless_it_is_an_anonymous_read() {
    let folder = journals();
    let served = folder.serve();
    let expiring = |mut content: EnvelopeContent, at| {
        let (EnvelopeContent::Call { ingress_expiry, .. }
        | EnvelopeContent::Query { ingress_expiry, .. }
        | EnvelopeContent::ReadState { ingress_expiry, .. }) = &mut content;
        *ingress_expiry = at;
        content
    };
    let nobody = Principal::anonymous();
    let latest = from_now(5 * MINUTE + MINUTE / 2);
    served.send(&anonymous(expiring(call(nobody, FIRST, "write", 0), latest))).await.is(202);
    for expiry in [from_now(Duration::ZERO) - 1, from_now(6 * MINUTE), u64::MAX] {
        let read = signed(&alice(), expiring(query(alices(), FIRST, "total", 0), expiry));
        served.send(&read).await.is(400).says("Invalid request expiry: ");
        let write = anonymous(expiring(call(nobody, FIRST, "write", 0), expiry));
        served.send(&write).await.is(400).says("Invalid request expiry: ");
        served.send(&anonymous(expiring(query(nobody, FIRST, "total", 0), expiry))).await.is(200);
    }
}

#[tokio::test]
async fn a_delegation_holds_only_for_its_targets_its_time_and_its_permissions() {
    let folder = journals();
    let served = folder.serve();
    let ask = async |identity: &DelegatedIdentity, canister| {
        served.send(&signed(identity, query(alices(), canister, "whoami", 0))).await
    };

    let both = delegate(1, 5, |it| it.targets = Some(vec![SECOND, FIRST]));
    let narrowed = through(vec![both, delegate(5, 6, |it| it.targets = Some(vec![FIRST]))], 6);
    assert_eq!(ask(&narrowed, FIRST).await.bytes(), alices().as_slice());
    ask(&narrowed, SECOND).await.is(400).says("not among the delegation's targets");
    let one = delegate(1, 5, |it| it.targets = Some(vec![FIRST]));
    let widened = through(vec![one, delegate(5, 6, |it| it.targets = Some(vec![SECOND]))], 6);
    ask(&widened, SECOND).await.is(400).says("not among the delegation's targets");

    let expired = through(vec![delegate(1, 5, |it| it.expiration = 1), delegate(5, 6, |_| {})], 6);
    ask(&expired, FIRST).await.is(400).says("a delegation expired");
    ask(&through(vec![delegate(2, 5, |_| {})], 5), FIRST)
        .await
        .is(400)
        .says("on a delegation is wrong");
    ask(&through(vec![delegate(1, 5, |_| {})], 6), FIRST)
        .await
        .is(400)
        .says("on the request is wrong");
    let circle = through(vec![delegate(1, 5, |_| {}), delegate(5, 1, |_| {})], 1);
    ask(&circle, FIRST).await.is(400).says("comes twice");

    let reader = through(
        vec![delegate(1, 5, |it| it.permissions = Some(DelegationPermissions::Queries))],
        5,
    );
    ask(&reader, FIRST).await.is(200);
    served
        .send(&signed(&reader, call(alices(), FIRST, "write", 0)))
        .await
        .is(400)
        .says("only queries");
}

#[tokio::test]
async fn a_delegation_for_another_canister_cannot_read_a_calls_status() {
    let folder = journals();
    let served = folder.serve();
    let update = signed(&alice(), call(alices(), FIRST, "write", 0));
    served.reach(served.send(&update).await.height()).await;
    let paths = vec![vec!["request_status".into(), update.content.to_request_id().to_vec().into()]];
    let read =
        EnvelopeContent::ReadState { ingress_expiry: from_now(MINUTE), sender: alices(), paths };

    for (target, status) in [(FIRST, 200), (SECOND, 403)] {
        let identity = through(vec![delegate(1, 5, |it| it.targets = Some(vec![target]))], 5);
        served.send(&signed(&identity, read.clone())).await.is(status);
    }
}

#[tokio::test]
async fn a_chain_may_have_twenty_delegations_with_a_thousand_targets_each() {
    let folder = journals();
    let served = folder.serve();
    let ask = async |links: u8, targets| {
        let link = |from| delegate(from, from + 1, |it| it.targets = Some(vec![FIRST; targets]));
        let identity = through((1..=links).map(link).collect(), links + 1);
        served.send(&signed(&identity, query(alices(), FIRST, "whoami", 0))).await
    };

    ask(20, 1_000).await.is(200);
    ask(21, 1).await.is(400).says("21 delegations, and the limit is 20");
    ask(1, 1_001).await.is(400).says("1001 targets");
}

#[tokio::test]
async fn what_is_unsupported_or_malformed_is_refused_by_name() {
    let folder = journals();
    let served = folder.serve();
    for (last_arc, name) in
        [(1, "not a WebAuthn assertion"), (2, "self-describing tag"), (9, "56387.1.9")]
    {
        let mut key = hex::decode("3012300c060a2b0601040183b84301000302002a").unwrap();
        key[15] = last_arc;
        let mut request = anonymous(query(Principal::self_authenticating(&key), FIRST, "total", 0));
        (request.sender_pubkey, request.sender_sig) = (Some(key), Some(vec![0; 64]));
        served.send(&request).await.is(400).says(name);
    }

    let mut content = query(alices(), FIRST, "total", 0);
    if let EnvelopeContent::Query { sender_info, .. } = &mut content {
        *sender_info = Some(SenderInfo { info: vec![], signer: vec![], sig: vec![] });
    }
    served.send(&signed(&alice(), content)).await.is(400).says("sender_info is unsupported");
}

#[tokio::test]
async fn a_watch_is_authenticated_like_a_query_and_ends_with_its_delegation() {
    let folder = journals();
    let served = folder.serve();
    let (path, content) = (format!("/v1/watch/{FIRST}"), query(alices(), FIRST, "whoami", 0));
    let forged = served.post(&path, anonymous(content.clone()).encode_bytes());
    assert_eq!(forged.send().await.unwrap().status(), 400);

    let expiration = from_now(Duration::from_secs(4));
    let identity = through(vec![delegate(1, 5, |it| it.expiration = expiration)], 5);
    let request = signed(&identity, content);
    let mut events = Events::open(served.post(&path, request.encode_bytes())).await;

    assert_eq!(events.next().await.unwrap()["reply_hex"], hex::encode(alices()));
    assert_eq!(events.next().await.unwrap()["cause"], "the delegation has expired");
    assert!(from_now(Duration::ZERO) >= expiration);
    assert_eq!(events.next().await, None);
    served.send(&request).await.is(400).says("a delegation expired");
}

#[tokio::test]
async fn a_read_of_the_state_may_have_a_nonce_which_its_signature_covers() {
    #[derive(serde::Serialize)]
    struct Read<'a> {
        request_type: &'a str,
        sender: Principal,
        ingress_expiry: u64,
        paths: [[&'a str; 1]; 1],
        nonce: &'a Bytes,
    }
    #[derive(serde::Serialize)]
    struct Envelope<'a> {
        content: Read<'a>,
        sender_pubkey: &'a Bytes,
        sender_sig: &'a Bytes,
    }
    let folder = journals();
    let served = folder.serve();
    let (request_type, sender, ingress_expiry) = ("read_state", alices(), from_now(MINUTE));
    let read = |nonce| Read { request_type, sender, ingress_expiry, paths: [["time"]], nonce };
    let message = to_request_id(&read(Bytes::new(b"one"))).unwrap().signable();
    let signature = alice().sign_arbitrary(&message).unwrap().signature.unwrap();
    let key = alice().public_key().unwrap();

    for (nonce, status) in [(&b"one"[..], 200), (b"two", 400), (&[0; 33], 400)] {
        let (sender_pubkey, sender_sig) = (Bytes::new(&key), Bytes::new(&signature));
        let envelope = Envelope { content: read(Bytes::new(nonce)), sender_pubkey, sender_sig };
        let path = format!("/api/v3/canister/{FIRST}/read_state");
        Reply::of(served.post(&path, serde_cbor::to_vec(&envelope).unwrap())).await.is(status);
    }
}
