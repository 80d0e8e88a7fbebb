//! The time at which a starting trace runs.

use std::fs::File;
use std::time::Duration;

use super::client::from_now;
use super::process::{Served, assert_mentions, serve_args};
use crate::folder::Folder;

const FIXED_START: u64 = 1_700_000_000_000_000_000;
const TEN_YEARS: u64 = 3_650 * 86_400 * 1_000_000_000;
const INSTALL: &str = r#"{"install": "clock", "wasm": "clock.wat"}"#;
const ADVANCE: &str = r#"{"advance": "1825d"}"#;

fn folder(steps: &[&str]) -> Folder {
    let folder = Folder::empty();
    let module = r#"(module
      (import "ic0" "time" (func $time (result i64)))
      (import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
      (import "ic0" "msg_reply" (func $reply))
      (memory 1)
      (func (export "canister_init") (i64.store (i32.const 0) (call $time)))
      (func (export "canister_query born") (call $append (i32.const 0) (i32.const 8)) (call $reply)))"#;
    folder.write("clock.wat", module).write("start.jsonl", steps.join("\n"));
    folder
}

async fn born(served: &Served) -> u64 {
    served.ask("born").await.number()
}

#[tokio::test]
async fn a_trace_ends_at_the_present_whether_it_is_a_file_or_standard_input() {
    let folder = folder(&[INSTALL, ADVANCE, ADVANCE]);
    for trace in ["start.jsonl", "-"] {
        let before = from_now(Duration::ZERO);
        let input = File::open(folder.path("start.jsonl")).unwrap();

        let served = folder.spawn(folder.command(&serve_args(&[trace])).stdin(input)).wait();

        let end = born(&served).await + TEN_YEARS;
        assert!((before..from_now(Duration::ZERO)).contains(&end));
        assert!(!served.log().contains("fixed start"));
    }
}

#[tokio::test]
async fn a_trace_that_holds_only_at_the_fixed_start_is_refused() {
    let bytes = hex::encode(FIXED_START.to_le_bytes());
    let ask = format!(r#"{{"query": "clock", "method": "born", "expect_hex": "{bytes}"}}"#);
    let folder = folder(&[INSTALL, &ask]);

    assert_mentions(folder.refusal(&["start.jsonl"]), "start.jsonl:2: the answer differs");
}

#[tokio::test]
async fn a_restored_checkpoint_keeps_its_time() {
    let restore = r#"{"restore": "data/00000000000000000001.checkpoint"}"#;
    let folder = folder(&[INSTALL]);
    let first = folder.serve(&["start.jsonl", "--data", "data"]);
    let then = born(&first).await;
    first.kill();
    folder.write(
        "again.jsonl",
        [
            restore,
            &INSTALL.replace("install", "reinstall").replacen(
                "clock",
                "rwlgt-iiaaa-aaaaa-aaaaa-cai",
                1,
            ),
        ]
        .join("\n"),
    );

    let served = folder.serve(&["again.jsonl"]);

    assert_eq!(born(&served).await, then);
}
