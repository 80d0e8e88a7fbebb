//! The IC's own clients, unchanged and at their default settings.

use candid::{Decode, Encode};
use host_runtime::Tracking;
use ic_agent::agent::{CallResponse, RejectCode, RequestStatusResponse};
use ic_agent::hash_tree::LookupResult;
use ic_agent::identity::{AnonymousIdentity, Prime256v1Identity, Secp256k1Identity};
use ic_agent::{AgentError, Identity, RequestId};
use serde_bytes::ByteBuf;

use crate::served::replica;
use crate::support::client::{alice, bob, call, number, signed};
use crate::support::management::{Canister, cause, create, install, manage};
use crate::support::{FIRST, Folder, assert_mentions, journals};

#[tokio::test]
async fn ic_agent_installs_updates_and_queries_a_canister() {
    let folder = Folder::empty();
    let served = folder.serve();
    let agent = served.agent(alice()).await;

    let store = create(&agent).await.unwrap();
    install(&agent, store, &test_canisters::wasm("store")).await.unwrap();
    let put = Encode!(&"key", &ByteBuf::from("value")).unwrap();
    agent.update(&store, "put").with_arg(put).call_and_wait().await.unwrap();

    for _ in 0..2 {
        let reply = agent.query(&store, "get").with_arg(Encode!(&"key").unwrap()).await.unwrap();
        assert_eq!(Decode!(&reply, Option<ByteBuf>).unwrap().unwrap(), b"value");
    }
    assert_eq!(served.metric("execution_query_cache_hits_total").await, 1.0);
    assert_eq!(
        agent.read_state_canister_controllers(store).await.unwrap(),
        [alice().sender().unwrap()]
    );
    assert_eq!(agent.read_state_canister_module_hash(store).await.unwrap().len(), 32);
    let interface = agent.read_state_canister_metadata(store, "candid:service").await.unwrap();
    assert_mentions(String::from_utf8(interface).unwrap(), "get : (key : text)");
}

#[tokio::test]
async fn each_signature_scheme_gets_its_own_answer() {
    let folder = journals();
    let served = folder.serve_with(|it| it.replica(replica().tracking(Tracking::Full)));
    let identities: [Box<dyn Identity>; _] = [
        Box::new(AnonymousIdentity),
        Box::new(alice()),
        Box::new(Secp256k1Identity::from_private_key(
            k256::SecretKey::from_slice(&[3; 32]).unwrap(),
        )),
        Box::new(Prime256v1Identity::from_private_key(
            p256::SecretKey::from_slice(&[4; 32]).unwrap(),
        )),
    ];
    for identity in identities {
        let sender = identity.sender().unwrap();
        let agent = served.agent(identity).await;
        assert_eq!(agent.query(&FIRST, "whoami").await.unwrap(), sender.as_slice());
        assert_eq!(agent.update(&FIRST, "whoami").await.unwrap(), sender.as_slice());
    }
}

#[tokio::test]
async fn rejects_reach_the_agent_signed_or_certified() {
    let folder = journals();
    let served = folder.serve();
    let agent = served.agent(alice()).await;

    let Err(AgentError::UncertifiedReject { reject, .. }) = agent.query(&FIRST, "absent").await
    else {
        panic!("a query that is rejected still has a signature that holds");
    };
    assert_mentions(reject.reject_message, "has no query method");
    let Err(AgentError::CertifiedReject { reject, .. }) = agent.update(&FIRST, "fail").await else {
        panic!("a trap is in the state");
    };
    assert_eq!(reject.reject_code, RejectCode::CanisterError);

    let refused = agent.update(&FIRST, "absent").await;
    assert!(matches!(refused, Err(AgentError::UncertifiedReject { .. })), "{refused:?}");
    assert_eq!(served.metric("replica_updates_total").await, 1.0);
}

#[tokio::test]
async fn a_polled_call_executes_once_and_only_its_sender_reads_its_status() {
    let folder = journals();
    let served = folder.serve();
    let (agent, stranger) = (served.agent(alice()).await, served.agent(bob()).await);
    let envelope = signed(&alice(), call(alice().sender().unwrap(), FIRST, "write", 7));
    let id = envelope.content.to_request_id();

    let sent = tokio::join!(served.send(&envelope), served.send(&envelope), served.send(&envelope));
    [sent.0, sent.1, sent.2].iter().for_each(|reply| _ = reply.is(202));
    assert_eq!(number(&agent.wait(&id, FIRST).await.unwrap().0), 1);
    let again = agent.update_signed(FIRST, envelope.encode_bytes()).await.unwrap();

    assert_eq!(again, CallResponse::Response(1_u64.to_le_bytes().to_vec()));
    assert_eq!(served.ask("total").await.number(), 1);
    assert_mentions(cause(stranger.request_status_raw(&id, FIRST).await), "only its sender");
}

#[tokio::test]
async fn a_certificate_proves_the_absence_only_of_what_is_absent() {
    let folder = journals();
    let served = folder.serve();
    let agent = served.agent(alice()).await;

    for id in [[0; 32], [7; 32], [255; 32]] {
        let (status, certificate) =
            agent.request_status_raw(&RequestId::new(&id), FIRST).await.unwrap();
        assert_eq!(status, RequestStatusResponse::Unknown);
        let other_call: [&[u8]; _] = [b"request_status", &[8; 32], b"status"];
        let module: [&[u8]; _] = [b"canister", FIRST.as_slice(), b"module_hash"];
        assert_eq!(certificate.tree.lookup_path(other_call), LookupResult::Unknown);
        assert_eq!(certificate.tree.lookup_path(module), LookupResult::Unknown);
    }
    let absent = agent.read_state_canister_metadata(FIRST, "absent").await;
    assert!(matches!(absent, Err(AgentError::LookupPathAbsent(_))), "{absent:?}");
}

#[tokio::test]
async fn only_controllers_manage_a_canister_and_read_its_private_metadata() {
    let folder = Folder::new();
    let served = folder.serve();
    let (owner, stranger) = (served.agent(alice()).await, served.agent(bob()).await);
    let (canister_id, wasm) = (create(&owner).await.unwrap(), folder.binary("journal.wat"));

    assert_mentions(cause(install(&stranger, canister_id, &wasm).await), "Only a controller");
    install(&owner, canister_id, &wasm).await.unwrap();
    assert_mentions(
        cause(manage(&stranger, "stop_canister", Canister { canister_id }).await),
        "Only a controller",
    );
    assert_eq!(
        stranger.read_state_canister_metadata(canister_id, "greeting").await.unwrap(),
        b"hello"
    );
    assert_eq!(owner.read_state_canister_metadata(canister_id, "plan").await.unwrap(), b"secret");
    assert_mentions(
        cause(stranger.read_state_canister_metadata(canister_id, "plan").await),
        "only a controller",
    );

    manage(&owner, "stop_canister", Canister { canister_id }).await.unwrap();
    assert_mentions(cause(stranger.query(&canister_id, "total").await), "is stopped");
}

#[tokio::test]
async fn an_agent_refuses_unsigned_responses_unless_it_is_told_not_to_check() {
    let folder = journals();
    let served = folder.serve_with(|it| it.sign_responses(false));
    let agent = served.agent(alice()).await;

    assert!(matches!(agent.query(&FIRST, "total").await, Err(AgentError::MissingSignature)));
    assert_eq!(number(&agent.query(&FIRST, "total").call_without_verification().await.unwrap()), 0);
}
