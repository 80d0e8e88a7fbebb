use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::json;

use crate::folder::{ADD, Ended, Folder, INSTALL, SCORE, TICK, query};

#[test]
fn the_sample_with_every_step_runs_from_another_folder() {
    let trace = Folder::new();

    let ended = Folder::empty().replica(&[
        "run",
        trace.path("every-step.jsonl").to_str().unwrap(),
        "--json",
        "--audit",
    ]);

    let summary = json!({"queries": 26, "hits": 5, "misses": 20, "stale": 1, "outlived_update": 1, "failed": 0});
    assert_eq!(ended.json()["summary"], summary);
}

#[test]
fn json_has_an_object_for_each_query_and_update_and_then_a_summary() {
    let ended = Folder::new()
        .run(&[INSTALL, "", "# a comment", ADD, SCORE, SCORE, &query("absent")], &["--json"]);

    let one = "4449444c0001780100000000000000";
    let records = ended.exits(0).records();
    assert_eq!(records[0], json!({"line": 4, "kind": "update", "reply_hex": one}));
    assert_eq!(
        records[1],
        json!({"line": 5, "kind": "query", "cache": "miss", "cause": "cold", "reply_hex": one})
    );
    assert_eq!(records[2], json!({"line": 6, "kind": "query", "cache": "hit", "reply_hex": one}));
    assert_eq!(records[3]["reject"]["code"], 5);
    assert_eq!(records[4], json!({"summary": {"queries": 3, "hits": 1, "misses": 2, "failed": 0}}));
}

