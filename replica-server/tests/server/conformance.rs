//! What the IC's clients and their users rely on, and what the IC refuses.

use std::borrow::Cow;
use std::time::Duration;

use candid::{CandidType, Encode, Nat, Principal};
use ic_agent::AgentError;
use ic_transport_types::{Envelope, EnvelopeContent};
use k256::ecdsa::signature::Signer;
use k256::ecdsa::{Signature, SigningKey};

use crate::served::Served;
use crate::support::client::{
    Reply, alice, anonymous, call, from_now, query, read_state, with_arg, write,
};
use crate::support::management::{create, install};
use crate::support::{FIRST, Folder, SECOND, journals};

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

async fn send_to(served: &Served, route: &str, content: EnvelopeContent) -> Reply {
    Reply::of(served.post(&format!("/api/{route}"), anonymous(content).encode_bytes())).await
}

async fn subnet(served: &Served) -> Principal {
    Principal::self_authenticating(served.agent(alice()).await.read_root_key())
}

#[tokio::test]
async fn secp256k1_may_have_either_s_but_no_compressed_key() {
    let folder = journals();
    let served = folder.serve();
    for is_high in [false, true] {
        served.send(&by_secp256k1(false, is_high)).await.is(200);
        served.send(&by_secp256k1(true, is_high)).await.is(400).says("must be uncompressed");
    }
}

#[tokio::test]
async fn a_subnets_route_takes_only_creations_on_that_subnet() {
    let folder = journals();
    let served = folder.serve();
    let subnet = subnet(&served).await;
    let send = async |to, content| send_to(&served, &format!("v4/subnet/{to}/call"), content).await;
    let manage = |method| {
        let content = call(Principal::anonymous(), Principal::management_canister(), method, 0);
        with_arg(content, b"DIDL\x01\x6c\x00\x01\x00".to_vec())
    };
    let create = || manage("provisional_create_canister_with_cycles");

    send(subnet, create()).await.is(200).says("replied");
    send(FIRST, create()).await.is(400).says(&format!("the subnet is {subnet}"));
    send(subnet, manage("stop_canister")).await.is(400).says("only calls that create");
    send(FIRST, write(0).content.into_owned()).await.is(400).says("only calls that create");
}

#[tokio::test]
async fn a_management_call_or_query_goes_to_the_url_of_its_canister() {
    #[derive(CandidType)]
    struct About {
        canister_id: Principal,
        target_canister: Principal,
    }
    let folder = journals();
    let served = folder.serve();
    let (nobody, management) = (Principal::anonymous(), Principal::management_canister());
    let arg = Encode!(&About { canister_id: FIRST, target_canister: SECOND }).unwrap();

    for (route, content, right, wrong) in [
        ("call", call(nobody, management, "start_canister", 0), FIRST, SECOND),
        ("call", call(nobody, management, "install_chunked_code", 0), SECOND, FIRST),
        ("query", query(nobody, management, "canister_status", 0), FIRST, SECOND),
        ("query", query(nobody, management, "fetch_canister_logs", 0), FIRST, management),
    ] {
        let content = with_arg(content, arg.clone());
        let send = async |to| {
            send_to(&served, &format!("v3/canister/{to}/{route}"), content.clone()).await
        };
        send(right).await.is(200);
        send(wrong).await.is(400).says(&format!("about canister {right}, and the URL names"));
    }
}

#[tokio::test]
async fn each_path_of_the_state_is_read_only_on_its_own_routes() {
    let folder = journals();
    let served = folder.serve();
    let (subnet, update) = (subnet(&served).await, write(0));
    served.send(&update).await.is(202);
    let (ours, first, id) = (subnet.as_slice(), FIRST.as_slice(), update.content.to_request_id());
    let routes = [
        format!("v2/canister/{FIRST}"),
        format!("v3/canister/{FIRST}"),
        format!("v3/canister/{SECOND}"),
        format!("v2/subnet/{subnet}"),
        format!("v3/subnet/{subnet}"),
        format!("v3/subnet/{FIRST}"),
    ];

    let table: [(&[&[u8]], _); _] = [
        (&[b"time"], [200, 200, 200, 200, 200, 400]),
        (&[b"subnet", ours, b"canister_ranges"], [200, 200, 200, 200, 200, 400]),
        (&[b"subnet", first, b"canister_ranges"], [200, 404, 404, 200, 404, 400]),
        (&[b"subnet", ours, b"metrics"], [404, 404, 404, 200, 200, 400]),
        (&[b"subnet", ours, b"other"], [404, 404, 404, 404, 404, 400]),
        (&[b"canister_ranges", ours], [404, 404, 404, 200, 200, 400]),
        (&[b"canister", first, b"controllers"], [200, 200, 400, 404, 404, 400]),
        (&[b"canister", first, b"last_install_timestamp"], [200, 200, 400, 404, 404, 400]),
        (&[b"canister", first, b"canister_creation_timestamp"], [200, 200, 400, 404, 404, 400]),
        (&[b"request_status", &*id, b"reply"], [200, 200, 400, 404, 400, 400]),
        (&[b"request_status", &*id, b"other"], [404, 404, 404, 404, 404, 400]),
    ];
    for (path, statuses) in table {
        for (route, status) in routes.iter().zip(statuses) {
            let content = read_state(Principal::anonymous(), path);
            let reply = send_to(&served, &format!("{route}/read_state"), content).await;
            assert_eq!(reply.status, status, "{path:?} on {route}: {}", reply.text());
        }
    }
}

#[tokio::test]
async fn the_state_has_the_times_of_a_canisters_creation_and_last_install() {
    let (folder, before) = (Folder::empty(), from_now(Duration::ZERO));
    let served = folder.serve();
    let agent = served.agent(alice()).await;
    let canister = create(&agent).await.unwrap();
    let time = async |name| {
        let leaf = agent.read_state_canister_info(canister, name).await;
        leaf.map(|bytes| u64::try_from(Nat::decode(&mut &*bytes).unwrap().0).unwrap())
    };

    let created = time("canister_creation_timestamp").await.unwrap();
    assert!(matches!(time("last_install_timestamp").await, Err(AgentError::LookupPathAbsent(_))));
    install(&agent, canister, &test_canisters::wasm("store")).await.unwrap();

    let installed = time("last_install_timestamp").await.unwrap();
    assert!([before, created, installed, from_now(Duration::ZERO)].is_sorted());
    assert_eq!(time("canister_creation_timestamp").await.unwrap(), created);
}

#[tokio::test]
async fn the_subnet_has_metrics_and_a_type() {
    let folder = journals();
    let served = folder.serve();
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
async fn an_agent_accepts_the_signature_on_a_reply_of_any_size_from_a_miss_and_a_hit() {
    let folder = journals();
    let served = folder.serve();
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
