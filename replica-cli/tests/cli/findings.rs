use serde_json::{Value, json};

use crate::folder::{ADD, Folder, INSTALL, SCORE, TICK, column, query, repeating};

const CHARGE: &str = r#"{"cycles": "board", "add": -1}"#;
const TOUCH: &str = r#"{"update": "board", "method": "touch"}"#;

fn findings(folder: &Folder, steps: &[&str]) -> Value {
    folder.explain(steps, &["--json"]).json()["findings"].take()
}

#[test]
fn a_well_written_canister_gets_no_finding() {
    let block = [SCORE, &query("limit"), &query("now"), &query("whoami"), TICK, CHARGE];
    let steps = [block.repeat(25), vec![ADD]].concat();

    assert_eq!(findings(&Folder::new(), &repeating(5, &steps)), json!([]));
}

#[test]
fn a_balance_is_found_beside_other_data_and_not_in_a_query_of_its_own() {
    let folder = Folder::new();
    folder.extend_board(
        r#"(func (export "canister_query status") (call $append (i32.const 16) (i32.const 8))
            (call $append_number (global.get $score)) (call $append_number (call $balance)) (call $reply))"#,
    );

    let found = findings(&folder, &repeating(5, &[&query("funds"), &query("status"), CHARGE]));

    assert_eq!(
        [column(&found, "kind"), column(&found, "method")],
        [["balance-in-reply"], ["status"]]
    );
    assert_eq!(found[0]["reads"][0]["system_call"], "canister_cycle_balance");
}