#[test]
fn each_level_keeps_more_than_the_one_before() {
    let (careless, by_bob) =
        (query("careless"), r#"{"query": "board", "method": "score", "caller": "bob"}"#);
    let steps = [INSTALL, SCORE, &careless, SCORE, TICK, SCORE, &careless, by_bob];
    let hits = |level| {
        Folder::new().run(&steps, &["--json", "--tracking", level]).json()["summary"]["hits"]
            .clone()
    };

    assert_eq!(["off", "untracked", "environment", "full"].map(hits), [0, 1, 2, 4]);
}

#[test]
fn a_miss_names_its_cause() {
    let (now, funds, charge) = (query("now"), query("funds"), r#"{"cycles": "board", "add": -1}"#);

    let ended = Folder::new()
        .run(&[INSTALL, &now, &funds, TICK, charge, &now, &funds, ADD, &now], &["--json"]);

    assert_eq!(ended.outcomes(), ["cold", "cold", "time", "balance", "state"]);
}

#[test]
fn a_failed_expectation_shows_both_sides_and_the_trace_runs_on() {
    let wrong = r#"{"query": "board", "method": "score", "expect": "(7)", "expect_cache": "hit"}"#;
    let no_reject = r#"{"update": "board", "method": "add", "expect_reject": ""}"#;

    Folder::new()
        .run(&[INSTALL, wrong, no_reject, SCORE], &["--json"])
        .exits(1)
        .reports("trace.jsonl:2: the answer differs\n  expected: (7)\n    actual: (0 : nat64)")
        .reports("trace.jsonl:2: expected a hit, got a miss (cold)")
        .reports("trace.jsonl:3: the answer differs\n  expected: a reject")
        .prints(r#"{"summary":{"queries":2,"hits":0,"misses":2,"failed":2}}"#);
}

#[test]
fn expectations_on_the_cache_can_be_ignored() {
    let steps = [INSTALL, r#"{"query": "board", "method": "score", "expect_cache": "hit"}"#];

    Folder::new().run(&steps, &["--ignore-expect-cache"]).exits(0).prints("misses    1 (cold 1)");
}

#[test]
fn a_byte_order_mark_and_crlf_are_accepted() {
    let folder = Folder::new();
    folder.write("windows.jsonl", format!("\u{feff}{INSTALL}\r\n\r\n{SCORE}\r\n"));

    assert_eq!(folder.replica(&["run", "windows.jsonl", "--json"]).outcomes(), ["cold"]);
}

#[test]
fn cycles_may_be_a_whole_float_or_a_string_of_digits() {
    let steps = [
        r#"{"install": "board", "wasm": "board.wat", "cycles": "100000000000000000000"}"#,
        r#"{"cycles": "board", "add": "-100000000000000000000"}"#,
        r#"{"cycles": "board", "add": 1e12}"#,
        r#"{"query": "board", "method": "funds", "expect": "(1_000_000_000_000)"}"#,
    ];

    Folder::new().run(&steps, &[]).exits(0);
}

#[test]
fn a_trace_with_no_step_gets_a_warning() {
    Folder::empty().run(&["# nothing"], &[]).exits(0).reports("warning: trace.jsonl has no step");
}

#[test]
fn standard_input_is_answered_before_it_ends() {
    let folder = Folder::new();
    let mut command = folder.command(&["run", "-", "--json"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();

    writeln!(child.stdin.as_ref().unwrap(), "{INSTALL}\n{SCORE}").unwrap();

    assert!(answers.next().unwrap().unwrap().starts_with(r#"{"line":2,"#));
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_word_stands_for_one_caller_of_29_bytes() {
    let ask = |caller| json!({"query": "board", "method": "whoami", "caller": caller}).to_string();

    let records = Folder::new()
        .run(&[INSTALL, &ask("alice"), &ask("bob"), &ask("2vxsx-fae")], &["--json"])
        .records();

    assert_eq!(
        records[0]["reply_hex"],
        hex::encode(candid::Principal::self_authenticating("alice"))
    );
    assert_ne!(records[0]["reply_hex"], records[1]["reply_hex"]);
    assert_eq!(records[2]["reply_hex"], "04");
}

#[test]
fn a_name_is_free_after_delete_and_the_id_is_not() {
    let by_id = |id| json!({"query": id, "method": "score"}).to_string();
    let (old, new) = (by_id("rwlgt-iiaaa-aaaaa-aaaaa-cai"), by_id("rrkah-fqaaa-aaaaa-aaaaq-cai"));

    let records = Folder::new()
        .run(&[INSTALL, r#"{"delete": "board"}"#, INSTALL, &old, SCORE, &new], &["--json"])
        .records();

    assert_eq!(records[0]["reject"]["code"], 3);
    assert_eq!(records[2]["cache"], "hit");
}

#[test]
fn a_failed_upgrade_is_bad_input_unless_it_is_expected() {
    let folder = Folder::new();
    folder.write("bad.wat", r#"(module (func (export "canister_post_upgrade") unreachable))"#);
    let expected = r#"{"upgrade": "board", "wasm": "bad.wat", "expect_reject": "unreachable"}"#;
    let unchanged = r#"{"query": "board", "method": "score", "expect": "(1)"}"#;

    folder.run(&[INSTALL, ADD, expected, unchanged], &[]).exits(0);
    folder
        .run(&[INSTALL, r#"{"upgrade": "board", "wasm": "bad.wat"}"#], &[])
        .exits(2)
        .reports("trace.jsonl:2: cannot install");
}

#[test]
fn an_update_that_never_settles_fails_by_name() {
    let folder = Folder::new();
    folder.write(
        "board.wat",
        r#"(module
            (import "ic0" "canister_self_copy" (func $self (param i32 i32 i32)))
            (import "ic0" "call_new" (func $new (param i32 i32 i32 i32 i32 i32 i32 i32)))
            (import "ic0" "call_perform" (func $perform (result i32)))
            (memory 1) (data (i32.const 16) "gone") (table funcref (elem $again))
            (func $again (param i32)
                (call $self (i32.const 0) (i32.const 0) (i32.const 10))
                (call $new (i32.const 0) (i32.const 10) (i32.const 16) (i32.const 4)
                    (i32.const 0) (i32.const 0) (i32.const 0) (i32.const 0))
                (drop (call $perform)))
            (func (export "canister_update retry") (call $again (i32.const 0))))"#,
    );

    let ended = folder.run(&[INSTALL, r#"{"update": "board", "method": "retry"}"#], &[]);

    ended.exits(1).reports("trace.jsonl:2:").reports("retry").prints("1 step");
}

#[test]
fn compiled_modules_go_to_the_users_cache_folder_unless_that_is_turned_off() {
    let folder = Folder::new();
    folder.write("trace.jsonl", INSTALL);
    let run = |flags: &[&str]| {
        let mut command = folder.command(&[&["run", "trace.jsonl"], flags].concat());
        Ended::of(
            command.env_remove("REPLICA_MODULE_CACHE").env("XDG_CACHE_HOME", folder.path("cache")),
        )
        .exits(0);
    };

    run(&["--module-cache", "off"]);
    assert!(!folder.path("cache").exists() && !folder.path("off").exists());
    run(&[]);
    assert!(folder.path("cache/replica/modules").read_dir().unwrap().next().is_some());
}
