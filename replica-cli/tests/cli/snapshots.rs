//! The folder that `icp canister snapshot download` writes, in `explain` and in a trace.

use std::fs;

use serde_json::json;

use crate::folder::{Folder, INSTALL, SCORE, column};

const FROM_SNAPSHOT: &str = r#"{"install": "board", "snapshot": "saved"}"#;
const FILES: [&str; 4] =
    ["metadata.json", "wasm_module.bin", "wasm_memory.bin", "stable_memory.bin"];

/// In `saved`, the board has a score of 7. Its `canister_init` traps, as for a made-up argument.
fn with_snapshot() -> Folder {
    let folder = Folder::new();
    folder.extend_board(
        r#"(func (export "canister_init") unreachable)
           (func (export "canister_query busy")
             (if (i64.ne (global.get $score) (i64.const 0)) (then (call $glance)))
             (call $reply))"#,
    );
    let module = host_runtime::Module::new(folder.read("board.wat")).unwrap();
    let mut heap = vec![0; 65_536];
    heap[..7].copy_from_slice(b"DIDL\0\x01\x78");
    let metadata = json!({
        "source": {"taken_from_canister": null},
        "taken_at_timestamp": 1_800_000_000_000_000_000_u64,
        "wasm_module_size": module.bytes().len(),
        "globals": [{"i64": 7}, {"i64": 123}],
        "wasm_memory_size": heap.len(),
        "stable_memory_size": heap.len(),
        "wasm_chunk_store": [],
        "canister_version": 9,
        "certified_data": [],
        "global_timer": "inactive",
        "on_low_wasm_memory_hook_status": "condition_not_satisfied",
    });
    fs::create_dir(folder.path("saved")).unwrap();
    let metadata = serde_json::to_vec_pretty(&metadata).unwrap();
    for (name, bytes) in FILES.iter().zip([&metadata, module.bytes(), &heap, &heap]) {
        folder.write(&format!("saved/{name}"), bytes);
    }
    folder
}

#[test]
fn a_snapshot_shows_a_read_that_only_its_state_leads_to() {
    let folder = with_snapshot();

    let report = folder.replica(&["explain", "saved/", "--method", "busy", "--json"]).json();

    assert_eq!(column(&report["findings"], "kind"), ["needless-read"]);
    assert_eq!(report["findings"][0]["canister"], "saved");
    assert_eq!(report["probe"]["from_snapshot"], true);
    folder.replica(&["explain", "saved", "--arg", "()"]).exits(2).reports("takes no --arg");
}

#[test]
fn a_trace_installs_and_reinstalls_a_snapshot_at_its_own_time() {
    let folder = with_snapshot();
    let steps = [
        FROM_SNAPSHOT,
        r#"{"query": "board", "method": "now", "expect": "(1_800_000_000_000_000_000)"}"#,
        r#"{"update": "board", "method": "add", "expect": "(8)"}"#,
        r#"{"query": "board", "method": "score", "expect": "(8)"}"#,
        r#"{"reinstall": "board", "snapshot": "saved"}"#,
        r#"{"query": "board", "method": "score", "expect": "(7)"}"#,
    ];

    folder.run(&steps, &["--audit"]).exits(0);
    folder.explain(&steps, &[]).exits(0);
    let replaced = &folder.explain(&steps, &["--wasm", "board.wat", "--json"]).json()["replaced"];
    assert_eq!(replaced["upgraded"], true);
}

#[test]
fn a_snapshot_takes_no_module_and_no_argument_beside_it() {
    let folder = with_snapshot();
    let with = |field: &str, value| json!({"install": "b", "snapshot": "saved", field: value});

    folder.run(&[&with("arg", "()").to_string()], &[]).exits(2).reports("takes no argument");
    folder.run(&[&with("wasm", "board.wat").to_string()], &[]).exits(2).reports("`snapshot`");
    folder.run(&[INSTALL], &[]).exits(2).reports("cannot install");
}

#[test]
fn a_partial_or_damaged_folder_gets_an_error_that_names_the_file() {
    let folder = with_snapshot();
    let names_it = |name: &str| {
        let file = format!("saved/{name}: ");
        folder.replica(&["explain", "saved"]).exits(2).reports(&file);
        folder.run(&[FROM_SNAPSHOT, SCORE], &[]).exits(2).reports("trace.jsonl:1").reports(&file);
    };

    for name in FILES {
        let path = folder.path("saved").join(name);
        let whole = fs::read(&path).unwrap();
        fs::write(&path, &whole[..whole.len() / 2]).unwrap();
        names_it(name);
        fs::remove_file(&path).unwrap();
        names_it(name);
        fs::write(&path, whole).unwrap();
    }
    folder.write("saved/.download_progress.json", "{}");
    names_it(".download_progress.json");
}
