use serde_json::json;

use crate::folder::{ADD, Folder, INSTALL, SCORE, TICK, column, query, repeating};

#[test]
fn a_method_gets_its_hit_ratios_its_ceiling_and_its_causes() {
    let report =
        Folder::new().explain(&repeating(10, &[&query("careless"), TICK]), &["--json"]).json();

    let method = &report["methods"][0];
    assert_eq!(
        method["hit_ratio"],
        json!({"ic": 0.0, "untracked": 0.0, "environment": 0.0, "read_sets": 0.0, "full": 0.9})
    );
    assert_eq!(method["ceiling"], 0.9);
    assert_eq!(method["misses"], json!({"cold": 1, "time": 9}));
    let instructions = |field: &str| method[field].as_u64().unwrap();
    assert_eq!(instructions("avoidable_instructions") * 10, instructions("miss_instructions") * 9);
}

#[test]
fn methods_are_ranked_by_what_a_fix_would_save() {
    let steps =
        [SCORE, &query("now"), &query("careless"), TICK, &query("stamped"), &query("now"), TICK];

    let report = Folder::new().explain(&repeating(10, &steps), &["--json"]).json();

    assert_eq!(column(&report["methods"], "method"), ["stamped", "careless", "now", "score"]);
}

#[test]
fn on_the_ic_an_entry_expires_after_ten_minutes() {
    let steps = [INSTALL, SCORE, r#"{"advance": "10m"}"#, SCORE, r#"{"advance": "1ns"}"#, SCORE];

    let total = &Folder::new().explain(&steps, &["--json"]).json()["total"];

    assert_eq!(total["misses"], json!({"cold": 1, "expired": 1}));
    assert_eq!(total["hit_ratio"]["environment"], 2.0 / 3.0);
}

#[test]
fn on_the_ic_a_certificate_lasts_a_minute_from_when_it_was_made() {
    let (certified, wait) = (query("certified"), r#"{"advance": "30s"}"#);

    let report = Folder::new().explain(&repeating(7, &[&certified, wait]), &["--json"]).json();

    assert_eq!(report["total"]["misses"], json!({"cold": 1, "expired": 2}));
    assert_eq!(report["findings"], json!([]));
}

#[test]
fn on_the_ic_the_liquid_balance_does_not_tie_an_entry_to_the_balance() {
    let folder = Folder::new();
    let import =
        r#"(module (import "ic0" "canister_liquid_cycle_balance128" (func $liquid (param i32)))"#;
    folder
        .write("board.wat", folder.read("board.wat").replacen("(module", import, 1))
        .extend_board(
            r#"(func (export "canister_query liquid") (call $liquid (i32.const 64)) (call $reply))
           (func (export "canister_query both")
             (call $liquid (i32.const 64)) (drop (call $balance)) (call $reply))"#,
        );
    let (charge, wait) = (r#"{"cycles": "board", "add": -1}"#, r#"{"advance": "100s"}"#);
    let explain = |method| {
        folder.explain(&repeating(10, &[&query(method), charge, wait]), &["--json"]).json()
    };

    let liquid = explain("liquid");

    assert_eq!(liquid["total"]["misses"], json!({"cold": 1, "expired": 1}));
    assert_eq!(liquid["total"]["hit_ratio"]["environment"], 0.0);
    assert_eq!(liquid["findings"], json!([]));
    assert_eq!(explain("both")["total"]["misses"], json!({"cold": 1, "balance": 9}));
}

#[test]
fn the_ic_has_no_declared_tags() {
    let (install, limit) =
        (r#"{"install": "board", "wasm": "board.wat", "tags": "board.toml"}"#, query("limit"));

    let report = Folder::new().explain(&[install, &limit, ADD, &limit], &["--json"]).json();

    assert_eq!(report["total"]["hit_ratio"]["ic"], 0.0);
    assert_eq!(report["total"]["hit_ratio"]["environment"], 0.5);
}

#[test]
fn the_first_frame_is_the_developers_own_with_its_file_and_line() {
    let report = Folder::empty()
        .with_canister("event-debuginfo")
        .replica(&["explain", "event-debuginfo.wasm", "--json"])
        .json();

    let source = include_str!("../../../test-canisters/rust/event/src/lib.rs");
    for (name, input, call) in [
        ("ready_time_careless", "time", "let now = time();"),
        ("cycles_left", "balance", "canister_cycle_balance()"),
        ("is_registered", "caller", "msg_caller()"),
    ] {
        let method =
            report["methods"].as_array().unwrap().iter().find(|it| it["method"] == name).unwrap();
        assert_eq!(column(&method["reads"], "input"), [input]);
        let frame = &method["reads"][0]["stack"][0];
        assert!(frame["file"].as_str().unwrap().ends_with("event/src/lib.rs"), "{frame}");
        let line = source.lines().nth(frame["line"].as_u64().unwrap() as usize - 1).unwrap();
        assert!(line.contains(call), "{line}");
    }
}

#[test]
fn a_module_with_names_gets_them_and_a_hint_on_dwarf() {
    let ended = Folder::new().explain(&[INSTALL, &query("careless")], &[]);

    ended.prints("  --> glance\n      calls ic0.time\n      from careless\n").prints("keep DWARF");
}

#[test]
fn a_stripped_module_gets_indices_and_a_hint_on_names() {
    let folder = Folder::new();
    folder.write(
        "board.wat",
        r#"(module (import "ic0" "time" (func (result i64))) (@custom ".debug_info" "junk")
            (func (export "canister_query score") (drop (call 0))))"#,
    );

    folder
        .explain(&[INSTALL, SCORE], &[])
        .exits(0)
        .prints("--> function 1\n")
        .prints("keep the name section");
}

#[test]
fn a_low_hit_ratio_or_a_denied_finding_fails_the_check() {
    let (folder, careless) = (Folder::new(), query("careless"));
    let steps = repeating(5, &[&careless, &careless, TICK]);

    folder
        .explain(&steps, &["--min-hit-ratio", "0.5", "--deny", "idle-writer"])
        .exits(0)
        .prints("warning[needless-read]");
    folder.explain(&steps, &["--min-hit-ratio", "0.6"]).exits(1).reports("is 50.0%");
    folder.explain(&steps, &["--deny", "needless-read"]).exits(1).prints("error[needless-read]");
}

#[test]
fn expectations_on_answers_are_checked_as_in_a_run() {
    let (folder, wrong) =
        (Folder::new(), r#"{"query": "board", "method": "score", "expect": "(7)"}"#);

    folder.replica(&["explain", "every-step.jsonl"]).exits(0);
    folder.explain(&[INSTALL, wrong], &[]).exits(1).reports("trace.jsonl:2: the answer differs");
}

#[test]
fn a_trace_with_no_query_meets_no_hit_ratio() {
    let ended =
        Folder::new().explain(&[INSTALL], &["--min-hit-ratio", "0.1", "--html", "page.html"]);

    ended.exits(1).prints("No query ran");
}

#[test]
fn a_frameworks_own_methods_are_left_out_of_the_total_unless_they_are_chosen() {
    let folder = Folder::new();
    folder.extend_board(
        r#"(func (export "canister_query _azle_reject_callbacks_len") (call $reply))"#,
    );
    let (own, careless) = (query("_azle_reject_callbacks_len"), query("careless"));
    let steps = repeating(10, &[&own, &careless, SCORE, TICK]);
    let counted = |flags: &[&str]| {
        let report = folder.explain(&steps, &[&["--json"], flags].concat()).json();
        (report["total"]["calls"].clone(), report["left_out"].clone())
    };

    assert_eq!(counted(&[]), (json!(20), json!(["_azle_reject_callbacks_len"])));
    assert_eq!(counted(&["--method", "_azle_*,score"]), (json!(20), json!(["careless"])));
    assert_eq!(
        counted(&["--method", "*", "--skip-method", "score"]),
        (json!(20), json!(["score"]))
    );
    folder
        .replica(&["explain", "board.wat"])
        .prints("not counted, and --method chooses others: `_azle");
    folder.explain(&steps, &["--method", "scor"]).exits(2).reports("did you mean `score`?");
}

#[test]
fn a_read_that_is_exact_at_level_full_names_what_pinned_it_and_where() {
    let folder = Folder::new();
    folder.extend_board(
        r#"(func $scramble (param i64) (result i64) (i64.popcnt (local.get 0)))
           (func (export "canister_query odd") (drop (call $scramble (call $time))) (call $reply))"#,
    );
    let (odd, careless) = (query("odd"), query("careless"));
    let steps = repeating(5, &[&odd, &careless, TICK]);

    let report = folder.explain(&steps, &["--json"]).json();
    let text = folder.explain(&steps, &["--html", "page.html"]);

    let pin = |name| {
        let method = report["methods"].as_array().unwrap().iter().find(|it| it["method"] == name);
        method.unwrap()["reads"][0]["pin"].clone()
    };
    assert!(pin("careless").is_null());
    let module = host_runtime::Module::new(folder.read("board.wat")).unwrap();
    const I64_POPCNT: u8 = 0x7b;
    assert_eq!(module.bytes()[pin("odd")["module_offset"].as_u64().unwrap() as usize], I64_POPCNT);
    for shown in [text.stdout, folder.read("page.html")] {
        assert!(shown.contains("cannot follow the time past i64.popcnt\n           in scramble ("));
    }
}