#[test]
fn a_finding_about_a_page_names_its_url() {
    let folder = Folder::new();
    folder.extend_board(r#"(export "canister_query http_request" (func $careless))"#);
    let page = r#"{"query": "board", "method": "http_request", "arg": "(record { url = \"/metrics?a=1\"; method = \"GET\" })"}"#;

    let found = findings(&folder, &repeating(5, &[page, TICK]));

    assert_eq!(found[0]["evidence"][1], "those calls were for /metrics (4)");
}

#[test]
fn rejects_are_reported_and_no_check_passes_on_them() {
    let (folder, fail) = (Folder::new(), query("fail"));
    let steps = repeating(100, &[&fail, SCORE, TICK]);

    folder
        .explain(&steps, &[])
        .exits(0)
        .prints("warning[failing-query]: `fail`")
        .prints("100 queries were rejected");
    for check in [["--min-hit-ratio", "0.4"], ["--deny", "needless-read"]] {
        folder.explain(&steps, &check).exits(1);
        folder.explain(&steps, &[&check[..], &["--skip-method", "fail"]].concat()).exits(0);
    }
    let total = folder.explain(&steps, &["--json"]).json()["total"].take();
    assert_eq!([&total["hit_ratio"]["ic"], &total["replied_hit_ratio"]], [0.99, 0.495]);
}

#[test]
fn a_busy_writer_is_named_with_the_queries_that_it_does_not_change_and_what_tags_would_gain() {
    let (limit, whoami) = (query("limit"), query("whoami"));
    let steps = repeating(10, &[ADD, SCORE, &limit, &limit, &whoami]);

    let ended = Folder::new().explain(&steps, &["--deny", "busy-writer"]);

    ended
        .exits(1)
        .prints("[busy-writer]: update 'add' drops entries of `board` whose answers stay the same")
        .prints("9 of 20 calls to `limit` missed after a write, with the same answer every time")
        .prints("calls to `whoami`")
        .prints("on this host, tags would gain up to 18 hits, which is 45.0%")
        .prints("to a quieter canister, or batch the writes")
        .prints(" replica tags trace.jsonl --canister board > tags.toml\n");
    assert!(!ended.stdout.contains("calls to `score`"));
}

#[test]
fn a_writer_that_changes_every_answer_or_is_an_upgrade_is_not_busy() {
    let (folder, upgrade) = (Folder::new(), r#"{"upgrade": "board", "wasm": "board.wat"}"#);

    assert_eq!(findings(&folder, &repeating(10, &[ADD, SCORE])), json!([]));
    assert_eq!(findings(&folder, &repeating(10, &[upgrade, &query("limit")])), json!([]));
}

#[test]
fn a_busy_writer_that_has_its_tags_still_misses_on_the_ic_and_gets_no_command() {
    let limit = query("limit");
    let mut steps = repeating(10, &[ADD, SCORE, &limit]);
    steps[0] = r#"{"install": "board", "wasm": "board.wat", "tags": "board.toml"}"#;

    let found = findings(&Folder::new(), &steps);

    assert_eq!(column(&found, "hits_gained_by_tags"), [0]);
    assert!(found[0]["command"].is_null());
}

#[test]
fn a_time_or_balance_that_changes_no_answer_is_a_needless_read() {
    let found = findings(
        &Folder::new(),
        &repeating(5, &[&query("careless"), &query("thrifty"), TICK, CHARGE]),
    );

    assert_eq!(column(&found, "kind"), ["needless-read"; 2]);
    let read_by = |method| {
        found.as_array().unwrap().iter().find(|it| it["method"] == method).unwrap()["reads"][0]
            .clone()
    };
    assert_eq!(read_by("careless")["system_call"], "time");
    assert_eq!(read_by("thrifty")["system_call"], "canister_cycle_balance");
}

#[test]
fn a_time_beside_other_data_is_a_clock_in_the_reply() {
    let found = findings(&Folder::new(), &repeating(5, &[&query("stamped"), TICK]));

    assert_eq!(column(&found, "kind"), ["clock-in-reply"]);
    assert_eq!(
        found[0]["evidence"],
        json!(["4 of 5 calls got a new answer when only the time had moved"])
    );
}

#[test]
fn an_idle_heartbeat_is_named_and_the_update_that_changes_answers_is_not() {
    let folder = Folder::new();
    folder.extend_board(r#"(func (export "canister_heartbeat"))"#);

    let found = findings(&folder, &repeating(5, &[SCORE, TICK, SCORE, TICK, ADD]));

    assert_eq!(
        column(&found, "message"),
        ["the heartbeat drops the entries of `board`, and changes no answer"]
    );
}

#[test]
fn a_heartbeat_that_seldom_changes_an_answer_is_told_to_become_a_timer() {
    let folder = Folder::new();
    folder.extend_board(
        r#"(func (export "canister_heartbeat")
            (global.set $score (i64.div_u (call $time) (i64.const 10_000_000_000))))"#,
    );

    let found = findings(&folder, &repeating(30, &[TICK, SCORE]));

    assert_eq!(
        found[0]["evidence"],
        json!(["29 calls missed after it, with the same answer 26 times"])
    );
    assert!(found[0]["harmless_writes"].is_null());
}

#[test]
fn a_heartbeat_that_works_through_a_call_to_itself_is_still_a_heartbeat() {
    let folder = with_calls_by(
        "canister_heartbeat",
        "(call $self (i32.const 200) (i32.const 0) (i32.const 10))",
    );

    let found = findings(&folder, &repeating(10, &[TICK, SCORE]));

    assert_eq!(
        column(&found, "message"),
        ["the heartbeat drops the entries of `board`, and changes no answer"]
    );
    assert!(found[0]["help"].as_str().unwrap().starts_with("use a timer"));
}

#[test]
fn a_writer_whose_calls_are_rejected_is_not_called_idle() {
    let ended = with_calls_by("canister_update touch_peer", "")
        .explain(&repeating(40, &[r#"{"update": "board", "method": "touch_peer"}"#, SCORE]), &[]);

    ended.prints("where their peers answer: update 'touch_peer' of `board`").prints("No findings");
}

/// A board with an export that calls the canister whose id `prelude` has put at 200.
fn with_calls_by(export: &str, prelude: &str) -> Folder {
    let folder = Folder::new();
    let imports = r#"(import "ic0" "canister_self_copy" (func $self (param i32 i32 i32)))
        (import "ic0" "call_new" (func $call_new (param i32 i32 i32 i32 i32 i32 i32 i32)))
        (import "ic0" "call_perform" (func $call_perform (result i32)))"#;
    folder.write(
        "board.wat",
        folder.read("board.wat").replace("(memory 1)", &format!("{imports} (memory 1)")),
    );
    folder.extend_board(&format!(
        r#"(data (i32.const 100) "__motoko_async_helper") (table funcref (elem $back)) (func $back (param i32))
        (func (export "canister_update __motoko_async_helper") (call $reply))
        (func (export "{export}") {prelude}
            (call $call_new (i32.const 200) (i32.const 10) (i32.const 100) (i32.const 21)
                (i32.const 0) (i32.const 0) (i32.const 0) (i32.const 0))
            (drop (call $call_perform)))"#
    ));
    folder
}

#[test]
fn a_writer_that_may_have_changed_an_answer_which_holds_the_time_is_not_called_idle() {
    let found =
        findings(&Folder::new(), &repeating(5, &[&query("limit"), &query("stamped"), ADD, TICK]));

    assert_eq!(column(&found, "kind"), ["busy-writer"]);
}

/// Runs the command that the only finding offers, and gives the hits of the trace with its tags.
fn hits_with_offered_tags(folder: &Folder, steps: Vec<&str>, table: &str) -> Value {
    let found = findings(folder, &steps);
    assert_eq!(found[0]["harmless_writes"], json!([table]));
    let command = found[0]["command"].as_str().unwrap().strip_suffix(" > tags.toml").unwrap();
    let inferred = folder.replica(&command.split(' ').skip(1).collect::<Vec<_>>());
    folder.write("tags.toml", &inferred.prints(&format!("[{table}]\ninvalidates = [")).stdout);
    let install = steps[0].replace('}', r#", "tags": "tags.toml"}"#);
    folder.run(&[&[&*install], &steps[1..]].concat(), &["--json", "--audit"]).json()["summary"]["hits"].take()
}

#[test]
fn an_idle_update_is_told_to_become_a_query_and_inference_declares_it_harmless() {
    let (folder, steps) = (Folder::new(), repeating(30, &[SCORE, TOUCH, SCORE, ADD]));

    assert!(findings(&folder, &steps)[0]["help"].as_str().unwrap().contains("make it a query"));
    assert_eq!(hits_with_offered_tags(&folder, steps, "updates.touch"), 30);
}

#[test]
fn a_timer_of_ic_cdk_is_found_and_its_tags_work() {
    let (folder, rings) = (Folder::empty(), r#"{"query": "ticker", "method": "rings"}"#);
    let mut steps = repeating(30, &[rings, TICK]);
    steps[0] = r#"{"install": "ticker", "wasm": "ticker.wasm", "arg": "(1)"}"#;

    assert!(
        hits_with_offered_tags(folder.with_canister("ticker"), steps, "timer").as_u64() >= Some(25)
    );
}

#[test]
fn new_keys_with_new_answers_are_no_finding() {
    let step =
        |n| json!({"query": "board", "method": "echo", "arg_hex": format!("{n:02}")}).to_string();
    let steps: Vec<_> = (0..30).map(step).collect();
    let steps: Vec<_> = [INSTALL].into_iter().chain(steps.iter().map(String::as_str)).collect();

    assert_eq!(findings(&Folder::new(), &steps), json!([]));
}

#[test]
fn keys_that_never_repeat_get_help_for_the_part_that_varies() {
    let help = |field: &str| {
        let step =
            |n| json!({"query": "board", "method": "score", field: format!("{n:02}")}).to_string();
        let steps: Vec<_> = (0..30).map(step).collect();
        let steps: Vec<_> = [INSTALL].into_iter().chain(steps.iter().map(String::as_str)).collect();
        let found = findings(&Folder::new(), &steps);
        assert_eq!(column(&found, "kind"), ["keys-never-repeat"]);
        found[0]["help"].to_string()
    };

    assert!(help("arg_hex").contains("nonces"));
    assert!(help("caller").contains("never reads the caller"));
}

#[test]
fn a_reply_past_the_entry_limit_is_too_large() {
    let ended = Folder::new().explain(&repeating(3, &[SCORE]), &["--entry-limit", "10B"]);

    ended.prints("warning[reply-too-large]: the reply of `score`").prints("of up to 15 B");
}
