//! `replica explain --wasm`, which replays a trace against a changed module.

use std::fs::File;

use candid::Principal;
use host_runtime::{Call, Install, Module, Replica};
use ic_management_canister_types::{
    CanisterInstallMode as Mode, ChunkHash, InstallChunkedCodeArgs, InstallCodeArgs,
    UploadChunkArgs,
};
use serde_json::{Value, json};

use crate::folder::{ADD, Folder, INSTALL, TICK, column, query, repeating};

const BOARD: &str = "rwlgt-iiaaa-aaaaa-aaaaa-cai";
const FIXED: [&str; 3] = ["--wasm", "fixed.wat", "--json"];
const CREATE: &str = r#"{"update": "aaaaa-aa", "method": "provisional_create_canister_with_cycles", "arg": "(record {})"}"#;

/// In `fixed.wat`, `careless` reads no time and the limit is 22.
fn with_fix() -> Folder {
    let folder = Folder::new();
    let fixed = folder.read("board.wat").replace("(call $glance)", "").replace("21", "22");
    folder.write("fixed.wat", fixed);
    folder
}

/// Replays `start`, and then ten blocks that ask for `careless` by the canister's id.
fn replayed(folder: &Folder, start: &[&str], flags: &[&str]) -> Value {
    let careless = json!({"query": BOARD, "method": "careless"}).to_string();
    let steps = [start, &[&*careless, TICK].repeat(10)].concat();
    assert_eq!(folder.explain(&steps, &["--json"]).json()["total"]["hit_ratio"]["ic"], 0.0);
    let report = folder.explain(&steps, &[&FIXED, flags].concat()).json();
    assert_eq!(report["total"]["hit_ratio"]["ic"], 0.9);
    report
}

fn manage(method: &str, caller: &str, arg: impl candid::CandidType) -> Value {
    let arg = hex::encode(candid::encode_one(arg).unwrap());
    json!({
        "update": "aaaaa-aa", "method": method, "caller": caller, "arg_hex": arg,
        "sliced": true, "may_not_settle": true,
    })
}

fn install_code(folder: &Folder, caller: &str, mode: Mode) -> Value {
    let (canister_id, wasm_module) = (BOARD.parse().unwrap(), folder.read("board.wat").into());
    let (arg, sender_canister_version) = (Vec::new(), None);
    let args = InstallCodeArgs { mode, canister_id, wasm_module, arg, sender_canister_version };
    manage("install_code", caller, args)
}

#[test]
fn the_new_module_takes_the_place_of_an_install_step_however_its_canister_is_named() {
    for flags in [&[][..], &["--canister", "board"], &["--canister", BOARD]] {
        let report = replayed(&with_fix(), &[INSTALL], flags);

        assert_eq!(report["findings"], json!([]));
        assert_eq!(report["replaced"]["canister"], "board");
        assert_eq!(report["replaced"]["upgraded"], false);
    }
}

#[test]
fn a_canister_of_a_checkpoint_is_upgraded_and_its_neighbour_is_left_alone() {
    let (folder, replica) = (with_fix(), Replica::new());
    for name in ["board.wat", "journal.wat"] {
        replica.install(&Install::new(&Module::new(folder.read(name)).unwrap())).unwrap();
    }
    replica.update(&Call::new(BOARD.parse().unwrap(), "add")).unwrap();
    replica.snapshot().write_checkpoint(File::create(folder.path("state")).unwrap()).unwrap();
    let start = [
        r#"{"restore": "state"}"#,
        r#"{"update": "rrkah-fqaaa-aaaaa-aaaaq-cai", "method": "idle", "expect_hex": ""}"#,
        &json!({"update": BOARD, "method": "touch", "expect": "(1)"}).to_string(),
    ];

    let replaced = &replayed(&folder, &start, &[])["replaced"];

    // The board saves nothing across an upgrade.
    assert_eq!(replaced["differing_by_method"], json!({"touch": 1}));
    assert_eq!((&replaced["upgraded"], &replaced["compared"]), (&json!(true), &json!(2)));
    folder.extend_board(r#"(func (export "canister_post_upgrade") unreachable)"#);
    let refused = folder.explain(&start, &["--wasm", "board.wat"]);
    refused.exits(2).reports("trace.jsonl:1: cannot put board.wat into").reports("--arg");
}

#[test]
fn an_install_and_an_upgrade_through_the_management_canister_get_the_new_module() {
    let folder = with_fix();
    let [install, upgrade] = [Mode::Install, Mode::Upgrade(None)]
        .map(|mode| install_code(&folder, "2vxsx-fae", mode).to_string());
    let resume = json!({"resume": BOARD}).to_string();

    let report = replayed(&folder, &[CREATE, &install, &resume, &upgrade, &resume], &[]);

    assert_eq!(report["replaced"]["upgraded"], false);
}

#[test]
fn an_install_in_chunks_gets_the_new_module() {
    let (folder, id): (_, Principal) = (with_fix(), BOARD.parse().unwrap());
    let chunk = folder.read("board.wat").into_bytes();
    let hash = Module::new(&chunk).unwrap().sha256().to_vec();
    let upload = manage("upload_chunk", "2vxsx-fae", UploadChunkArgs { canister_id: id, chunk });
    let args = InstallChunkedCodeArgs {
        mode: Mode::Install,
        target_canister: id,
        store_canister: None,
        chunk_hashes_list: vec![ChunkHash { hash: hash.clone() }],
        wasm_module_hash: hash,
        arg: Vec::new(),
        sender_canister_version: None,
    };
    let install = manage("install_chunked_code", "2vxsx-fae", args).to_string();
    let resume = json!({"resume": BOARD}).to_string();

    let report = replayed(&folder, &[CREATE, &upload.to_string(), &install, &resume], &[]);

    assert_eq!(report["replaced"]["upgraded"], false);
}

#[test]
fn an_install_that_was_refused_is_refused_again() {
    let folder = with_fix();
    let by_stranger = install_code(&folder, "stranger", Mode::Reinstall);
    let score = r#"{"query": "board", "method": "score", "expect": "(1)"}"#;

    let report = folder.explain(&[INSTALL, ADD, &by_stranger.to_string(), score], &FIXED).json();

    assert_eq!(report["replaced"]["differing"], 0);
}

#[test]
fn answers_that_differ_are_counted_and_are_no_failure() {
    let (folder, limit) =
        (with_fix(), r#"{"query": "board", "method": "limit", "expect": "(21)"}"#);
    let steps = repeating(3, &[r#"{"query": "board", "method": "score", "expect": "(0)"}"#, limit]);

    let ended = folder.explain(&steps, &["--wasm", "fixed.wat"]);

    ended.exits(0).prints("of the trace's 6 answers, 3 differ, first on line 3: `limit` 3");
    assert_eq!(ended.stderr, "");
}

#[test]
fn a_module_that_fits_several_canisters_or_none_asks_for_a_name() {
    let (folder, other) = (with_fix(), r#"{"install": "other", "wasm": "board.wat"}"#);
    let (careless, on_other) = (query("careless"), r#"{"query": "other", "method": "careless"}"#);
    let steps = [&[INSTALL, other][..], &[&*careless, on_other, TICK].repeat(5)].concat();

    folder.explain(&steps, &FIXED).exits(2).reports("--canister: board, other");
    folder.explain(&steps, &["--wasm", "journal.wat"]).exits(2).reports("name one with --canister");
    let named = |name| folder.explain(&steps, &[&FIXED[..], &["--canister", name]].concat());
    named("bord").exits(2).reports("did you mean `board`?");
    assert_eq!(column(&named("other").json()["findings"], "canister"), ["board"]);
}
