//! Limits whose tests read the log, or leave executions that only a kill ends.

use rustix::process::Signal;
use tokio::task::JoinSet;

use super::client::Reply;
use super::process::{FIRST, SECOND, assert_mentions, journals, until};
use crate::support::sockets::{connect, post_head, rest};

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
