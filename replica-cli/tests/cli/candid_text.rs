use candid::{CandidType, Principal};
use serde_json::json;

use crate::folder::{Ended, Folder, INSTALL};

const INSTALL_TYPED: &str = r#"{"install": "board", "wasm": "board.wat", "candid": "board.did"}"#;

fn echo(install: &str, arg: &str, expect: &str) -> Ended {
    let step = json!({"query": "board", "method": "echo", "arg": arg, "expect": expect});
    Folder::new().run(&[install, &step.to_string()], &["--json"])
}

#[test]
fn a_did_file_types_the_argument_and_names_become_principals() {
    #[derive(CandidType)]
    struct Player {
        id: Principal,
        points: u16,
        nickname: Option<&'static str>,
    }
    let text = r#"(record { id = principal "@board"; points = 7; nickname = opt "principal \"@board\"" })"#;

    let ended = echo(INSTALL_TYPED, text, text);

    let id = Principal::from_text("rwlgt-iiaaa-aaaaa-aaaaa-cai").unwrap();
    let bytes =
        candid::encode_one(Player { id, points: 7, nickname: Some("principal \"@board\"") });
    assert_eq!(ended.exits(0).records()[0]["reply_hex"], hex::encode(bytes.unwrap()));
}

#[test]
fn metadata_types_init_arguments_and_replies() {
    let steps = [
        r#"{"install": "event", "wasm": "event.wasm", "arg": "(1_700_000_001_000_000_000)"}"#,
        r#"{"query": "event", "method": "event_started", "expect": "(false)"}"#,
        r#"{"advance": "1s"}"#,
        r#"{"query": "event", "method": "event_started", "expect": "(true)"}"#,
        r#"{"query": "event", "method": "status", "expect": "(record { title = \"\"; attendees = 0; now = 0 })"}"#,
    ];

    let ended = Folder::empty().with_canister("event").run(&steps, &["--json"]);

    ended.exits(1).reports(r#"title = "Launch party""#).prints(r#""failed":1"#);
}

#[test]
fn what_the_signature_lacks_is_an_error_and_not_dropped() {
    let typo = r#"(record { id = principal "@bob"; points = 1; nicknme = opt "b" })"#;

    echo(INSTALL_TYPED, typo, "()")
        .exits(2)
        .reports("no field `nicknme`; did you mean `nickname`?");
    echo(INSTALL_TYPED, "(1, 2)", "()").exits(2).reports("the signature has 1 value, not 2");
    echo(INSTALL_TYPED, "()", "()").exits(2).reports("the signature has 1 value, not 0");
    echo(INSTALL_TYPED, r#"(record { id = principal "@bob"; points = 1 })"#, typo)
        .exits(1)
        .reports("`nicknme`");
}

#[test]
fn without_types_answers_are_compared_as_values() {
    let arg = r#"(5 : nat8, blob "\01\02", record { b = opt (2 : int32); a = variant { x } })"#;

    echo(INSTALL, arg, "(0x5, vec { 1; 2 }, record { a = variant { x }; b = opt 2 })").exits(0);
    echo(INSTALL, arg, "(5, vec { 1; 2 }, record { a = variant { y }; b = opt 2 })").exits(1);
    echo(INSTALL, arg, "(5)").exits(1);
    echo(INSTALL, "(5 : nat8)", "(5 : nat16)").exits(1);
}

#[test]
fn a_vector_whose_type_cannot_be_inferred_is_not_sent_wrong() {
    echo(INSTALL, "(vec { variant { a }; variant { b } })", "()")
        .exits(2)
        .reports("cannot be inferred");
}
