//! Each limit, just past its value.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use candid::Principal;
use ic_transport_types::EnvelopeContent;
use rustix::process::Signal;
use tokio::task::JoinSet;

use super::client::{Events, MINUTE, Reply, anonymous, call, from_now, query};
use super::process::{FIRST, SECOND, Served, assert_mentions, journals, until};

const BODY_LIMIT: usize = 5 << 19;

fn connect(served: &Served, start: &str) -> TcpStream {
    let mut stream = TcpStream::connect(served.address()).unwrap();
    stream.set_read_timeout(Some(MINUTE)).unwrap();
    stream.write_all(start.as_bytes()).unwrap();
    stream
}

/// All that comes until the server closes the connection.
fn rest(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = stream.read_to_end(&mut bytes) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

fn post_head(fields: &str) -> String {
    format!("POST /api/v3/canister/{FIRST}/query HTTP/1.1\r\nhost: x\r\n{fields}\r\n\r\n")
}

#[tokio::test]
async fn a_malformed_request_is_refused_with_its_cause() {
    let folder = journals();
    let served = folder.serve(&["start.jsonl"]);
    let path = format!("/api/v3/canister/{FIRST}/query");
    let nobody = Principal::anonymous();
    let good = anonymous(query(nobody, FIRST, "total", 0)).encode_bytes();
    let mut long_nonce = query(nobody, FIRST, "total", 0);
    if let EnvelopeContent::Query { nonce, .. } = &mut long_nonce {
        *nonce = Some(vec![0; 33]);
    }
    for (body, cause) in [
        (vec![], "not CBOR"),
        (good[..good.len() - 2].to_vec(), "cut short"),
        ([&good[..], &[0]].concat(), "trailing data"),
        ([&[0x81; 17][..], &[0]].concat(), "nested more than 16 deep"),
        (vec![0xc0; 1 << 20], "nested more than 16 deep"),
        ([&[0x9f][..], &[0; 1 << 20]].concat(), "more than 32768 items"),
        ([&[0x5b][..], &[0xff; 8]].concat(), "cut short"),
        (vec![0xa0], "missing field `content`"),
        (anonymous(long_nonce).encode_bytes(), "33 bytes in its nonce"),
        (anonymous(query(nobody, FIRST, &"m".repeat(20_001), 0)).encode_bytes(), "method's name"),
        (anonymous(query(nobody, SECOND, "total", 0)).encode_bytes(), "the URL names"),
        (anonymous(call(nobody, FIRST, "write", 0)).encode_bytes(), "request_type `query`"),
    ] {
        Reply::of(served.post(&path, body)).await.is(400).says(cause);
    }

    let read = |paths| {
        anonymous(EnvelopeContent::ReadState {
            ingress_expiry: from_now(MINUTE),
            sender: nobody,
            paths,
        })
    };
    served.send(&read(vec![vec!["time".into()]; 1_000])).await.is(200);
    served.send(&read(vec![vec!["time".into()]; 1_001])).await.is(400).says("1001 paths");
    served.send(&read(vec![vec!["time".into(); 128]])).await.is(400).says("128 labels");
    served.send(&read(vec![vec!["\u{1b}".into()]])).await.is(404).says("`/\\x1b`");
    served.send(&read(vec![vec!["request_status".into()]])).await.is(404);
    served.ask_at(u64::MAX, "total", 0).await.is(503).says("has not reached");
}

#[test]
fn a_body_or_a_head_past_its_limit_is_refused() {
    let folder = journals();
    let served = folder.serve(&["start.jsonl"]);
    let announced = connect(&served, &post_head(&format!("content-length: {}", BODY_LIMIT + 1)));
    assert_mentions(rest(announced), "413 Payload Too Large");

    let chunk = format!("{:x}\r\n{}", BODY_LIMIT + 1, "x".repeat(BODY_LIMIT + 1));
    assert_mentions(
        rest(connect(&served, &(post_head("transfer-encoding: chunked") + &chunk))),
        "413",
    );
    let head = format!("GET / HTTP/1.1\r\nx: {}", "x".repeat(64 << 10));
    assert_mentions(rest(connect(&served, &head[..64 << 10])), "431");
    for (bytes, status) in [(64 << 10, "200"), ((64 << 10) + 1, "431"), (100_000, "431")] {
        let start = "GET /health HTTP/1.1\r\nconnection: close\r\nx: ";
        let head = format!("{start}{}\r\n\r\n", "x".repeat(bytes - start.len() - 4));
        assert_mentions(rest(connect(&served, &head)), &format!("HTTP/1.1 {status}"));
    }
}

#[tokio::test]
async fn large_bodies_share_a_budget_that_small_ones_do_not_need() {
    let folder = journals();
    let served = folder.serve(&["start.jsonl", "--client-deadline", "10m"]);
    let head = post_head(&format!("content-length: {BODY_LIMIT}"));
    let mut hogs: Vec<_> = (0..(256 << 20) / BODY_LIMIT).map(|_| connect(&served, &head)).collect();
    let large = async || {
        let request = served.post(&format!("/api/v3/canister/{FIRST}/query"), vec![0; 2 << 20]);
        Reply::of(request).await.status
    };

    until("the budget was spent", async || {
        // One may have been refused while the last large request was under way.
        hogs.push(connect(&served, &head));
        large().await == 503
    })
    .await;
    served.ask("total").await.is(200);
    drop(hogs);
    until("the budget was back", async || large().await == 400).await;
}

#[tokio::test]
async fn a_slow_client_is_dropped() {
    let folder = journals();
    let served =
        folder.serve(&["start.jsonl", "--client-deadline", "500ms", "--log-level", "debug"]);
    assert_eq!(rest(connect(&served, "")), "");
    assert_eq!(rest(connect(&served, "GET /ready HT")), "");
    assert_mentions(
        rest(connect(&served, &post_head("content-length: 10"))),
        "408 Request Timeout",
    );

    let large = format!(
        "GET /v1/query/{FIRST}/counts?arg_hex=0000200000000000 HTTP/1.1\r\nhost: localhost\r\n\r\n"
    );
    let _never_reads = connect(&served, &large.repeat(20));
    until("the reader was dropped", async || served.log().contains("error writing")).await;
}

#[test]
fn a_body_may_outlast_the_deadline_if_it_comes_steadily_and_not_if_it_trickles() {
    let folder = journals();
    let served = folder.serve(&["--client-deadline", "2s"]);
    for (part, status) in [(&[0; 32 << 10][..], "400 Bad Request"), (&[0], "408 Request Timeout")] {
        let fields = format!("connection: close\r\ncontent-length: {}", 30 * part.len());
        let mut stream = connect(&served, &post_head(&fields));
        for _ in 0..30 {
            std::thread::sleep(Duration::from_millis(90));
            let _ = stream.write_all(part);
        }
        assert_mentions(rest(stream), status);
    }
}

#[tokio::test]
async fn connections_and_watches_past_their_limits_get_a_503() {
    let folder = journals();
    let served = folder.serve(&[
        "start.jsonl",
        "--max-connections",
        "3",
        "--max-watchers",
        "1",
        "--client-deadline",
        "10m",
    ]);
    let path = format!("/v1/watch/{FIRST}/total");
    let watch = Events::open(served.to(&path)).await;
    served.get(&path).await.is(503).says("too many watches");
    drop(watch);
    until("the watch was gone", async || {
        Reply::try_of(served.to("/metrics"))
            .await
            .is_ok_and(|it| it.text().contains("replica_watchers 0"))
    })
    .await;

    let idle = [(); 3].map(|()| connect(&served, ""));
    assert_mentions(rest(connect(&served, "")), "too many connections");
    drop(idle);
    until("there was room", async || {
        Reply::try_of(served.to("/ready")).await.is_ok_and(|it| it.status == 200)
    })
    .await;
}

#[tokio::test]
async fn a_slow_canister_takes_neither_every_worker_nor_the_whole_queue() {
    let folder = journals();
    let served = folder.serve(&["start.jsonl", "--workers", "2", "--queue", "16"]);
    let mut flood = JoinSet::new();
    for key in 0..5 {
        flood.spawn(Reply::of(served.asking(SECOND, "crawl", key)));
    }
    // The one that found no place comes back before any that executes.
    let refused = flood.join_next().await.unwrap().unwrap();
    assert_eq!(refused.is(429).header("retry-after"), Some("1"));

    assert_eq!(served.ask("total").await.cache(), Some("miss"));
    assert!(served.metric("replica_queued_executions").await >= 2.0);
}

#[tokio::test]
async fn identical_misses_execute_once_and_take_one_place_in_the_queue() {
    let folder = journals();
    let limits = ["--workers", "2", "--queue", "4", "--instruction-limit", "1000000000"];
    let served = folder.serve(&[&["start.jsonl"][..], &limits].concat());

    let replies: JoinSet<_> = (0..8).map(|_| Reply::of(served.asking(FIRST, "crawl", 0))).collect();

    replies.join_all().await.iter().for_each(|reply| reply.is(200).says("instructions"));
    assert_eq!(served.metric("replica_execution_seconds_count").await, 1.0);
}

#[tokio::test]
async fn hits_are_served_while_every_worker_is_stuck_and_the_queue_is_full() {
    let folder = journals();
    let served = folder.serve(&["start.jsonl", "--workers", "2", "--queue", "2"]);
    served.ask("total").await;
    let _stuck = [FIRST, SECOND]
        .map(|canister| tokio::spawn(Reply::try_of(served.asking(canister, "crawl", 0))));
    until("both were stuck", async || served.metric("replica_queued_executions").await == 2.0)
        .await;

    let (hit, miss) = tokio::join!(served.ask("total"), served.ask("order"));
    assert_eq!(hit.cache(), Some("hit"));
    miss.is(503).says("is full");
}

#[tokio::test]
async fn many_more_watches_than_a_queue_holds_all_see_an_update() {
    let folder = journals();
    let served = folder.serve(&["start.jsonl", "--queue", "16", "--tick", "60s"]);
    let mut watches = Vec::new();
    for _ in 0..50 {
        let mut events = Events::open(served.to(&format!("/v1/watch/{FIRST}/total"))).await;
        events.next().await;
        watches.push(events);
    }

    let height = served.write(1).await;

    for mut events in watches {
        assert_eq!(events.next().await.unwrap()["reply_hex"], "0100000000000000");
    }
    assert_eq!(served.get("/health").await.height(), height);
    let mut large = query(Principal::anonymous(), FIRST, "total", 0);
    if let EnvelopeContent::Query { arg, .. } = &mut large {
        arg.resize((32 << 10) + 1, 0);
    }
    Reply::of(served.post(&format!("/v1/watch/{FIRST}"), anonymous(large).encode_bytes()))
        .await
        .is(413);
}

#[tokio::test]
async fn a_stop_lets_an_open_request_finish() {
    let folder = journals();
    let mut served = folder.serve(&["start.jsonl"]);
    let slow = tokio::spawn(Reply::of(served.asking(FIRST, "spin", 0)));
    until("it was executing", async || served.metric("replica_queued_executions").await == 1.0)
        .await;

    served.process.signal(Signal::TERM);

    slow.await.unwrap().is(200).says("instructions");
    assert!(served.process.0.wait().unwrap().success());
}
