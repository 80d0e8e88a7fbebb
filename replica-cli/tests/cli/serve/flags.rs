//! Flags reach the server. What each setting does is tested in `replica-server`.

use ic_agent::{AgentError, Identity};

use super::client::{Events, Reply, alice, bob};
use super::process::{FIRST, assert_mentions, journals};
use crate::support::management::{cause, create};
use crate::support::sockets::{connect, rest};

#[tokio::test]
async fn an_address_may_be_a_hosts_name() {
    let folder = journals();

    let served = folder.serve(&["--listen", "localhost:0", "--metrics-listen", " localhost:0"]);

    served.get("/ready").await.is(200);
    assert!(served.url.starts_with("http://127.0.0.1:"));
    assert!(folder.refusal(&["--listen", "4943"]).contains("as in localhost:4943"));
}

#[tokio::test]
async fn nobody_creates_canisters_but_those_that_are_named() {
    let folder = journals();
    let named = folder.serve(&["--creators", &alice().sender().unwrap().to_text()]);

    assert_eq!(create(&named.agent(alice()).await).await.unwrap(), FIRST);
    for served in [named, folder.serve_exactly(&[])] {
        assert_mentions(cause(create(&served.agent(bob()).await).await), "not among those");
    }
}

#[tokio::test]
async fn responses_may_be_unsigned_and_reveal_shared_hits() {
    let folder = journals();
    let flags = ["--unsigned-responses", "--tracking", "full", "--reveal-shared-hits"];
    let served = folder.serve(&[&["start.jsonl"][..], &flags].concat());

    let reply = served.agent(alice()).await.query(&FIRST, "total").await;

    assert!(matches!(reply, Err(AgentError::MissingSignature)));
    assert_eq!(served.ask("order").await.cache(), Some("miss"));
}

#[tokio::test]
async fn the_gateway_has_an_address_and_a_domain_of_its_own() {
    let folder = journals();
    let flags = ["start.jsonl", "--gateway-listen", "127.0.0.1:0", "--gateway-domain", "apps.test"];
    let served = folder.serve(&flags);

    let page =
        served.gateway.as_ref().unwrap().to("/").header("host", format!("{FIRST}.apps.test"));

    Reply::of(page).await.says("http_request");
}

#[tokio::test]
async fn watches_and_connections_are_limited() {
    let (folder, path) = (journals(), format!("/v1/watch/{FIRST}/total"));
    let served = folder.serve(&["start.jsonl", "--max-watchers", "1"]);
    let _watch = Events::open(served.to(&path)).await;
    served.get(&path).await.is(503).says("too many watches");

    let served = folder.serve(&["--max-connections", "1", "--client-deadline", "10m"]);
    let _idle = connect(&served, "");
    assert_mentions(rest(connect(&served, "")), "too many connections");
}
