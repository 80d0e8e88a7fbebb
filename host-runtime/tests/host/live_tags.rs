//! Tags that a controller or a module gives to a canister, and declarations that are switched off.

use candid::{CandidType, Reserved};
use host_runtime::{
    Call, Cause, DeclaredTags, Error, Install, Module, Outcome, Principal, Replica, Response,
    TagRules, Tracking,
};

use crate::fixture::*;

const STORE: &str = r#"version = 2
    queries.get.provides = ["key:{arg.0}"]
    updates.put.invalidates = ["key:{arg.0}"]"#;
/// `len` does change.
const WRONG: &str = r#"version = 2
    queries.get.provides = ["key:{arg.0}"]
    queries.len.provides = []
    updates.put.invalidates = ["key:{arg.0}"]"#;

fn tags(toml: &str) -> DeclaredTags {
    DeclaredTags::from_toml(toml).unwrap()
}

fn with_rules(replica: Replica, trusts_modules: bool) -> Replica {
    let mut rules = TagRules::default();
    (rules.trusts_modules, rules.outlast_upgrades) = (trusts_modules, true);
    amend(&replica, |all| all.tags = rules);
    replica
}

fn manage(replica: &Replica, caller: Principal, method: &str, arg: impl CandidType) -> Response {
    let call = Call::new(Principal::management_canister(), method).candid((arg,)).unwrap();
    replica.update(&call.caller(caller)).unwrap()
}

#[derive(CandidType)]
struct SetTags<T> {
    canister_id: Principal,
    tags: T,
}

fn install_code(
    replica: &Replica,
    canister_id: Principal,
    module: &Module,
    arg: &[u8],
    mode: Mode,
) {
    #[derive(CandidType)]
    struct Args<'a> {
        mode: Mode,
        canister_id: Principal,
        wasm_module: &'a [u8],
        arg: &'a [u8],
    }
    let args = Args { mode, canister_id, wasm_module: module.bytes(), arg };
    manage(replica, ALICE, "install_code", args).reply().unwrap();
}

#[derive(CandidType, serde::Deserialize)]
enum Mode {
    #[serde(rename = "upgrade")]
    Upgrade,
    #[serde(rename = "reinstall")]
    Reinstall,
}

fn outlives_a_put(store: Canister<'_>) -> bool {
    store.query_with("get", ("a",));
    store.put("b", "1");
    store.query_with("get", ("a",)).outcome().is_hit()
}

#[test]
fn only_a_controller_sets_reads_and_clears_tags() {
    let replica = Replica::new();
    let store = Canister::new(&replica, &install("store").caller(ALICE));
    let call = |caller, method, tags| {
        manage(&replica, caller, method, SetTags { canister_id: store.id, tags })
    };
    let read = || call(ALICE, "replica_get_tags", "").decode::<Option<String>>().unwrap();

    for method in ["replica_set_tags", "replica_get_tags"] {
        assert_mentions(reject(&call(BOB, method, STORE)), "Only a controller");
    }
    assert_eq!((read(), outlives_a_put(store)), (None, false));
    call(ALICE, "replica_set_tags", STORE).reply().unwrap();
    assert_eq!((read().as_deref(), outlives_a_put(store)), (Some(STORE), true));
    call(ALICE, "replica_set_tags", "").reply().unwrap();
    assert_eq!((read(), outlives_a_put(store)), (None, false));
}

#[test]
fn tags_that_are_refused_leave_the_old_ones() {
    let replica = Replica::new();
    let store = Canister::new(&replica, &install("store").caller(ALICE).tags(tags(STORE)));
    let canister_id = store.id;

    let typo = SetTags { canister_id, tags: STORE.replace("arg.0", "arg.7") };
    assert_mentions(
        reject(&manage(&replica, ALICE, "replica_set_tags", typo)),
        "did you mean {arg.0}",
    );
    reject(&manage(&replica, ALICE, "replica_set_tags", SetTags { canister_id, tags: Reserved }));

    assert!(outlives_a_put(store));
}

#[test]
fn no_entry_that_rests_on_the_old_tags_serves() {
    let replica = Replica::new();
    let store = Canister::new(&replica, &install("store").tags(tags(WRONG)));
    store.warm(["len"]);
    store.put("a", "1");
    assert_eq!(store.get::<u64>("len"), 0);

    replica.set_tags(store.id, Some(tags(WRONG))).unwrap();

    assert_eq!(store.get::<u64>("len"), 1);
}

#[test]
fn large_tags_count_against_the_memory_limit() {
    let replica = Replica::builder().memory_limit(16 << 20).build();
    let canister = replica.install(&wat("", "")).unwrap();

    let error = replica.set_tags(canister, Some(tags(&"#".repeat(1_000_000)))).unwrap_err();

    assert_mentions(error, "within its memory limit");
}

