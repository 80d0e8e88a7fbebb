//! Installing, upgrading, stopping and deleting.

use host_runtime::{Cause, Error, Outcome, Principal, RejectCode, Replica};
use test_canisters::ledger::{Account, InitArgs};

use crate::fixture::*;

#[test]
fn ids_are_the_ics_and_are_never_handed_out_twice() {
    let replica = Replica::new();
    let empty = wat("", "");
    let [first, second, third] = [
        "rwlgt-iiaaa-aaaaa-aaaaa-cai",
        "rrkah-fqaaa-aaaaa-aaaaq-cai",
        "ryjl3-tyaaa-aaaaa-aaaba-cai",
    ]
    .map(|text| Principal::from_text(text).unwrap());

    replica.install(&wat("", r#"(func (export "canister_init") unreachable)"#)).unwrap_err();
    assert_eq!(replica.install(&empty), Ok(first));
    assert_eq!(replica.install(&empty.clone().id(second)), Ok(second));
    assert_eq!(replica.install(&empty.clone().id(second)), Err(Error::IdTaken(second)));
    replica.delete(first).unwrap();
    replica.delete(second).unwrap();
    assert_eq!(replica.install(&empty), Ok(third));
}

#[test]
fn an_upgrade_keeps_what_the_canister_saves_and_a_reinstall_does_not() {
    let replica = Replica::new();
    let store = Canister::named(&replica, "store");
    store.put("a", "1");
    store.warm(["len"]);

    replica.upgrade(store.id, &install("store")).unwrap();
    assert_eq!(store.outcome("len"), Outcome::Miss(Cause::State));
    assert_eq!(store.get::<u64>("len"), 1);

    replica.reinstall(store.id, &install("store")).unwrap();
    assert_eq!(store.get::<u64>("len"), 0);
}

#[test]
fn stable_structures_outlive_an_upgrade() {
    let replica = Replica::new();
    let ledger =
        Canister::new(&replica, &install("ledger").candid((InitArgs::new([ALICE], 500),)).unwrap());

    replica.upgrade(ledger.id, &install("ledger")).unwrap();

    assert_eq!(
        ledger.query_with("icrc1_balance_of", (Account::from(ALICE),)).decode(),
        Ok(500_u128)
    );
}

#[test]
fn a_trap_at_any_point_of_an_upgrade_rolls_all_of_it_back() {
    let imports = r#"
        (import "ic0" "stable64_grow" (func $grow (param i64) (result i64)))
        (import "ic0" "stable64_size" (func $size (result i64)))"#;
    let old = |pre_upgrade| {
        let body = format!(
            r#"(func (export "canister_pre_upgrade") (drop (call $grow (i64.const 1))) {pre_upgrade})
            (func (export "canister_query size") (call $answer (call $size)))"#
        );
        wat(imports, &body)
    };
    let trap = "(call $trap (i32.const 0) (i32.const 0))";
    for (pre_upgrade, new) in [
        (trap, ""),
        ("", "(func $start unreachable) (start $start)"),
        ("", r#"(func (export "canister_post_upgrade") unreachable)"#),
    ] {
        let replica = Replica::new();
        let canister = Canister::new(&replica, &old(pre_upgrade));
        canister.warm(["size"]);

        assert!(matches!(replica.upgrade(canister.id, &wat("", new)), Err(Error::Rejected(_))));

        assert_eq!(canister.outcome("size"), Outcome::Hit);
        assert_eq!(number(&canister.update("size", ())), 0);
    }
}

#[test]
fn start_runs_once_and_before_init() {
    let body = r#"(global $steps (mut i64) (i64.const 0)) (data $spent "")
        (func $step (param i64) (global.set $steps (i64.add (i64.mul (global.get $steps) (i64.const 10)) (local.get 0))))
        (func $start (call $step (i64.const 1))) (start $start)
        (func (export "canister_init") (call $step (i64.const 2)))
        (func (export "canister_post_upgrade") (call $step (i64.const 3)))
        (func (export "canister_query steps") (data.drop $spent) (call $answer (global.get $steps)))"#;
    let replica = Replica::new();
    let canister = Canister::new(&replica, &wat("", body));

    assert_eq!([number(&canister.query("steps")), number(&canister.update("steps", ()))], [12, 12]);
    replica.upgrade(canister.id, &wat("", body)).unwrap();
    assert_eq!(number(&canister.query("steps")), 13);
}

#[test]
fn a_stopped_canister_serves_nothing_from_the_cache() {
    let replica = Replica::new();
    let event = Canister::named(&replica, "event");
    event.warm(["title"]);

    replica.stop(event.id).unwrap();
    assert_mentions(reject(&event.query("title")), "is stopped");
    assert!(!event.outcome("title").is_hit());
    assert_mentions(reject(&event.update("register", ())), "is stopped");

    replica.start(event.id).unwrap();
    assert_eq!(event.get::<String>("title"), "Launch party");
}

#[test]
fn deleting_frees_the_entries_and_a_new_canister_under_the_id_inherits_none() {
    let replica = Replica::new();
    let store = Canister::named(&replica, "store");
    store.put("a", "1");
    store.warm(["len"]);

    replica.delete(store.id).unwrap();
    assert_eq!(replica.stats().entries, 0);
    assert_eq!(reject(&store.query("len")).code(), RejectCode::DestinationInvalid);

    replica.install(&install("store").id(store.id)).unwrap();
    assert_eq!(store.get::<u64>("len"), 0);
}

#[test]
fn environment_variables_come_with_the_install_and_are_limited() {
    let replica = Replica::new();
    let relay = Canister::new(&replica, &install("relay").env("MODE", "test"));
    let value = |name| relay.query_with("env", (name,)).decode::<Option<String>>().unwrap();

    assert_eq!((value("MODE"), value("OTHER")), (Some("test".into()), None));
    replica.upgrade(relay.id, &install("relay").env("OTHER", "too")).unwrap();
    assert_eq!((value("MODE"), value("OTHER")), (Some("test".into()), Some("too".into())));
    let too_long = install("relay").env("MODE", "x".repeat(129));
    assert_mentions(replica.upgrade(relay.id, &too_long).unwrap_err(), "the limit of 128");
}

#[test]
fn compiled_modules_are_kept_on_disk_and_a_damaged_file_is_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let replica = Replica::builder().module_cache(folder.path()).build();
    // Custom sections make modules that are new to the process, and compile to the same code.
    let answer_of = |name: &str| {
        let body = format!(
            r#"(@custom "{name}" "") (func (export "canister_query n") (call $answer (i64.const 7)))"#
        );
        number(&Canister::new(&replica, &wat("", &body)).query("n"))
    };

    assert_eq!(answer_of("compiled"), 7);
    let files: Vec<_> =
        folder.path().read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    let [file] = &files[..] else { panic!("{files:?}") };
    let inode = || std::os::unix::fs::MetadataExt::ino(&file.metadata().unwrap());
    let (whole, first_inode) = (std::fs::read(file).unwrap(), inode());
    assert_eq!((answer_of("loaded"), inode()), (7, first_inode));

    let mut damaged = whole.clone();
    damaged[whole.len() / 2] ^= 1;
    std::fs::write(file, damaged).unwrap();
    assert_eq!(answer_of("compiled again"), 7);
    assert_eq!(std::fs::read(file).unwrap(), whole);
}
