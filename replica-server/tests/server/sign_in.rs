//! Canister signatures, as Internet Identity makes them, and WebAuthn.

use std::borrow::Cow;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa;
use aws_lc_rs::signature::{self as schemes, EcdsaKeyPair, Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use candid::Principal;
use ic_agent::Identity;
use ic_agent::identity::DelegatedIdentity;
use ic_transport_types::{Delegation, Envelope};
use serde_cbor::Value;

use crate::served::Served;
use crate::support::client::{Reply, bob, query, signed};
use crate::support::sessions::{
    CANISTER, SIGNER, canister_key, canister_signature, certify, der, map, session, sha256, sign,
    signed_in, tagged_map, user_of, witness,
};
use crate::support::{FIRST, Folder, SECOND};

const WEB_AUTHN: u8 = 1;

fn signers() -> Folder {
    let folder = Folder::empty();
    let install = |name| format!(r#"{{"install": "{name}", "wasm": "signer.wat"}}"#);
    folder.write("signer.wat", SIGNER).write("start.jsonl", ["a", "b"].map(install).join("\n"));
    folder
}

async fn whoami(served: &Served, identity: &DelegatedIdentity, canister: Principal) -> Reply {
    served.send(&signed(identity, query(identity.sender().unwrap(), canister, "whoami", 0))).await
}

#[tokio::test]
async fn an_agent_calls_with_a_delegation_that_a_canister_has_signed() {
    let folder = signers();
    let served = folder.serve();

    let agent = served.agent(user_of(&served, SECOND, FIRST).await).await;

    let user = Principal::self_authenticating(canister_key(SECOND, b"user"));
    assert_eq!(agent.query(&FIRST, "whoami").await.unwrap(), user.as_slice());
    assert_eq!(agent.update(&FIRST, "whoami").await.unwrap(), user.as_slice());
}

#[tokio::test]
async fn a_canisters_signature_holds_for_no_other_key_root_key_or_delegation() {
    let folder = signers();
    let (served, elsewhere) = (folder.serve(), folder.serve());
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
    let served = folder.serve();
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
