//! Starting, metrics, logs, recordings and audits.

use candid::{Encode, Principal};
use ic_agent::agent::RequestStatusResponse;
use serde_bytes::ByteBuf;
use serde_json::json;

use super::client::{Client, Reply, alice, bob};
use super::process::{FIRST, SECOND, assert_mentions, journals, until};
use crate::folder::Folder;
use crate::support::management::{create, install};

#[test]
fn a_bad_start_is_refused_with_its_cause() {
    let folder = journals();
    let served = folder.serve(&[]);
    folder.write("failing.jsonl", r#"{"query": "aaaaa-aa", "method": "x", "expect": "()"}"#);
    folder.write("future.jsonl", r#"{"advance": "200years"}"#).write("short.key", "abcd");
    for (flags, cause) in [
        (&["--listen", served.address()][..], "cannot listen on"),
        (&["absent.jsonl"], "cannot read absent.jsonl"),
        (&["failing.jsonl"], "failing.jsonl:1"),
        (&["future.jsonl"], "ahead of the clock"),
        (&["--root-key", "short.key"], "64 hexadecimal digits"),
        (&["--data", "start.jsonl"], "cannot use start.jsonl"),
        (&["--record", "absent/traffic.jsonl"], "cannot record to absent"),
        (&["--audit", "1.5"], "from 0 to 1"),
        (&["--workers", "1"], "from 2 to 256 workers"),
        (&["--tick", "0s"], "from 1ms to 60s"),
        (&["--log", "nats://127.0.0.1:1"], "one root key"),
    ] {
        assert_mentions(folder.refusal(flags), cause);
    }
}

#[tokio::test]
async fn metrics_have_the_ics_names_and_no_label_from_a_request() {
    let folder = journals();
    let served = folder.serve(&["start.jsonl", "--tick", "5ms"]);
    served.ask("total").await;
    served.reach(served.ask("now").await.height() + 1).await;
    served.ask("total").await;
    served.ask("now").await;
    served.write(0).await;
    served.ask("total").await;
    served.ask("now").await;
    served.get("/strange%22path").await.is(404);

    for (name, value) in [
        ("hits_total", 1.0),
        ("hits_with_ignored_time_total", 1.0),
        ("misses_total", 5.0),
        ("invalidated_entries_total", 3.0),
        ("invalidated_entries_by_time_total", 2.0),
        ("invalidated_entries_by_canister_version_total", 2.0),
        ("len", 2.0),
    ] {
        assert_eq!(served.metric(&format!("execution_query_cache_{name}")).await, value, "{name}");
    }
    assert_eq!(
        served.metric(r#"replica_http_responses_total{route="query",status="200"}"#).await,
        6.0
    );
    assert!(!served.get("/metrics").await.text().contains("strange"));
}

#[tokio::test]
async fn metrics_can_have_an_address_of_their_own() {
    let folder = Folder::empty();
    let served = folder.serve(&["--metrics-listen", "127.0.0.1:0"]);
    served.get("/metrics").await.is(404);
    assert_eq!(
        Client::new(served.metrics_url.as_ref().unwrap()).metric("replica_ready").await,
        1.0
    );
}

#[tokio::test]
async fn a_canisters_log_line_stays_one_line_of_text() {
    let folder = journals();
    let served = folder.serve(&["start.jsonl"]);
    served.ask("shout").await;
    until("it was logged", async || served.log().contains("log: ")).await;
    assert_mentions(served.log(), &format!(r#"{FIRST}: log: "one\ntwo\u{{1b}}[31m""#));
}

#[tokio::test]
async fn a_recording_replays_to_the_same_answers() {
    let folder = Folder::new();
    let trace = [
        json!({"install": "journal", "wasm": "journal.wat"}),
        json!({"install": "relay", "wasm": "relay.wasm"}),
        json!({"install": "assets", "wasm": "assets.wasm"}),
    ];
    folder.with_canister("relay").with_canister("assets");
    folder.write("start.jsonl", trace.map(|step| step.to_string()).join("\n"));
    let earlier = folder.serve(&["start.jsonl", "--data", "data"]);
    earlier.write(1).await;
    earlier.stop();

    let served = folder.serve(&["--data", "data", "--record", "traffic.jsonl", "--tick", "10ms"]);
    let agent = served.agent(alice()).await;
    agent.update(&SECOND, "random").with_arg(Encode!().unwrap()).await.unwrap();
    agent.update(&FIRST, "fail").await.unwrap_err();
    let created = create(&agent).await.unwrap();
    install(&agent, created, &folder.binary("journal.wat")).await.unwrap();
    served.agent(bob()).await.query(&created, "whoami").await.unwrap();
    let assets = Principal::from_slice(&[0, 0, 0, 0, 0, 0, 0, 2, 1, 1]);
    let page = "(record{method=%22GET%22;url=%22/%22;headers=vec{};body=vec{};certificate_version=opt(2)})";
    let certified = served.get(&format!("/v1/query/{assets}/http_request?arg={page}")).await;
    assert!(certified.json()["reply_hex"].is_string(), "{}", certified.text());
    let upload = Encode!(&"/a", &ByteBuf::from("text")).unwrap();
    let _ = agent.update(&assets, "upload").with_arg(upload).await;
    for number in 2..20 {
        tokio::join!(
            served.write(number),
            served.ask("order"),
            served.ask("now"),
            served.ask("absent")
        );
    }
    served.stop();

    let recording = folder.read("traffic.jsonl");
    let queries = || recording.lines().filter(|line| line.starts_with(r#"{"query""#));
    let unchecked: Vec<_> = queries().filter(|line| !line.contains("expect_")).collect();
    assert_eq!((queries().count(), unchecked.len()), (2 + 3 * 18, 1));
    assert_mentions(unchecked[0], "http_request");
    folder.replica(&["run", "traffic.jsonl", "--tracking", "off"]).exits(0);
    folder.replica(&["explain", "traffic.jsonl"]).exits(0).prints("now");
}

#[tokio::test]
async fn a_recording_ends_at_its_limit_with_a_trace_that_still_replays() {
    let folder = journals();
    let served =
        folder.serve(&["start.jsonl", "--record", "traffic.jsonl", "--record-limit", "2000B"]);
    for number in 0..20 {
        served.write(number).await;
        served.ask("order").await;
    }
    until("the recording ended", async || served.log().contains("has ended")).await;

    served.kill();
    folder.serve(&["--record", "traffic.jsonl"]).stop();

    assert!((1_700..=2_000).contains(&folder.read("traffic.jsonl").len()));
    assert_mentions(folder.read("traffic.2.jsonl"), "traffic.2.jsonl.checkpoint");
    folder.replica(&["run", "traffic.jsonl"]).exits(0);
}

#[tokio::test]
async fn an_update_that_never_settles_stays_processing_and_its_recording_replays() {
    let folder = Folder::empty();
    folder
        .with_canister("relay")
        .write("start.jsonl", r#"{"install": "relay", "wasm": "relay.wasm"}"#);
    let served = folder.serve(&["start.jsonl", "--record", "traffic.jsonl", "--tick", "60s"]);
    let agent = served.agent(alice()).await;
    let ping =
        agent.update(&FIRST, "ping_forever").with_arg(Encode!(&FIRST).unwrap()).sign().unwrap();

    let path = format!("/api/v2/canister/{FIRST}/call");
    let accepted = tokio::spawn(Reply::of(served.post(&path, ping.signed_update)));
    until("the backlog had run", async || folder.read("traffic.jsonl").contains("resume")).await;

    let (status, _) = agent.request_status_raw(&ping.request_id, FIRST).await.unwrap();
    assert_eq!(status, RequestStatusResponse::Processing);
    served.stop();
    accepted.await.unwrap().is(202);
    folder.replica(&["run", "traffic.jsonl"]).exits(0);
}

#[tokio::test]
async fn an_audit_catches_a_broken_promise_and_drops_the_entry() {
    let folder = Folder::new();
    folder.write("wrong.toml", "queries.total.provides = ['a']\nupdates.write.invalidates = ['b']");
    folder.write("start.jsonl", r#"{"install": "j", "wasm": "journal.wat", "tags": "wrong.toml"}"#);
    let served = folder.serve(&["start.jsonl", "--audit", "1"]);
    served.ask("total").await;
    served.write(0).await;

    let wrong = served.ask("total").await;
    assert_eq!((wrong.number(), wrong.header("x-replica-outlived-update")), (0, Some("true")));
    until("the alarm was raised", async || {
        served.metric("replica_audit_differences_total").await == 1.0
    })
    .await;
    until("it was logged", async || served.log().contains("had a wrong hit")).await;
    assert_eq!(served.ask("total").await.number(), 1);
}

#[tokio::test]
async fn an_audit_takes_its_share_of_hits() {
    let folder = journals();
    let served = folder.serve(&["start.jsonl", "--audit", "0.25"]);
    for _ in 0..=100 {
        served.ask("total").await;
    }
    until("a quarter were audited", async || served.metric("replica_audits_total").await >= 23.0)
        .await;
    assert!(served.metric("replica_audits_total").await <= 27.0);
    assert_eq!(served.metric("replica_audit_differences_total").await, 0.0);
}
