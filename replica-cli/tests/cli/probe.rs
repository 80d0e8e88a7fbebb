use crate::folder::{Folder, column};

#[test]
fn a_module_needs_no_trace_and_what_could_not_be_called_is_listed() {
    let report = Folder::new().replica(&["explain", "board.wat", "--json"]).json();

    let mut found: Vec<_> =
        column(&report["findings"], "method").iter().map(ToString::to_string).collect();
    found.sort();
    assert_eq!(found, [r#""careless""#, r#""stamped""#, r#""thrifty""#]);
    assert_eq!(column(&report["probe"]["not_exercised"], "method"), ["fail"]);
}

#[test]
fn seeded_arguments_install_the_ledger_and_reach_each_of_its_queries() {
    let report = Folder::empty()
        .with_canister("ledger")
        .replica(&["explain", "ledger.wasm", "--json"])
        .json();

    assert_eq!(report["methods"].as_array().unwrap().len(), 11);
    assert!(report["probe"]["init_arg"].as_str().unwrap().contains("minting_account"));
    assert!(column(&report["findings"], "kind").is_empty());
}

#[test]
fn a_given_init_argument_is_used() {
    let folder = Folder::empty();
    folder.with_canister("ticker");
    let state_misses = |period| {
        folder.replica(&["explain", "ticker.wasm", "--arg", period, "--json"]).json()["total"]["misses"]["state"].take()
    };

    assert!(state_misses("(1000)").is_null());
    assert_eq!(state_misses("(50)"), 2);
}

#[test]
fn a_module_that_does_not_install_asks_for_an_argument() {
    let folder = Folder::new();
    folder.extend_board(r#"(func (export "canister_init") unreachable)"#);

    folder
        .replica(&["explain", "board.wat"])
        .exits(2)
        .reports("board.wat: cannot install")
        .reports("--arg");
}

#[test]
fn types_with_no_small_value_do_not_hang_the_generator() {
    let folder = Folder::new();
    let did = "type A = record { A; A }; type B = variant { l : record { B; B }; r : B };
        service : { echo : (A) -> () query; score : (B, empty) -> () query }";

    let ended =
        folder.write("odd.did", did).replica(&["explain", "board.wat", "--candid", "odd.did"]);

    ended.exits(0).prints("\necho ");
}

#[test]
fn a_motoko_canister_is_explained_with_its_own_names() {
    let ended = Folder::empty().with_canister("guestbook").replica(&["explain", "guestbook.wasm"]);

    ended
        .exits(0)
        .prints("warning[needless-read]: `is_open` reads the time")
        .prints("from is_open");
}
