//! Recordings are whole, or say that they are not.

#[cfg(target_os = "linux")]
use rustix::process::{Resource, Rlimit, Signal, getrlimit, prlimit};

use super::client::{alice, write};
use super::process::{FIRST, assert_mentions, journals, until};
use crate::folder::{Folder, INSTALL};

const RECORDED: &[&str] = &["start.jsonl", "--record", "traffic.jsonl"];

#[tokio::test]
async fn every_query_is_recorded_and_only_those_with_a_certificate_expect_nothing() {
    let folder = Folder::new();
    let served = folder.write("start.jsonl", INSTALL).serve(RECORDED);
    for _ in 0..100 {
        for method in ["score", "certified"] {
            served.get(&format!("/v1/query/{FIRST}/{method}")).await.is(200);
        }
    }

    served.stop();

    let recording = folder.read("traffic.jsonl");
    let queries = recording.lines().filter(|line| line.starts_with(r#"{"query""#));
    let expects: Vec<_> = queries.map(|line| line.contains("expect_hex")).collect();
    assert_eq!(expects, [true, false].repeat(100));
}

#[tokio::test]
async fn a_canister_that_keeps_the_root_key_replays_as_it_ran() {
    let folder = Folder::new();
    let module = r#"(module (import "ic0" "root_key_copy" (func $key (param i32 i32 i32)))
        (import "ic0" "msg_reply_data_append" (func $append (param i32 i32))) (import "ic0" "msg_reply" (func $reply))
        (memory 1) (func (export "canister_heartbeat") (call $key (i32.const 0) (i32.const 0) (i32.const 133)))
        (func (export "canister_query key") (call $append (i32.const 0) (i32.const 133)) (call $reply)))"#;
    let served = folder
        .write("board.wat", module)
        .write("start.jsonl", INSTALL)
        .serve(&[RECORDED, &["--tick", "10ms"]].concat());
    let first = served.metric("replica_height").await;
    until("a heartbeat", async || served.metric("replica_height").await > first).await;
    served.get(&format!("/v1/query/{FIRST}/key")).await.is(200);

    served.stop();

    assert_mentions(folder.read("traffic.jsonl"), r#""expect_hex":"308182"#);
    folder.replica(&["run", "traffic.jsonl"]).exits(0);
    folder.replica(&["run", "traffic.jsonl.checkpoint"]).exits(2).reports("this is a checkpoint");
}

// Only Linux can set the limits of another process.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_leaves_whole_lines_and_fails_the_stop() {
    let folder = journals();
    let mut served = folder.serve(&[RECORDED, &["--log-level", "error"]].concat());
    let limit = Rlimit { current: Some(2_000), ..getrlimit(Resource::Fsize) };
    prlimit(Some(served.process.pid()), Resource::Fsize, limit).unwrap();
    for number in 0..20 {
        served.write(number).await;
    }
    until("it said so", async || served.log().contains("is cut short")).await;

    served.process.signal(Signal::TERM);

    assert_eq!(served.process.0.wait().unwrap().code(), Some(1));
    assert!(folder.read("traffic.jsonl").ends_with('\n'));
    folder.replica(&["run", "traffic.jsonl"]).exits(0);
}

#[tokio::test]
async fn a_recording_that_ends_in_half_a_line_is_read_up_to_there() {
    let folder = journals();
    let served = folder.serve(RECORDED);
    served.write(1).await;
    served.stop();
    let torn = folder.read("traffic.jsonl") + r#"{"query":"rwlgt-"#;

    folder.write("traffic.jsonl", &torn).write("other.jsonl", torn.split_once('\n').unwrap().1);

    folder.replica(&["run", "traffic.jsonl"]).exits(0).reports("the last line is cut short");
    folder.replica(&["run", "other.jsonl"]).exits(2);
}

#[tokio::test]
async fn draws_are_new_after_a_restored_backup_and_replay_from_a_recording() {
    let folder = Folder::new();
    folder.write("start.jsonl", r#"{"install": "dice", "wasm": "dice.wat"}"#);
    folder.write("root.key", "ab".repeat(32));
    folder.write("again.jsonl", r#"{"restore": "traffic.jsonl.checkpoint"}"#);
    let mut draws = std::collections::BTreeSet::new();

    for flags in [RECORDED, &["again.jsonl"], &["again.jsonl"]] {
        let limits = ["--root-key", "root.key", "--instruction-limit", "1000000"];
        let served = folder.serve(&[flags, &limits].concat());
        for _ in 0..2 {
            draws.insert(served.agent(alice()).await.update(&FIRST, "draw").await.unwrap());
        }
        served.stop();
    }

    assert_eq!(draws.len(), 6);
    let replayed = folder.replica(&["run", "traffic.jsonl", "--json"]).exits(0).stdout.clone();
    assert_eq!(replayed.matches(r#""update""#).count(), 2);
    let fork = host_runtime::Replica::new();
    fork.restore_for_replay(&*std::fs::read(folder.path("traffic.jsonl.checkpoint")).unwrap())
        .unwrap();
    let recording = folder.read("traffic.jsonl");
    let entropies = recording.lines().filter_map(|line| line.strip_prefix(r#"{"entropy":""#));
    let replayed_draws = entropies.map(|digits| {
        fork.set_entropy(hex::FromHex::from_hex(&digits[..64]).unwrap());
        fork.update(&host_runtime::Call::new(FIRST, "draw")).unwrap().reply().unwrap().to_vec()
    });
    assert_eq!(replayed_draws.filter(|draw| draws.contains(draw)).count(), 2);
    assert_eq!(fork.rules().instruction_limit, 1_000_000);
}

#[tokio::test]
async fn a_call_that_is_sent_again_after_a_restore_does_not_run_again() {
    let (folder, calls) = (journals(), [write(1), write(2)]);
    let served = folder.serve(&["start.jsonl", "--data", "data"]);
    served.send(&calls[0]).await.is(202);
    served.kill();
    let served = folder.serve(&["--data", "data", "--record", "traffic.jsonl"]);
    served.send(&calls[1]).await.is(202);
    served.stop();
    let names = std::fs::read_dir(folder.path("data")).unwrap().map(|it| it.unwrap().path());
    let newest = names.filter(|it| it.extension().is_some_and(|it| it == "checkpoint")).max();
    folder.write("again.jsonl", serde_json::json!({ "restore": newest }).to_string());

    for start in ["again.jsonl", "traffic.jsonl"] {
        let served = folder.serve(&[start]);
        for call in &calls {
            served.send(call).await.is(202);
        }
        let height = served.write(3).await;
        assert_eq!(served.ask_at(height, "counts", 4).await.bytes(), [0, 1, 1, 1], "{start}");
    }
}

#[tokio::test]
async fn a_recording_says_when_it_ends_at_its_limit() {
    let folder = journals();
    let served = folder.serve(&[RECORDED, &["--record-limit", "2KiB"]].concat());
    for number in 0..20 {
        served.write(number).await;
    }

    until("it ended", async || served.log().contains("has ended")).await;

    assert_mentions(served.log(), "--record-limit");
    served.stop();
    folder.replica(&["run", "traffic.jsonl"]).exits(0);
}
