//! The server's standard error.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use candid::Principal;
use rustix::process::Signal;

use super::client::{Client, Reply, anonymous, call};
use super::process::{FIRST, Process, Served, assert_mentions, journals, serve_args, until};
use crate::folder::Folder;

/// Each query prints 30,000 zero bytes eight times.
const LOUD: &str = r#"(module
  (import "ic0" "debug_print" (func $print (param i32 i32)))
  (import "ic0" "msg_reply" (func $reply))
  (memory 1)
  (func $twice (call $print (i32.const 0) (i32.const 30000)) (call $print (i32.const 0) (i32.const 30000)))
  (func (export "canister_query shout") (call $twice) (call $twice) (call $twice) (call $twice) (call $reply)))"#;

/// A server whose standard error is a pipe that nobody has read, and which has dropped lines.
async fn stalled(folder: &Folder) -> (Process, Client) {
    folder
        .write("loud.wat", LOUD)
        .write("start.jsonl", r#"{"install": "loud", "wasm": "loud.wat"}"#);
    let mut command = folder.command(&serve_args(&["start.jsonl"]));
    let mut process =
        Process(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let line = BufReader::new(process.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let client = Client::new(line.strip_prefix("listening on ").unwrap());
    for number in 0..1_000 {
        Reply::of(client.asking(FIRST, "shout", number)).await.is(200);
        if client.metric("replica_dropped_log_lines_total").await > 0.0 {
            return (process, client);
        }
    }
    panic!("no line was dropped");
}

#[tokio::test]
async fn a_server_whose_log_nobody_reads_goes_on_and_stops_when_asked() {
    let folder = Folder::empty();
    let (mut process, client) = stalled(&folder).await;

    client.get("/ready").await.is(200);
    process.signal(Signal::TERM);

    assert!(process.0.wait().unwrap().success());
}

#[tokio::test]
async fn a_reader_that_comes_back_is_told_how_many_lines_it_missed() {
    let folder = Folder::empty();
    let (mut process, client) = stalled(&folder).await;
    let dropped = client.metric("replica_dropped_log_lines_total").await;

    let mut lines = BufReader::new(process.0.stderr.take().unwrap()).lines().map(Result::unwrap);

    let notice = lines.find(|line| line.starts_with("warning: dropped")).unwrap();
    assert_mentions(notice, &format!("dropped {dropped} lines"));
}

#[test]
fn a_path_cannot_pass_for_a_line_of_the_log() {
    let folder = journals();

    let served = folder.serve(&["--record", "a\nERROR forged\r\u{202e}"]);

    assert_mentions(served.log(), r"recording to a\nERROR forged\r\u{202e}");
}

/// How often `part` is in the log, once the log has it and all that came before this call.
async fn times_logged(served: &Served, part: &str) -> usize {
    let traps = served.log().matches("trap: ").count();
    let fail = call(Principal::anonymous(), FIRST, "fail", 0);
    served.send(&anonymous(fail)).await.is(202);
    until("it was logged", async || served.log().matches("trap: ").count() > traps).await;
    served.log().matches(part).count()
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
