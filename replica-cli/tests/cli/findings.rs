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
fn a_reply_that_is_the_balance_is_found_with_its_read() {
    let found = findings(&Folder::new(), &repeating(5, &[&query("funds"), CHARGE]));

    assert_eq!(column(&found, "kind"), ["balance-in-reply"]);
    assert_eq!(found[0]["reads"][0]["system_call"], "canister_cycle_balance");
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
    assert!(found[0]["tags_file"].is_null());
}

#[test]
fn a_writer_is_not_judged_by_an_answer_that_holds_the_time_and_the_finding_says_so() {
    let found =
        findings(&Folder::new(), &repeating(5, &[&query("limit"), &query("stamped"), ADD, TICK]));

    assert!(found[0]["evidence"].to_string().contains("`stamped` did change"));
    assert!(!found[0]["tags_file"].to_string().contains("stamped"));
}

#[test]
fn the_tags_shown_for_an_idle_writer_spare_the_entries_and_pass_an_audit() {
    let (folder, mut steps) = (Folder::new(), repeating(5, &[SCORE, TOUCH, SCORE, ADD]));
    let found = findings(&folder, &steps);

    folder.write("spare.toml", found[0]["tags_file"].as_str().unwrap());
    assert!(folder.read("spare.toml").starts_with("version = 2\n"));
    steps[0] = r#"{"install": "board", "wasm": "board.wat", "tags": "spare.toml"}"#;

    assert_eq!(folder.run(&steps, &["--json", "--audit"]).json()["summary"]["hits"], 5);
}

#[test]
fn a_timer_of_ic_cdk_is_found_and_its_tags_work() {
    let (folder, rings) = (Folder::empty(), r#"{"query": "ticker", "method": "rings"}"#);
    let mut steps = repeating(5, &[rings, TICK]);
    steps[0] = r#"{"install": "ticker", "wasm": "ticker.wasm", "arg": "(1)"}"#;
    let found = findings(folder.with_canister("ticker"), &steps);

    folder.write("spare.toml", found[0]["tags_file"].as_str().unwrap());
    steps[0] =
        r#"{"install": "ticker", "wasm": "ticker.wasm", "arg": "(1)", "tags": "spare.toml"}"#;

    assert!(found[0]["message"].as_str().unwrap().contains("the timer"));
    assert_eq!(folder.run(&steps, &["--json", "--audit"]).json()["summary"]["hits"], 4);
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
