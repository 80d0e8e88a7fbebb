//! Tags of format 2, which are checked against the module's Candid interface and read at its types.

use candid::{CandidType, Reserved};
use host_runtime::{DeclaredTags, Error, Install, LogKind, Module, Principal, Replica};
use test_canisters::ledger::Account;

use crate::fixture::*;

const SAMPLE: &str = include_str!("../samples/tags-v2.toml");
const CAROL: Principal = Principal::from_slice(b"carol");
const COLLECTOR: Principal = Principal::from_slice(b"collector");

const INTERFACE: &str = "
    type Account = record { owner : principal; subaccount : opt blob };
    type Action = variant { Pay : Account; PayAll : vec Account; Rest };
    type Tree = record { label : text; children : vec Tree; weight : float64 };
    service : (variant { Init : record { collector : opt Account }; Upgrade }) -> {
        balance : (Account) -> (nat) query;
        name : () -> (text) query;
        act : (Action) -> ();
        plant : (Tree, opt nat8) -> ();
    }";

#[derive(CandidType)]
enum Action {
    Pay(Account),
    PayAll(Vec<Account>),
    Rest,
}

#[derive(CandidType)]
enum Setup {
    Init { collector: Option<Account> },
}

/// Its methods do nothing, since only the tags decide what hits.
fn bank(interface: Option<&str>) -> Module {
    let section =
        interface.map(|text| format!(r#"(@custom "icp:public candid:service" {text:?})"#));
    let methods = r#"(func (export "canister_query balance") (export "canister_query name")
        (export "canister_update act") (export "canister_update plant"))"#;
    Module::new(format!("(module {methods} {})", section.unwrap_or_default())).unwrap()
}

fn tagged_bank(module: &Module, toml: &str) -> Result<Install, Error> {
    let install =
        Install::new(module).candid((Setup::Init { collector: Some(COLLECTOR.into()) },))?;
    Ok(install.tags(DeclaredTags::from_toml(toml)?))
}

fn account(owner: Principal, byte: u8) -> Account {
    Account { owner, subaccount: Some(vec![byte; 32]) }
}

/// For each account, whether its balance still hits after Carol sends `act` with this argument.
fn survivors<const N: usize>(toml: &str, arg: Vec<u8>, accounts: [Account; N]) -> [bool; N] {
    let replica = Replica::new();
    let bank = Canister::new(&replica, &tagged_bank(&bank(Some(INTERFACE)), toml).unwrap());
    let hits = || accounts.clone().map(|it| bank.query_with("balance", (it,)).outcome().is_hit());
    hits();
    replica.update(&bank.call("act", ()).arg(arg).caller(CAROL)).unwrap();
    hits()
}

#[test]
fn a_default_makes_one_tag_of_a_null_subaccount_and_32_zeros() {
    for to in [ALICE.into(), account(ALICE, 0)] {
        let asked = [ALICE.into(), account(ALICE, 0), account(ALICE, 1), BOB.into()];
        assert_eq!(
            survivors(SAMPLE, encode((Action::Pay(to),)), asked),
            [false, false, true, true]
        );
    }
}

#[test]
fn a_path_enters_the_variant_of_the_install_and_another_case_gives_the_default() {
    let asked = [COLLECTOR.into(), CAROL.into(), ALICE.into()];
    assert_eq!(survivors(SAMPLE, encode((Action::Rest,)), asked), [false, false, true]);
}

#[test]
fn a_star_makes_a_tag_for_each_element_up_to_a_limit() {
    let pay = |accounts| encode((Action::PayAll(accounts),));
    let asked = || [ALICE.into(), account(BOB, 2), account(BOB, 3)];

    assert_eq!(
        survivors(SAMPLE, pay(vec![ALICE.into(), account(BOB, 2)]), asked()),
        [false, false, true]
    );
    assert_eq!(survivors(SAMPLE, pay(Vec::new()), asked()), [true; 3]);
    assert_eq!(survivors(SAMPLE, pay(vec![ALICE.into(); 17]), asked()), [false; 3]);
}

#[test]
fn an_opt_of_the_wrong_type_is_empty_as_it_is_to_the_canister() {
    #[derive(CandidType)]
    enum Odd<T> {
        Pay { owner: Principal, subaccount: T },
    }
    let arguments = [
        encode((Odd::Pay { owner: ALICE, subaccount: Some("text") },)),
        encode((Odd::Pay { owner: ALICE, subaccount: Reserved },)),
    ];
    for arg in arguments {
        assert_eq!(survivors(SAMPLE, arg, [ALICE.into(), BOB.into()]), [false, true]);
    }
}

#[test]
fn an_absent_value_without_a_default_drops_everything() {
    let toml = r#"version = 2
        queries.balance.provides = []
        updates.act.invalidates = ["{arg.0.Pay.subaccount}"]"#;
    let survives = |action| survivors(toml, encode((action,)), [BOB.into()]) == [true];

    assert!(survives(Action::Pay(account(ALICE, 1))));
    assert!(!survives(Action::Pay(ALICE.into())));
    assert!(!survives(Action::Rest));
    assert_eq!(survivors(toml, encode(("not an action",)), [BOB.into()]), [false]);
}

#[test]
fn without_an_interface_a_path_is_unchecked_and_passes_no_opt() {
    let toml = r#"version = 2
        queries.name.provides = []
        updates.act.invalidates = ["{arg.0.Pay.owner ?? null}"]
        updates.plant.invalidates = ["{arg.0 ?? 0}"]"#;
    let (replica, log) = with_log(Replica::builder());
    let bank = Canister::new(&replica, &tagged_bank(&bank(None), toml).unwrap());
    let survives = |method, arg| {
        bank.warm(["name"]);
        replica.update(&bank.call(method, ()).arg(arg)).unwrap();
        bank.outcome("name").is_hit()
    };

    assert!(survives("act", encode((Action::Pay(ALICE.into()),))));
    assert!(!survives("act", encode((Action::Rest,))));
    assert!(!survives("plant", encode((Some(1_u8),))));
    assert_mentions(&log.lock().unwrap()[0].text, "{arg.0.Pay.owner} is not checked");
}

#[test]
fn what_the_interface_lacks_is_an_error_with_a_suggestion() {
    let (replica, module) = (Replica::new(), bank(Some(INTERFACE)));
    let act = |tag: &str| format!("updates.act.invalidates = [\"{tag}\"]");
    let plant = |tag: &str| format!("updates.plant.invalidates = [\"{tag}\"]");
    for (rule, cause) in [
        (act("{arg.0.Pay.ower}"), "update 'act': {arg.0.Pay.ower} is not in the module's Candid"),
        (act("{arg.0.pay.owner}"), "did you mean {arg.0.Pay.owner}?"),
        (act("{arg.1.Pay.owner}"), "did you mean {arg.0.Pay.owner}?"),
        (act("{arg.0.PayAll.owner}"), "did you mean {arg.0.Pay"),
        (act("{arg.0.Pay}"), "is no principal, text, integer, bool or blob"),
        (act("{arg.0.Pay.subaccount.*}"), "did you mean {arg.0.Pay.subaccount}?"),
        (act("{init.0.collector.owner}"), "did you mean {init.0.Init.collector.owner}?"),
        (
            act("{arg.0.Pay.subaccount ?? none}"),
            "the default 'none' of {arg.0.Pay.subaccount} is no blob",
        ),
        (act("{arg.0.Pay.subaccount ??}"), "unknown placeholder"),
        (plant("{arg.1 ?? 256}"), "is no nat8"),
        (plant("{arg.0.weight}"), "is no principal"),
        (plant("{arg.0.children.*.lable}"), "did you mean {arg.0.children.*.label}?"),
        ("timer.invalidates = [\"{init.0.Init.x}\"]".into(), "the timer: {init.0.Init.x}"),
        (
            "queries.balanse.provides = []".into(),
            "no query method 'balanse'; did you mean 'balance'?",
        ),
    ] {
        let install = tagged_bank(&module, &format!("version = 2\n{rule}"));
        let error = install.and_then(|install| replica.install(&install)).unwrap_err();
        assert!(matches!(error, Error::InvalidTags(_)));
        assert_mentions(error, cause);
    }
}

#[test]
fn a_default_is_spelt_as_a_value_would_be() {
    let toml = format!(
        r#"version = 2
        queries.balance.provides = ["{{arg.0.subaccount ?? {}}}"]
        updates.act.invalidates = ["{{ arg.0.Pay.subaccount }}"]"#,
        "AB".repeat(32)
    );
    let arg = encode((Action::Pay(account(ALICE, 0xab)),));

    assert_eq!(survivors(&toml, arg, [BOB.into(), account(BOB, 1)]), [false, true]);
}

#[test]
fn format_1_loads_with_a_warning_for_each_path_that_can_never_match() {
    let toml = r#"
        queries.balance.provides = ["{arg.0.owner}", "{arg.0.ownr}", "{arg.0.subaccount}"]
        updates.act.invalidates = ["{arg.0.Pay.owner}"]"#;
    let (replica, log) = with_log(Replica::builder());

    replica.install(&tagged_bank(&bank(Some(INTERFACE)), toml).unwrap()).unwrap();

    let log = log.lock().unwrap();
    assert_eq!(log.len(), 3);
    let causes = ["did you mean {arg.0.owner}?", "passes an `opt`", "passes a variant"];
    for (line, cause) in log.iter().zip(causes) {
        assert_eq!(line.kind, LogKind::Warning);
        assert_mentions(&line.text, cause);
    }
}

#[test]
fn what_format_2_added_is_refused_in_format_1() {
    for rule in [
        r#"provides = ["{arg.0 ?? 1}"]"#,
        r#"provides = ["{arg.0.*}"]"#,
        "provides = []\noptional = true",
    ] {
        let error = DeclaredTags::from_toml(&format!("[queries.q]\n{rule}")).unwrap_err();
        assert_mentions(error, "need `version = 2`");
    }
}

#[test]
fn a_checkpoint_keeps_tags_of_format_2() {
    let (replica, restored, mut bytes) = (Replica::new(), Replica::new(), Vec::new());
    let id = replica.install(&tagged_bank(&bank(Some(INTERFACE)), SAMPLE).unwrap()).unwrap();
    replica.snapshot().write_checkpoint(&mut bytes).unwrap();
    restored.restore(bytes.as_slice()).unwrap();
    let bank = Canister { replica: &restored, id };
    bank.query_with("balance", (account(ALICE, 1),));

    bank.update("act", (Action::Pay(ALICE.into()),));

    assert!(bank.query_with("balance", (account(ALICE, 1),)).outlived_update());
}

#[test]
fn a_tag_that_no_query_provides_is_a_warning() {
    let warnings = |tag: &str| {
        let toml = format!(
            "version = 2\nqueries.get.provides = ['key:{{arg.0}}', 'all']\nupdates.put.invalidates = ['{tag}']"
        );
        DeclaredTags::from_toml(&toml).unwrap().check(&module("store")).unwrap()
    };

    for slip in ["keys:{arg.0}", "key: {arg.0}", "key:*", "Key:{caller}", "all "] {
        assert_mentions(
            &warnings(slip)[0],
            &format!("invalidates '{slip}', which no query provides; did you mean"),
        );
    }
    for tag in ["key:{caller}", "key:admin", "key:{arg.0}/a", "all", "{arg.0}"] {
        assert_eq!(warnings(tag), [""; 0], "{tag}");
    }
}
