use crate::folder::{Folder, INSTALL, column, query};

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
fn debug_information_that_would_exhaust_its_parser_is_passed_over() {
    // A unit and a function that cover every address, an inlined call, and a unit with ranges.
    let abbreviations = b"\x01\x11\x01\x11\x01\x12\x06\0\0\x02\x2e\x01\x11\x01\x12\x06\0\0\
        \x03\x1d\x01\0\0\x04\x11\0\x55\x17\0\0\0";
    let unit = |entries: &[u8]| {
        [&(entries.len() as u32 + 7).to_le_bytes()[..], b"\x04\0\0\0\0\0\x04", entries].concat()
    };
    let outer = b"\x01\x01\0\0\0\0\0\0\x7f\x02\x01\0\0\0\0\0\0\x7f";
    let nested = unit(&[&outer[..], &[3; 200_000]].concat());
    let sharing_one_list = unit(b"\x04\0\0\0\0").repeat(30_000);
    let ranges = b"\x01\0\0\0\x02\0\0\0".repeat(100_000);

    for info in [nested, sharing_one_list] {
        let folder = Folder::new();
        for (name, bytes) in [("abbrev", &abbreviations[..]), ("info", &info), ("ranges", &ranges)]
        {
            let escaped: String = bytes.iter().map(|byte| format!("\\{byte:02x}")).collect();
            folder.extend_board(&format!(r#"(@custom ".debug_{name}" "{escaped}")"#));
        }

        let ended = folder.explain(&[INSTALL, &query("careless")], &[]);

        ended.exits(0).prints("--> glance\n");
    }
}

#[test]
fn a_motoko_canister_is_explained_with_its_own_names() {
    let ended = Folder::empty().with_canister("guestbook").replica(&["explain", "guestbook.wasm"]);

    ended
        .exits(0)
        .prints("warning[needless-read]: `is_open` reads the time")
        .prints("--> is_open\n      calls ic0.time\n");
}

#[test]
fn http_request_gets_a_plain_get_whether_or_not_the_interface_lists_it() {
    let folder = Folder::empty();
    folder.with_canister("assets").write("hiding.did", "service : {}");

    for flags in [&[][..], &["--candid", "hiding.did"]] {
        let report =
            folder.replica(&[&["explain", "assets.wasm", "--json"], flags].concat()).json();

        assert_eq!(column(&report["methods"], "method"), ["http_request"]);
        assert_eq!(report["total"]["calls"], 300);
    }
}

#[test]
fn a_made_up_account_identifier_has_its_checksum() {
    let (folder, did) = (
        Folder::new(),
        "type Id = text; type TextAccountIdentifier = text;
         service : (record { minting_account : Id; first : record { TextAccountIdentifier } }) -> {}",
    );
    folder.write("ledger.did", did);

    let report =
        folder.replica(&["explain", "board.wat", "--candid", "ledger.did", "--json"]).json();

    let made_up = report["probe"]["init_arg"].as_str().unwrap();
    let accounts: Vec<_> = made_up.split('"').skip(1).step_by(2).flat_map(hex::decode).collect();
    assert_eq!(accounts.len(), 2, "{made_up}");
    for account in accounts {
        let mut checksum = flate2::Crc::new();
        checksum.update(&account[4..]);
        assert_eq!((account.len(), &account[..4]), (32, &checksum.sum().to_be_bytes()[..]));
    }
}
