//! Answers that outlive updates on their author's word.

use host_runtime::{
    Answer, Cause, DeclaredTags, Error, Install, Outcome, Principal, Replica, Response, Tracking,
    Writer,
};
use test_canisters::ledger::{self, Account, InitArgs, Transfer, TransferResult};

use crate::fixture::*;

const CAROL: Principal = Principal::from_slice(b"carol");

fn tagged(install: Install, toml: &str) -> Install {
    install.tags(DeclaredTags::from_toml(toml).unwrap())
}

fn new_ledger<'a>(replica: &'a Replica, toml: &str) -> Canister<'a> {
    let install = install("ledger").candid((InitArgs::new([ALICE, BOB, CAROL], 1_000),)).unwrap();
    Canister::new(replica, &tagged(install, toml))
}

fn transfer(ledger: Canister<'_>, from: Principal, to: impl Into<Account>) {
    let call =
        ledger.call("icrc1_transfer", (Transfer { to: to.into(), amount: 100 },)).caller(from);
    ledger.replica.update(&call).unwrap().decode::<TransferResult>().unwrap().unwrap();
}

fn balance(ledger: Canister<'_>, account: impl Into<Account>) -> Answer<Response> {
    ledger.query_with("icrc1_balance_of", (account.into(),))
}

#[test]
fn a_transfer_invalidates_two_owners_the_fee_collector_and_the_log() {
    let replica = Replica::new();
    let ledger = new_ledger(&replica, ledger::TAGS);
    let owners = [ALICE, BOB, ledger::FEE_COLLECTOR, CAROL];
    let balances = || owners.map(|owner| balance(ledger, owner));
    balances();
    ledger.warm(["transaction_count", "icrc1_name"]);

    transfer(ledger, ALICE, BOB);

    let seen = balances().map(|answer| {
        (answer.decode::<u128>().unwrap(), answer.outcome(), answer.outlived_update())
    });
    let miss = Outcome::Miss(Cause::Tag);
    assert_eq!(
        seen,
        [(890, miss, false), (1_100, miss, false), (10, miss, false), (1_000, Outcome::Hit, true)]
    );
    assert_eq!(
        (ledger.outcome("transaction_count"), ledger.outcome("icrc1_name")),
        (miss, Outcome::Hit)
    );
}

#[test]
fn both_spellings_of_the_default_subaccount_are_invalidated() {
    let replica = Replica::new();
    let ledger = new_ledger(&replica, ledger::TAGS);
    let spellings = [None, Some(vec![0; 32])].map(|subaccount| Account { owner: BOB, subaccount });
    let balances =
        || spellings.clone().map(|account| balance(ledger, account).decode::<u128>().unwrap());
    balances();

    for (to, expected) in spellings.clone().into_iter().zip([1_100, 1_200]) {
        transfer(ledger, ALICE, to);
        assert_eq!(balances(), [expected; 2]);
    }
}

