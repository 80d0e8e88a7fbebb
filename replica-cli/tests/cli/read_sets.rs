//! `--read-sets`, and what `explain` says of them.

use crate::folder::{Folder, column};

const INSTALL: &str = r#"{"install": "c", "wasm": "tricky.wasm"}"#;

fn call(kind: &str, method: &str, name: &str) -> String {
    format!(r#"{{"{kind}": "c", "method": "{method}", "arg": "(\"{name}\")"}}"#)
}

/// Each round asks `get` of a counter that stays and of one that changes, and asks for an address.
fn trace() -> (Folder, String) {
    let round = [
        ("update", "put", "b"),
        ("query", "get", "a"),
        ("query", "get", "b"),
        ("query", "address", "a"),
    ];
    let round = round.map(|(kind, method, name)| call(kind, method, name)).join("\n");
    let folder = Folder::empty();
    folder.with_canister("tricky");
    (folder, [round.as_str(); 6].join("\n"))
}

#[test]
fn a_run_marks_what_read_sets_keep_and_warns_of_a_method_that_is_switched_off() {
    let (folder, rounds) = trace();
    let [plain, kept] = [&[][..], &["--read-sets", "--audit"]]
        .map(|flags| folder.run(&[INSTALL, &rounds], &[flags, &["--json"]].concat()));

    kept.exits(0).reports("query `address`").reports("switched off");
    let [plain, kept] = [plain, kept].map(|it| serde_json::Value::from(it.records()));
    assert_eq!(column(&kept, "reply_hex"), column(&plain, "reply_hex"));
    let last = kept.as_array().unwrap().len() - 4;
    assert_eq!([&kept[last]["cache"], &plain[last]["cache"]], ["hit", "miss"]);
    assert_eq!(kept[last]["outlived_update"], true);
}

#[test]
fn explain_shows_their_hits_and_says_of_each_method_what_stands_in_the_way() {
    let (folder, rounds) = trace();

    let text = folder.explain(&[INSTALL, &rounds], &[]);
    let json = folder.explain(&[INSTALL, &rounds], &["--json"]).json();

    text.prints("+ read sets").prints("`address`: none, since read sets are switched off");
    text.prints("`get`: entries end with a change of heap data that `");
    assert_eq!(json["total"]["hit_ratio"]["environment"], 0.0);
    assert!(json["total"]["hit_ratio"]["read_sets"].as_f64().unwrap() > 0.1);
}

#[test]
fn the_demo_shows_what_they_gain() {
    let report = Folder::empty()
        .replica(&["demo", "--read-sets", "--blocks", "20", "--json"])
        .exits(0)
        .json();

    let hits: Vec<_> =
        column(&report["levels"], "hits").iter().map(|it| it.as_u64().unwrap()).collect();
    assert!(hits[4] > hits[2] && hits[5] > hits[3], "{hits:?}");
}
