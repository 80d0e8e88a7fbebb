//! Who may manage canisters, and read what is private.

use candid::{CandidType, Encode, Principal};
use ic_agent::Identity;
use ic_agent::identity::AnonymousIdentity;
use ic_management_canister_types::{CanisterSettings, LogVisibility};
use ic_transport_types::EnvelopeContent;
use replica_server::Creators;
use reqwest::RequestBuilder;
use serde_json::json;

use crate::served::{Served, free_port, start};
use crate::support::client::{
    Events, Reply, alice, anonymous, bob, call, query, read_state, signed, with_arg, write,
};
use crate::support::management::{cause, create, install};
use crate::support::{FIRST, Folder, SECOND, assert_mentions, journals};

const NOBODY: Principal = Principal::anonymous();
const MANAGEMENT: Principal = Principal::management_canister();
const ANOTHER_SITE: (&str, &str) = ("origin", "https://other.example");

/// The argument of any method that these tests call. It makes the first canister's log public.
fn about_first() -> Vec<u8> {
    #[derive(CandidType)]
    struct Args {
        canister_id: Principal,
        settings: CanisterSettings,
    }
    let log_visibility = Some(LogVisibility::Public);
    let settings = CanisterSettings { log_visibility, ..CanisterSettings::default() };
    Encode!(&Args { canister_id: FIRST, settings }).unwrap()
}

fn managing(served: &Served, identity: &dyn Identity, method: &str) -> RequestBuilder {
    let content = with_arg(call(identity.sender().unwrap(), MANAGEMENT, method, 0), about_first());
    served.post(&format!("/api/v3/canister/{FIRST}/call"), signed(identity, content).encode_bytes())
}

/// An anonymous query on each route that takes one, the two watches last.
fn every_query(served: &Served, canister: Principal, method: &str) -> [RequestBuilder; 4] {
    let body =
        anonymous(with_arg(query(NOBODY, canister, method, 0), about_first())).encode_bytes();
    let arg = hex::encode(about_first());
    let about = if canister == MANAGEMENT { FIRST } else { canister };
    [
        served.post(&format!("/api/v3/canister/{about}/query"), body.clone()),
        served.to(&format!("/v1/query/{canister}/{method}?arg_hex={arg}")),
        served.post(&format!("/v1/watch/{about}"), body),
        served.to(&format!("/v1/watch/{canister}/{method}?arg_hex={arg}")),
    ]
}

fn private_metadata() -> EnvelopeContent {
    read_state(NOBODY, &[b"canister", FIRST.as_slice(), b"metadata", b"plan"])
}

/// Each way in which an anonymous controller of the first canister acts as one.
fn every_privilege(served: &Served) -> Vec<RequestBuilder> {
    let mut requests = vec![
        managing(served, &AnonymousIdentity, "start_canister"),
        managing(served, &AnonymousIdentity, "provisional_create_canister_with_cycles"),
        served.request(&anonymous(private_metadata())),
    ];
    requests.extend(every_query(served, MANAGEMENT, "canister_status"));
    requests.extend(every_query(served, MANAGEMENT, "fetch_canister_logs"));
    requests
}