#[test]
fn an_audit_names_the_query_the_update_and_the_tags_of_a_wrong_declaration() {
    let replica = Replica::builder().journal().build();
    let ledger = new_ledger(&replica, &ledger::TAGS.replace(r#""balance:{arg.0.to.owner}","#, ""));
    let call = ledger.call("icrc1_balance_of", (Account::from(BOB),));
    replica.query(&call).unwrap();
    transfer(ledger, CAROL, ALICE);
    assert!(replica.audit(&call).unwrap().broken_promise.is_none());

    transfer(ledger, ALICE, BOB);
    transfer(ledger, CAROL, ALICE);
    let audit = replica.audit(&call).unwrap();

    let broken = audit.broken_promise.unwrap();
    assert_eq!((audit.answer.decode(), broken.actual.decode()), (Ok(1_000_u128), Ok(1_100_u128)));
    assert_eq!(broken.provides, [format!("balance:{BOB}")]);
    assert_eq!(broken.invalidates[0], format!("balance:{ALICE}"));
    assert_eq!(broken.write.as_ref().unwrap().by, Writer::Method("icrc1_transfer".into()));
    assert_mentions(&broken, "query 'icrc1_balance_of'");
}

const STORE: &str = r#"
    queries.get.provides = ["key:{arg.0}"]
    updates.put.invalidates = ["key:{arg.0}"]"#;

#[test]
fn whatever_is_not_declared_is_safe() {
    let replica = Replica::new();
    let store = Canister::new(&replica, &tagged(install("store"), STORE));
    let survives = |change: &dyn Fn()| {
        store.query_with("get", ("a",));
        change();
        store.query_with("get", ("a",)).outcome().is_hit()
    };
    store.warm(["len"]);

    assert!(survives(&|| store.put("b", "1")));
    assert_eq!(store.outcome("len"), Outcome::Miss(Cause::State));
    assert!(survives(&|| drop(store.update("len", ()))));
    assert!(!survives(&|| drop(store.update("remove", ("b",)))));
    assert!(!survives(&|| store.put(&"too long for a tag ".repeat(60), "1")));
    assert!(!survives(&|| store.put("b", &"too large to decode ".repeat(2_000))));
    assert!(!survives(&|| replica.upgrade(store.id, &tagged(install("store"), STORE)).unwrap()));
    assert!(survives(&|| store.put("b", "2")));
    replica.upgrade(store.id, &install("store")).unwrap();
    assert!(!survives(&|| store.put("b", "3")));
}

#[test]
fn an_argument_without_the_named_value_drops_everything() {
    let body = r#"(func (export "canister_query q") (export "canister_update u") (call $reply))"#;
    let toml = r#"queries.q.provides = []
        updates.u.invalidates = ["{arg.0.owner}"]"#;
    let replica = Replica::new();
    let canister = Canister::new(&replica, &tagged(wat("", body), toml));
    let bomb = b"DIDL\x01\x6d\x7f\x01\x00\xff\xff\xff\xff\xff\x0f".to_vec();

    for (arg, survives) in [
        (encode((Account::from(ALICE),)), true),
        // The canister would read either as empty, if it expects an `opt` of another type.
        (encode((None::<Account>,)), false),
        (encode((Some(Account::from(ALICE)),)), false),
        (encode((("a", "b"),)), false),
        (encode(()), false),
        (b"junk".to_vec(), false),
        (bomb, false),
    ] {
        canister.warm(["q"]);
        replica.update(&canister.call("u", ()).arg(&arg)).unwrap();
        assert_eq!(canister.outcome("q").is_hit(), survives, "{arg:?}");
    }
}

#[test]
fn a_timer_spares_entries_only_if_it_is_declared() {
    let queries = r#"queries.ticks.provides = ["ticks"]
        queries.rings.provides = []"#;
    for (timer, spared) in [("", false), (r#"timer.invalidates = ["ticks"]"#, true)] {
        let replica = Replica::new();
        let ticker =
            Canister::new(&replica, &tagged(install("ticker"), &format!("{queries}\n{timer}")));
        ticker.warm(["ticks", "rings"]);

        replica.advance(10 * SECOND).unwrap();

        assert_eq!((ticker.get::<u64>("ticks"), ticker.outcome("rings").is_hit()), (1, spared));
    }
}

#[test]
fn a_callback_in_a_later_step_invalidates_its_updates_tags_again() {
    let body = format!(
        r#"(table funcref (elem $again $again)) (global $turns (mut i64) (i64.const 0))
        (func $again (param i32) (global.set $turns (i64.add (global.get $turns) (i64.const 1))) (drop {}))
        (func (export "canister_heartbeat") (if (i64.eqz (global.get $turns)) (then (call $again (i32.const 0)))))
        (func (export "canister_query turns") (call $answer (global.get $turns)))
        (func (export "canister_query constant") (call $reply))"#,
        call_self(0, "")
    );
    let toml = r#"queries.turns.provides = ["turns"]
        queries.constant.provides = []
        heartbeat.invalidates = ["turns"]"#;
    let replica = Replica::builder().journal().build();
    let canister = Canister::new(&replica, &tagged(wat(CALL_IMPORTS, &body), toml));
    replica.advance(SECOND).unwrap();
    let before = number(&canister.query("turns"));
    canister.warm(["constant"]);

    replica.advance(SECOND).unwrap();

    assert!(number(&canister.query("turns")) > before);
    assert_eq!(canister.outcome("constant"), Outcome::Hit);
}

#[test]
fn an_execution_that_read_the_version_the_counter_or_a_certificate_is_not_covered() {
    let imports = r#"
        (import "ic0" "canister_version" (func $version (result i64)))
        (import "ic0" "performance_counter" (func $counter (param i32) (result i64)))
        (import "ic0" "data_certificate_size" (func $certificate (result i32)))"#;
    let toml = "queries.q.provides = []\nupdates.u.invalidates = []";
    for (read, is_covered) in [
        ("(i32.const 0)", true),
        ("(call $version)", false),
        ("(call $counter (i32.const 0))", false),
        ("(call $certificate)", false),
    ] {
        let body = format!(
            r#"(func (export "canister_query q") (drop {read})) (func (export "canister_update u"))"#
        );
        let replica = Replica::new();
        let canister = Canister::new(&replica, &tagged(wat(imports, &body), toml));
        canister.warm(["q"]);
        canister.update("u", ());
        assert_eq!(canister.outcome("q").is_hit(), is_covered, "{read}");
    }
}

#[test]
fn a_tag_made_from_the_caller_keeps_callers_apart() {
    let replica = at(Tracking::Full);
    let event = Canister::new(
        &replica,
        &tagged(install("event"), r#"queries.title.provides = ["{caller}"]"#),
    );
    event.query_as(ALICE, "title");

    assert!(!event.query_as(BOB, "title").outcome().is_hit());
}

#[test]
fn a_composite_query_says_so_when_its_callees_answer_outlived_an_update() {
    for (level, hits) in
        [(Tracking::Untracked, false), (Tracking::Environment, true), (Tracking::Full, true)]
    {
        let replica = at(level);
        let relay = Canister::named(&replica, "relay");
        let store = Canister::new(&replica, &tagged(install("store"), STORE));
        let ask = || relay.query_with("forward_query", (store.id, "get", encode(("a",))));
        ask();

        store.put("b", "1");

        let answer = ask();
        assert_eq!((answer.outcome().is_hit(), answer.outlived_update()), (hits, hits), "{level}");
    }
}

#[test]
fn a_file_of_the_first_format_opens() {
    let toml = include_str!("../samples/tags-v1.toml");
    let replica = Replica::new();
    let ledger = new_ledger(&replica, toml);
    balance(ledger, CAROL);

    transfer(ledger, ALICE, BOB);

    assert!(balance(ledger, CAROL).outlived_update());
}

#[test]
fn a_bad_declaration_names_its_cause() {
    let replica = Replica::new();
    for (toml, cause) in [
        ("[queries.get", "line 1"),
        ("\n[queries.get]\nprovide = []", "line 3: unknown field `provide`"),
        ("version =\u{a0}1", "an unusual space, U+00A0"),
        ("version = 4\nfuture = true", "version 4"),
        ("version = 2\ntimer = { invalidates = [], tried = 'AA' }", "needs `version = 3`"),
        (
            "version = 3\ncode = ''\ntimer = { invalidates = [], tried = '/P////8' }",
            "`tried` is damaged",
        ),
        (r#"queries.get.provides = ["{arg.0"]"#, "braces"),
        (r#"queries.get.provides = ["{sender}"]"#, "unknown placeholder 'sender'"),
        (r#"queries.get.provides = ["{arg.owner}"]"#, "unknown placeholder"),
        (r#"timer.invalidates = ["{caller}"]"#, "has no {caller}"),
        (&format!(r#"queries.get.provides = ["{}"]"#, "{arg.0}".repeat(9)), "8 placeholders"),
        ("queries.gte.provides = []", "no query method 'gte'"),
        ("updates.get.invalidates = []", "no update method 'get'"),
        (r#"queries.get.provides = ["{init.0}"]"#, "no short, simple value at {init.0}"),
    ] {
        let error = DeclaredTags::from_toml(toml)
            .and_then(|tags| replica.install(&install("store").tags(tags)))
            .unwrap_err();
        assert!(matches!(error, Error::InvalidTags(_)));
        assert_mentions(error, cause);
    }
}
