//! Each limit, just past its value.

use std::io::Write;
use std::time::Duration;

use candid::Principal;
use ic_transport_types::EnvelopeContent;
use tokio::task::JoinSet;

use crate::served::replica;
use crate::support::client::{Events, MINUTE, Reply, anonymous, call, from_now, query};
use crate::support::sockets::{connect, post_head, rest};
use crate::support::{FIRST, SECOND, assert_mentions, journals, until};

const BODY_LIMIT: usize = 5 << 19;

#[tokio::test]
async fn a_malformed_request_is_refused_with_its_cause() {
    let folder = journals();
    let served = folder.serve();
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
    let served = folder.serve();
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
    let served = folder.serve_with(|it| it.client_deadline(Duration::from_mins(10)));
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

#[test]
fn a_body_may_outlast_the_deadline_if_it_comes_steadily_and_not_if_it_trickles() {
    let folder = journals();
    let served = folder.serve_with(|it| it.client_deadline(Duration::from_secs(2)));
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
    let served = folder.serve_with(|it| {
        it.max_connections(3).max_watchers(1).client_deadline(Duration::from_mins(10))
    });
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
async fn identical_misses_execute_once_and_take_one_place_in_the_queue() {
    let folder = journals();
    let limited = replica().instruction_limit(1_000_000_000);
    // Calls share an execution only if they see one state, so no block may come between them.
    let served = folder.serve_with(|it| it.workers(2).queue(4).replica(limited).tick(MINUTE));

    let replies: JoinSet<_> = (0..8).map(|_| Reply::of(served.asking(FIRST, "crawl", 0))).collect();

    replies.join_all().await.iter().for_each(|reply| reply.is(200).says("instructions"));
    assert_eq!(served.metric("replica_execution_seconds_count").await, 1.0);
}

#[tokio::test]
async fn many_more_watches_than_a_queue_holds_all_see_an_update() {
    let folder = journals();
    let served = folder.serve_with(|it| it.queue(16).tick(Duration::from_secs(60)));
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