async fn status(request: RequestBuilder, (name, value): (&str, &str)) -> u16 {
    request.header(name, value).send().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn by_default_nobody_creates_and_the_anonymous_principal_manages_nothing() {
    let folder = journals();
    let served = start(folder.settings()).unwrap();

    for request in every_privilege(&served) {
        let response = request.send().await.unwrap();
        assert_eq!(response.status(), 403, "{}", response.url());
        assert_mentions(response.text().await.unwrap(), "`--creators anyone`");
    }
    let named = format!("`--creators {}`", alice().sender().unwrap());
    assert_mentions(cause(create(&served.agent(alice()).await).await), &named);

    Reply::of(served.request(&write(0)).header(ANOTHER_SITE.0, ANOTHER_SITE.1)).await.is(202);
    assert_eq!(served.ask("total").await.number(), 1);
}

#[tokio::test]
async fn named_creators_create_and_manage_from_anywhere() {
    let folder = Folder::empty();
    let served =
        folder.serve_with(|it| it.creators(Creators::Only(vec![alice().sender().unwrap()])));

    assert_eq!(create(&served.agent(alice()).await).await.unwrap(), FIRST);
    assert_mentions(cause(create(&served.agent(bob()).await).await), "not among those");
    let start = managing(&served, &alice(), "start_canister");
    Reply::of(start.header(ANOTHER_SITE.0, ANOTHER_SITE.1)).await.is(200).says("replied");
}

#[test]
fn anyone_may_create_only_on_loopback() {
    let public = Folder::empty().settings().listen(([0; 4], 0).into());
    let refusal = start(public.creators(Creators::Anyone)).err().unwrap();
    assert_mentions(refusal, "only on loopback");
}

#[tokio::test]
async fn where_anybody_may_manage_that_is_anybody_on_this_machine() {
    let folder = journals();
    let served = folder.serve_with(|it| it.gateway_domain("apps.test"));

    for (header, expected) in [
        (("host", "LOCALHOST.:1"), 200),
        (("host", "[::1]:1"), 200),
        (("origin", "http://127.0.0.2:5173"), 200),
        (("origin", "http://app.localhost"), 200),
        (("origin", "https://id.apps.test"), 200),
        (("sec-fetch-site", "same-site"), 200),
        (ANOTHER_SITE, 403),
        (("origin", "null"), 403),
        (("origin", "http://localhost.other.example"), 403),
        (("origin", "http://otherapps.test"), 403),
        (("origin", "http://127.0.0.1.other.example"), 403),
        (("host", "rebound.example:4943"), 403),
        (("referer", "https://other.example/localhost"), 403),
        (("sec-fetch-site", "cross-site"), 403),
        (("x-forwarded-for", "192.0.2.1"), 403),
    ] {
        let with_a_new_key = managing(&served, &bob(), "provisional_create_canister_with_cycles");
        for request in every_privilege(&served).into_iter().chain([with_a_new_key]) {
            let described = format!("{header:?} on {request:?}");
            assert_eq!(status(request, header).await, expected, "{described}");
        }
    }
}

#[tokio::test]
async fn a_public_log_is_readable_from_anywhere() {
    let folder = journals();
    let open = folder.serve_with(|it| it.data(folder.path("data")));
    Reply::of(managing(&open, &AnonymousIdentity, "update_settings")).await.is(200).says("replied");
    let check = async |served: &Served| {
        for (method, expected) in [("fetch_canister_logs", 200), ("canister_status", 403)] {
            for request in every_query(served, MANAGEMENT, method) {
                assert_eq!(status(request, ANOTHER_SITE).await, expected, "{method}");
            }
        }
        let [_, json, ..] = every_query(served, MANAGEMENT, "fetch_canister_logs");
        assert!(Reply::of(json).await.json()["reply_hex"].is_string());
    };

    check(&open).await;
    open.stop();
    check(&start(folder.settings().data(folder.path("data"))).unwrap()).await;
}

#[tokio::test]
async fn another_site_may_call_a_canister_unless_it_would_pass_for_its_controller() {
    let folder = Folder::new();
    let steps = [
        json!({"install": "everybodys", "wasm": "journal.wat"}),
        json!({"install": "owned", "wasm": "journal.wat", "caller": "owner"}),
        json!({"install": "blind", "wasm": "puppet.wat"}),
    ];
    folder.write("start.jsonl", steps.map(|step| step.to_string()).join("\n"));
    let served = folder.serve();
    let ignores_its_caller = Principal::from_slice(&[0, 0, 0, 0, 0, 0, 0, 2, 1, 1]);

    for (canister, expected) in [(FIRST, 403), (SECOND, 200), (ignores_its_caller, 200)] {
        let update = anonymous(call(NOBODY, canister, "write", 0)).encode_bytes();
        let update = served.post(&format!("/api/v3/canister/{canister}/call"), update);
        for request in every_query(&served, canister, "whoami").into_iter().chain([update]) {
            assert_eq!(status(request, ANOTHER_SITE).await, expected, "{canister}");
        }
    }
    let by_a_user = signed(&bob(), call(bob().sender().unwrap(), FIRST, "write", 0));
    assert_eq!(status(served.request(&by_a_user), ANOTHER_SITE).await, 202);
}

#[tokio::test]
async fn another_sites_watch_ends_once_it_would_pass_for_a_controller() {
    let folder = Folder::new();
    let served = folder.serve();
    let watch = served.to(&format!("/v1/watch/{FIRST}/whoami"));
    let mut events = Events::open(watch.header(ANOTHER_SITE.0, ANOTHER_SITE.1)).await;
    let developer = served.agent(AnonymousIdentity).await;

    install(&developer, create(&developer).await.unwrap(), &folder.binary("journal.wat"))
        .await
        .unwrap();

    let mut event = events.next().await.unwrap();
    while event["reject"].is_object() {
        event = events.next().await.unwrap();
    }
    assert_mentions(&event["cause"], "the anonymous principal controls");
}

#[tokio::test]
async fn metrics_are_private_by_default_and_never_for_another_origin() {
    let folder = Folder::empty();
    let public = start(folder.settings().listen(([0; 4], 0).into())).unwrap();
    public.get("/metrics").await.is(403).says("--metrics-listen");

    let main = start(folder.settings()).unwrap();
    let apart = start(folder.settings().metrics_listen(free_port())).unwrap();
    assert_eq!(status(main.to("/metrics"), ("x-forwarded-for", "192.0.2.1")).await, 403);
    Reply::of(main.to("/metrics").version(reqwest::Version::HTTP_10)).await.is(403);
    for client in [&main.client, &apart.metrics()] {
        let reply = Reply::of(client.to("/metrics").header("origin", "http://localhost:1")).await;
        assert_eq!(reply.is(200).header("access-control-allow-origin"), None);
        for header in [ANOTHER_SITE, ("host", "rebound.example")] {
            assert_eq!(status(client.to("/metrics"), header).await, 403);
        }
    }
}
