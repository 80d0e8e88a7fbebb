use serde_json::json;

use crate::folder::{ADD, Folder, INSTALL, SCORE, TICK, query};

const INSTALL_TAGGED: &str = r#"{"install": "board", "wasm": "board.wat", "tags": "board.toml"}"#;

#[test]
fn a_stale_answer_says_so_with_its_age() {
    let steps = [
        INSTALL,
        r#"{"policy": "board", "stale_while_revalidate": "1m"}"#,
        SCORE,
        TICK,
        ADD,
        SCORE,
    ];
    let folder = Folder::new();

    folder
        .run(&steps, &["--json"])
        .prints(r#""cache":"stale","cause":"state","age_ns":1000000000"#);
    folder.run(&steps, &[]).prints("stale     1");
}

#[test]
fn an_answer_that_outlived_an_update_says_so() {
    let limit = query("limit");
    let (folder, steps) = (Folder::new(), [INSTALL_TAGGED, &limit, ADD, &limit]);

    folder.run(&steps, &["--json"]).prints(r#""cache":"hit","outlived_update":true"#);
    folder.run(&steps, &[]).prints("1 outlived an update");
}

#[test]
fn an_audit_names_the_query_the_update_and_the_tags_of_a_broken_promise() {
    let folder = Folder::new();
    folder.write(
        "board.toml",
        "queries.score.provides = ['score']\nupdates.add.invalidates = ['total']",
    );
    let steps = [INSTALL_TAGGED, SCORE, ADD, SCORE];

    folder.run(&steps, &[]).exits(0);
    let audited = folder.run(&steps, &["--audit"]);

    audited.exits(1).reports("trace.jsonl:4: broken promise: query 'score' provides ['score']");
    audited.reports("update 'add'").reports("['total']");
}

#[test]
fn entries_are_selected_by_canister_method_query_or_caller() {
    let by_bob = r#"{"query": "board", "method": "score", "caller": "bob"}"#;
    let after = |step: serde_json::Value| {
        let (step, limit) = (step.to_string(), query("limit"));
        let steps = [INSTALL, SCORE, by_bob, &limit, &step, SCORE, by_bob, &limit];
        Folder::new().run(&steps, &["--json"]).outcomes().split_off(3)
    };

    assert_eq!(after(json!({"remove": "board"})), ["cold", "cold", "cold"]);
    assert_eq!(
        after(json!({"invalidate": "board", "method": "score"})),
        ["invalidated", "invalidated", "hit"]
    );
    assert_eq!(
        after(json!({"remove": "board", "method": "score", "arg": "()"})),
        ["cold", "hit", "hit"]
    );
    assert_eq!(after(json!({"remove": "*", "caller": "bob"})), ["hit", "cold", "hit"]);
}

#[test]
fn flags_bound_what_is_kept() {
    let outcomes = |flag, value| {
        Folder::new().run(&[INSTALL, SCORE, TICK, TICK, SCORE], &["--json", flag, value]).outcomes()
    };

    assert_eq!(outcomes("--capacity", "1MiB"), ["cold", "hit"]);
    assert_eq!(outcomes("--capacity", "10B"), ["cold", "cold"]);
    assert_eq!(outcomes("--entry-limit", "10B"), ["cold", "cold"]);
    assert_eq!(outcomes("--idle-expiry", "500ms"), ["cold", "cold"]);
}

#[test]
fn refresh_ahead_has_the_new_answer_ready_at_the_next_step() {
    let fresh = r#"{"query": "board", "method": "score", "expect": "(1)"}"#;

    let ended =
        Folder::new().run(&[INSTALL, SCORE, ADD, fresh], &["--json", "--refresh-ahead", "1m"]);

    assert_eq!(ended.outcomes(), ["cold", "hit"]);
}

#[test]
fn an_instruction_limit_ends_a_loop() {
    let folder = Folder::new();
    folder.extend_board(r#"(func (export "canister_query spin") (loop (br 0)))"#);
    let spin = r#"{"query": "board", "method": "spin", "expect_reject": "12345"}"#;

    folder.run(&[INSTALL, spin], &["--instruction-limit", "12345"]).exits(0);
}

#[test]
fn a_saved_cache_serves_the_next_run_and_a_damaged_one_is_a_cold_start() {
    let (folder, steps) = (Folder::new(), [INSTALL, SCORE]);
    folder.run(&steps, &["--save-cache", "saved"]).exits(0);

    assert_eq!(folder.run(&steps, &["--json", "--load-cache", "saved"]).outcomes(), ["hit"]);
    let damaged = folder.write("saved", "junk").run(&steps, &["--json", "--load-cache", "saved"]);
    assert_eq!(damaged.reports("warning: saved: ").outcomes(), ["cold"]);
}
