//! What the IC's clients and their users rely on, and what works here but not on the IC.

use std::borrow::Cow;

use candid::Principal;
use ic_transport_types::{Envelope, EnvelopeContent};
use k256::ecdsa::signature::Signer;
use k256::ecdsa::{Signature, SigningKey};

use super::client::{Reply, alice, anonymous, call, query, write};
use super::process::{FIRST, Served, journals, until};

/// How often `part` is in the log, once the log has it and all that came before this call.
async fn times_logged(served: &Served, part: &str) -> usize {
    let traps = served.log().matches("trap: ").count();
    let fail = call(Principal::anonymous(), FIRST, "fail", 0);
    served.send(&anonymous(fail)).await.is(202);
    until("it was logged", async || served.log().matches("trap: ").count() > traps).await;
    served.log().matches(part).count()
}

fn by_secp256k1(is_compressed: bool, is_high: bool) -> Envelope<'static> {
    let key = SigningKey::from_slice(&[3; 32]).unwrap();
    let point = key.verifying_key().to_encoded_point(is_compressed);
    let algorithm = hex::decode("301006072a8648ce3d020106052b8104000a").unwrap();
    let length = point.len() as u8;
    let der = [&[0x30, length + 21], &*algorithm, &[3, length + 1, 0], point.as_bytes()].concat();
    let content = query(Principal::self_authenticating(&der), FIRST, "total", 0);
    let low: Signature = key.sign(&content.to_request_id().signable());
    let high = Signature::from_scalars(*low.r(), -*low.s()).unwrap();
    Envelope {
        content: Cow::Owned(content),
        sender_pubkey: Some(der),
        sender_sig: Some(if is_high { high } else { low }.to_vec()),
        sender_delegation: None,
    }
}

#[tokio::test]
async fn secp256k1_may_have_either_s_and_a_compressed_key_gets_one_warning() {
    let folder = journals();
    let served = folder.serve(&["start.jsonl"]);
    for (is_compressed, warnings) in [(false, 0), (true, 1)] {
        for is_high in [false, true] {
            served.send(&by_secp256k1(is_compressed, is_high)).await.is(200);
        }
        assert_eq!(times_logged(&served, "key is compressed").await, warnings);
    }
}

#[tokio::test]
async fn a_call_that_the_ic_refuses_on_a_subnets_route_gets_one_warning() {
    let folder = journals();
    let served = folder.serve(&["start.jsonl"]);
    let subnet = Principal::self_authenticating(served.agent(alice()).await.read_root_key());
    let send = async |to: Principal, envelope: Envelope<'_>| {
        let path = format!("/api/v4/subnet/{to}/call");
        Reply::of(served.post(&path, envelope.encode_bytes())).await.is(200);
    };
    let create = || {
        let method = "provisional_create_canister_with_cycles";
        let mut content = call(Principal::anonymous(), Principal::management_canister(), method, 0);
        if let EnvelopeContent::Call { arg, .. } = &mut content {
            *arg = b"DIDL\x01\x6c\x00\x01\x00".to_vec();
        }
        anonymous(content)
    };

    send(subnet, create()).await;
    assert_eq!(times_logged(&served, "the IC would refuse").await, 0);
    for number in 0..2 {
        send(FIRST, create()).await;
        send(FIRST, write(number)).await;
    }

    assert_eq!(times_logged(&served, &format!("the subnet is {subnet}")).await, 1);
    assert_eq!(times_logged(&served, "does not create a canister").await, 1);
}

#[tokio::test]
async fn the_subnet_has_metrics_and_a_type() {
    let folder = journals();
    let served = folder.serve(&["start.jsonl"]);
    let agent = served.agent(alice()).await;
    let subnet = Principal::self_authenticating(agent.read_root_key());
    served.write(1).await;

    let metrics = agent.read_state_subnet_metrics(subnet).await.unwrap();

    assert_eq!((metrics.num_canisters, metrics.update_transactions_total), (2, 1));
    assert!(metrics.canister_state_bytes > 0);
    let path = vec!["subnet".into(), subnet.as_slice().into(), "type".into()];
    let certificate = agent.read_subnet_state_raw(vec![path.clone()], subnet).await.unwrap();
    assert_eq!(ic_agent::lookup_value(&certificate, path).unwrap(), b"application");
}

#[tokio::test]
async fn an_address_may_be_a_hosts_name() {
    let folder = journals();

    let served = folder.serve(&["--listen", "localhost:0", "--metrics-listen", " localhost:0"]);

    served.get("/ready").await.is(200);
    assert!(served.url.starts_with("http://127.0.0.1:"));
    assert!(folder.refusal(&["--listen", "4943"]).contains("as in localhost:4943"));
}

#[tokio::test]
async fn the_first_hit_of_a_query_that_logged_is_explained() {
    let folder = journals();
    let served = folder.serve(&["start.jsonl"]);
    for (methods, notes) in [(["shout", "total", "total"], 0), (["shout"; 3], 1)] {
        for method in methods {
            served.ask(method).await.is(200);
        }
        assert_eq!(times_logged(&served, r#""shout" was a cache hit"#).await, notes);
    }
}

#[tokio::test]
async fn an_agent_accepts_the_signature_on_a_reply_of_any_size_from_a_miss_and_a_hit() {
    let folder = journals();
    let served = folder.serve(&["start.jsonl"]);
    let agent = served.agent(alice()).await;
    for written in 1..=2 {
        agent.update(&FIRST, "write").with_arg([0; 8]).await.unwrap();
        for size in [0_u64, 23, 24, 256, 2_048, 2_049, 32 << 10, (32 << 10) + 1, 1 << 20].repeat(2)
        {
            let reply = agent.query(&FIRST, "counts").with_arg(size.to_le_bytes()).await.unwrap();

            let expected = [written].into_iter().chain(std::iter::repeat(0)).take(size as usize);
            assert!(reply.into_iter().eq(expected), "{size}");
        }
    }
}