#[test]
fn tags_outlast_only_an_install_code_that_changes_nothing_and_their_loss_is_logged() {
    let (same, other) = (module("store"), tags("").embed_in(&module("store")).unwrap());
    for (module, arg, mode, lasts) in [
        (&same, &b""[..], Mode::Upgrade, true),
        (&same, &encode(()), Mode::Upgrade, true),
        (&same, &encode((1,)), Mode::Upgrade, false),
        (&other, b"", Mode::Upgrade, false),
        (&same, &encode(()), Mode::Reinstall, false),
    ] {
        let (replica, log) = with_log(Replica::builder());
        let replica = with_rules(replica, false);
        let store = Canister::new(&replica, &install("store").caller(ALICE).tags(tags(STORE)));

        install_code(&replica, store.id, module, arg, mode);

        assert_eq!(outlives_a_put(store), lasts);
        assert_eq!(
            log.lock().unwrap().iter().any(|it| it.text.contains("dropped the tags")),
            !lasts
        );
    }
}

#[test]
fn an_embedders_upgrade_the_default_rules_and_the_first_release_drop_tags() {
    let tagged = install("store").caller(ALICE).tags(tags(STORE));
    let upgrade =
        |replica: &Replica, id| install_code(replica, id, &module("store"), b"", Mode::Upgrade);
    let (served, plain) = (with_rules(Replica::new(), false), Replica::new());
    let [by_embedder, by_old_block] = [(); 2].map(|()| Canister::new(&served, &tagged));
    let by_default = Canister::new(&plain, &tagged);

    served.upgrade(by_embedder.id, &install("store")).unwrap();
    under(host_runtime::Protocol::V1, &served, || upgrade(&served, by_old_block.id));
    upgrade(&plain, by_default.id);

    assert_eq!([by_embedder, by_old_block, by_default].map(outlives_a_put), [false; 3]);
}

#[test]
fn a_modules_tags_count_only_where_they_are_trusted_and_a_checkpoint_has_that_rule() {
    let carrier = tags(WRONG).embed_in(&module("store")).unwrap();
    let carrier = tags(STORE).embed_in(&carrier).unwrap();
    assert_eq!(DeclaredTags::of_module(&carrier).unwrap().unwrap().as_toml(), STORE);

    for trusts in [false, true] {
        let (mut checkpoint, replica) = (Vec::new(), Replica::new());
        with_rules(Replica::new(), trusts).snapshot().write_checkpoint(&mut checkpoint).unwrap();
        replica.restore(checkpoint.as_slice()).unwrap();

        assert_eq!(outlives_a_put(Canister::new(&replica, &Install::new(&carrier))), trusts);
        assert!(!outlives_a_put(Canister::new(&replica, &Install::new(&carrier).tags(tags("")))));
    }
}

#[test]
fn a_trusted_module_with_broken_tags_is_refused() {
    let broken = wat("", r#"(@custom "icp:public replica:tags" "queries.absent.provides = []")"#);

    assert!(matches!(
        with_rules(Replica::new(), true).install(&broken),
        Err(Error::InvalidTags(_))
    ));
    assert!(Replica::new().install(&broken).is_ok());
}

#[test]
fn a_distrusted_query_is_right_from_then_on_and_nothing_else_changes() {
    let replica = Replica::new();
    let store = Canister::new(&replica, &install("store").tags(tags(WRONG)));
    store.warm(["len"]);
    assert!(outlives_a_put(store));
    let (before, fork) = (replica.snapshot(), replica.fork());

    assert_eq!(before.distrust_tags(&store.call("len", ())).unwrap(), [(store.id, "len".into())]);

    assert_eq!(before.distrust_tags(&store.call("len", ())).unwrap(), []);
    assert_eq!((store.get::<u64>("len"), replica.snapshot().hash()), (1, before.hash()));
    store.put("c", "1");
    assert_eq!(store.outcome("len"), Outcome::Miss(Cause::State));
    assert!(store.query_with("get", ("a",)).outlived_update());

    let forked = Canister { replica: &fork, id: store.id };
    replica.set_tags(store.id, Some(tags(&format!("{WRONG}\n# Other tags.")))).unwrap();
    for store in [forked, store] {
        store.warm(["len"]);
        store.put("d", "1");
        assert!(store.query("len").outlived_update());
    }
}

#[test]
fn a_wrong_hit_of_a_composite_query_switches_off_its_callee() {
    for level in [Tracking::Environment, Tracking::Full] {
        let replica = at(level);
        let relay = Canister::named(&replica, "relay");
        let store = Canister::new(&replica, &install("store").tags(tags(WRONG)));
        let call = relay.call("forward_query", (store.id, "len", encode(())));
        let len = || forwarded::<u64>(&replica.query(&call).unwrap());
        len();
        store.put("a", "1");
        assert_eq!(len(), 0);

        assert_eq!(replica.snapshot().distrust_tags(&call).unwrap(), [(store.id, "len".into())]);

        assert_eq!(len(), 1);
    }
}
