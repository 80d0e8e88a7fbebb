//! Answers that outlive a write with no tags, on canisters that their compilers built.

use host_runtime::{
    Call, Cause, DeclaredTags, Install, Module, Options, Outcome, ReadSetReport, RefreshAhead,
    Replica, ReplicaBuilder, Response, Tracking,
};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::fixture::*;

fn recording() -> ReplicaBuilder {
    Replica::builder().read_sets()
}

fn report(replica: &Replica, method: &str) -> ReadSetReport {
    replica.read_set_reports().into_iter().find(|it| it.method == method).unwrap()
}

fn get(store: Canister<'_>, key: &str) -> (Outcome, bool) {
    let answer = store.query_with("get", (key,));
    (answer.outcome(), answer.outlived_update())
}

fn with_two_keys(replica: &Replica) -> Canister<'_> {
    let store = Canister::named(replica, "store");
    for key in ["a", "b", "a", "b"] {
        store.put(key, "old");
        get(store, &key.repeat(2));
    }
    ["a", "b"].into_iter().for_each(|key| _ = get(store, key));
    replica.catch_up();
    store
}

const KEPT: (Outcome, bool) = (Outcome::Hit, true);
const ENDED: (Outcome, bool) = (Outcome::Miss(Cause::State), false);

#[test]
fn an_entry_outlives_the_writes_to_other_keys_and_says_so() {
    for level in [Tracking::Environment, Tracking::Full] {
        let replica = recording().tracking(level).build();
        let store = with_two_keys(&replica);
        assert_eq!(get(store, "a"), (Outcome::Hit, false));

        store.put("b", "new");

        assert_eq!([get(store, "a"), get(store, "a"), get(store, "b")], [KEPT, KEPT, ENDED]);
        replica.upgrade(store.id, &install("store")).unwrap();
        assert_eq!(get(store, "a"), ENDED);
    }
}

#[test]
fn the_lower_levels_and_calls_that_pass_the_cache_by_record_nothing() {
    for level in [Tracking::Off, Tracking::Untracked] {
        let replica = recording().tracking(level).build();
        with_two_keys(&replica);
        assert!(replica.read_set_reports().is_empty());
    }
    let replica = recording().build();
    let store = Canister::named(&replica, "store");
    replica.query(&store.call("len", ()).options(Options::new().force())).unwrap();
    replica.inspect(&store.call("len", ())).unwrap();
    assert!(replica.read_set_reports().is_empty());
}

/// Random calls to a variant of `tricky`, each compared with level `off`. Returns the replica.
fn hostile(variant: &'static str, queries: &[&'static str]) -> Replica {
    let (mut rng, replica, off) =
        (ChaCha8Rng::seed_from_u64(1), recording().build(), at(Tracking::Off));
    let pair = [&replica, &off].map(|it| Canister::named(it, variant));
    for step in 0..2_500 {
        let name = *["a", "b", "c", "d", "e", "f", "auditor"].choose(&mut rng).unwrap();
        // The rules change only once scratch executions have long agreed.
        let update = match rng.random_range(0..200) {
            0..25 => Some(("put", name)),
            25 => Some(("grow", name)),
            26 if step > 1_200 => Some(("alias", name)),
            27 if step > 1_200 => Some(("pause", "yes")),
            28..34 => Some(("pause", "no")),
            _ => None,
        };
        let method = queries.choose(&mut rng).unwrap();
        let [ours, truth] = pair.map(|it| match update {
            Some((method, name)) => it.update(method, (name,)),
            None => Response::clone(&it.query_with(method, (name,))),
        });
        assert_eq!(ours, truth, "{variant}, step {step}: {update:?} or {method}({name})");
    }
    replica
}

#[test]
fn queries_that_write_and_decoders_that_read_the_state_are_kept_and_never_wrong() {
    let replica = hostile("tricky", &["get", "resolved", "scribble"]);

    for method in ["get", "resolved"] {
        let it = report(&replica, method);
        assert!(it.obstacle.is_none() && it.kept > it.recorded, "{it:?}");
    }
    assert!(!report(&replica, "scribble").is_switched_off);
}

#[test]
fn the_applications_code_before_every_method_causes_no_wrong_answer() {
    let [guarded, silent, decoded] = ["tricky-guarded", "tricky-silent", "tricky-decoded"]
        .map(|variant| report(&hostile(variant, &["get"]), "get"));

    assert_mentions(guarded.obstacle.unwrap(), "no guard");
    assert!(silent.recorded > 0 && decoded.recorded > 0, "{silent:?} {decoded:?}");
}

#[test]
fn each_method_with_no_read_sets_says_why() {
    let replica = hostile("tricky", &["address", "order", "version", "get"]);
    let canister = Canister::named(&replica, "tricky");
    canister.query_with("waste", ("a",));

    for method in ["address", "order"] {
        let it = report(&replica, method);
        assert!(it.is_switched_off && it.kept == 0, "{it:?}");
    }
    assert_mentions(report(&replica, "version").obstacle.unwrap(), "the canister's version");
    assert_mentions(report(&replica, "waste").obstacle.unwrap(), "more than the scratch memory");
    assert_eq!(report(&replica, "get").endings[0].place, "heap data");
    assert_mentions(
        report(&hostile("tricky-bump", &["get"]), "get").obstacle.unwrap(),
        "allocator",
    );
}

#[test]
fn a_difference_on_a_later_state_ends_the_methods_other_entries() {
    let replica = recording().build();
    let canister = Canister::named(&replica, "tricky");
    canister.query_with("late_address", ("a",));
    canister.update("put", ("auditor",));
    let fork = replica.fork();

    assert!(canister.query_with("late_address", ("a",)).decode::<bool>().unwrap());

    assert!(report(&replica, "late_address").is_switched_off);
    assert_eq!(replica.stats().entries, 0);
    assert!(fork.read_set_reports().is_empty());
}

/// A module whose allocator looks like Motoko's. `take` moves it on.
fn allocating(body: &str) -> Install {
    let text = format!(
        r#"(module (import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
            (import "ic0" "msg_reply" (func $reply)) (memory 17)
            (global $sp (mut i32) (i32.const 0x100000)) (global $hp (mut i32) (i32.const 0x100100))
            (func $hp (result i32) (global.get $hp))
            (func $allocate (param i32) (result i32) (call $hp) (drop (memory.size))
                (global.set $hp (i32.add (global.get $hp) (local.get 0))))
            (func $is_high (result i32) (i32.gt_u (call $allocate (i32.const 4)) (i32.const 0x101000)))
            (func (export "canister_update take") (drop (call $allocate (i32.const 0x1000))) (call $reply))
            {body})"#
    );
    Install::new(&Module::new(text).unwrap())
}

#[test]
fn a_method_that_traps_where_its_scratch_execution_answers_is_switched_off() {
    let replica = recording().build();
    let body = r#"(func (export "canister_query get") (if (call $is_high) (then unreachable)) (call $reply))"#;
    let canister = Canister::new(&replica, &allocating(body));
    (0..40).for_each(|key| _ = canister.query_number("get", key));
    canister.update("take", ());

    let traps = (40..110).filter(|key| canister.query_number("get", *key).reply().is_err());

    assert!(traps.count() > 38);
    assert!(report(&replica, "get").is_switched_off);
}

#[test]
fn a_read_set_does_not_hold_on_an_earlier_state_with_a_smaller_memory() {
    let install = allocating(
        r#"(func (export "canister_update grow") (drop (memory.grow (i32.const 1))) (call $reply))
        (func (export "canister_query get") (call $append (i32.const 0x110000) (i32.const 4)) (call $reply))"#,
    );
    let replica = recording().build();
    let canister = Canister::new(&replica, &install);
    let earlier = replica.snapshot();
    canister.update("grow", ());
    assert_eq!(canister.query("get").reply().unwrap(), [0; 4]);

    assert!(earlier.query(&canister.call("get", ())).unwrap().reply().is_err());
}

#[test]
fn a_composite_query_runs_out_of_instructions_only_where_a_plain_one_does() {
    let ask = |builder: ReplicaBuilder, limit| {
        let replica = builder.build();
        let (store, relay) = (with_two_keys(&replica), Canister::named(&replica, "relay"));
        (100..200).for_each(|key| _ = get(store, &key.to_string()));
        amend(&replica, |rules| rules.instruction_limit = limit);
        let answer = relay.query_with("total_len", (vec![store.id; 3],));
        (Response::clone(&answer), answer.cost().work)
    };
    let needed = ask(Replica::builder(), 10_000_000).1;

    assert!(ask(recording(), needed).0.reply().is_ok());
    assert_eq!(ask(recording(), needed - 1).0, ask(Replica::builder(), needed - 1).0);
}

#[test]
fn a_read_set_does_not_count_toward_the_entry_limit() {
    let replica = recording().entry_limit(200).build();

    assert_eq!(get(with_two_keys(&replica), "a"), (Outcome::Hit, false));
}

/// Its answer shows an address, but only once updates have moved the allocator far enough.
#[test]
fn the_audit_switches_off_a_method_whose_read_set_holds_for_a_wrong_answer() {
    let body = r#"(func (export "canister_query is_low") (i32.store (i32.const 0x100000) (call $is_high))
        (call $append (i32.const 0x100000) (i32.const 4)) (call $reply))"#;
    let replica = recording().build();
    let canister = Canister::new(&replica, &allocating(body));
    canister.query("is_low");
    canister.update("take", ());

    let audit = replica.audit(&canister.call("is_low", ())).unwrap();

    assert!(audit.answer.outlived_update());
    assert_mentions(audit.broken_promise.unwrap(), "though its read set holds");
    assert_eq!(canister.query("is_low").reply().unwrap(), [1, 0, 0, 0]);
    assert!(report(&replica, "is_low").is_switched_off);
}

#[test]
fn a_miss_that_only_a_scratch_execution_answers_is_marked_for_as_long_as_it_lives() {
    let replica = recording().build();
    let store = Canister::named(&replica, "store");
    store.put("a", "old");

    let marks: Vec<_> = (100..200).map(|key| get(store, &key.to_string()).1).collect();

    assert!(!marks[..32].contains(&true) && marks[64..].contains(&false), "{marks:?}");
    let marked = 100 + marks.iter().position(|it| *it).unwrap();
    assert_eq!([get(store, &marked.to_string()), get(store, "100")], [KEPT, (Outcome::Hit, false)]);
}

#[test]
fn a_method_that_does_not_pay_stops_recording_and_starts_again_when_it_does() {
    let replica = recording().build();
    let store = Canister::named(&replica, "store");
    store.put("a", "old");
    (1_000..3_000).for_each(|key| _ = get(store, &key.to_string()));
    let stopped = report(&replica, "get");
    assert_mentions(stopped.obstacle.unwrap(), "to repay");
    assert!(stopped.recorded < 1_000, "{}", stopped.recorded);

    for round in 0..150 {
        store.put("a", &round.to_string());
        ["b", "c", "d"].into_iter().for_each(|key| _ = get(store, key));
    }

    store.put("a", "new");
    assert_eq!(["b", "c", "d"].map(|key| get(store, key)), [KEPT; 3]);
}

#[test]
fn motoko_keeps_its_answers_while_its_collector_runs() {
    let (replica, off) = (recording().build(), at(Tracking::Off));
    let [forum, _] = [&replica, &off].map(|it| Canister::named(it, "forum"));
    let garbage = encode(("x".repeat(1_500_000),));
    for (step, request) in test_canisters::forum::traffic(3).take(1_500).enumerate() {
        let call = Call::new(forum.id, request.method).arg(request.arg).caller(request.caller);
        let [ours, truth] = [&replica, &off].map(|it| match request.is_update {
            true if step % 2 == 0 => {
                it.update(&Call::new(forum.id, "describe").arg(&garbage).caller(ALICE)).unwrap()
            }
            true => it.update(&call).unwrap(),
            false => Response::clone(&it.query(&call).unwrap()),
        });
        assert_eq!(ours, truth, "step {step}");
    }

    #[derive(candid::CandidType, serde::Deserialize)]
    struct Information {
        reclaimed: u128,
    }
    let information = forum.query_as(
        replica.snapshot().controllers(forum.id).unwrap()[0],
        "__motoko_runtime_information",
    );
    assert!(information.decode::<Information>().unwrap().reclaimed > 0);
    assert!(replica.stats().outlived_update > 300, "{:?}", replica.stats());
}

#[test]
fn a_timer_costs_no_hit_and_a_range_of_times_still_ends() {
    let replica = recording().tracking(Tracking::Full).build();
    let ticker = Canister::named(&replica, "ticker");
    let start = (START + 1_000 * SECOND.as_nanos() as u64,);
    let event = Canister::new(&replica, &install("event").candid(start).unwrap());
    let tick = || {
        replica.advance(10 * SECOND).unwrap();
        event.update("set_ready", (true,));
        [ticker.query("rings"), event.query("event_started")]
            .map(|it| (it.outcome(), it.outlived_update()))
    };
    (0..3).for_each(|_| _ = tick());
    let ticks = ticker.get::<u64>("ticks");

    assert_eq!(tick(), [KEPT; 2]);

    assert!(ticker.get::<u64>("ticks") > ticks);
    replica.advance(10_000 * SECOND).unwrap();
    assert_eq!(event.outcome("event_started"), Outcome::Miss(Cause::Time));
}

#[test]
fn a_composite_query_outlives_the_writes_that_its_callees_answers_do() {
    for level in [Tracking::Environment, Tracking::Full] {
        let replica = recording().tracking(level).build();
        let (store, relay) = (with_two_keys(&replica), Canister::named(&replica, "relay"));
        let ask = || {
            let answer = relay.query_with("forward_query", (store.id, "get", encode(("a",))));
            (answer.outcome(), answer.outlived_update())
        };
        ask();

        store.put("b", "new");
        assert_eq!(ask(), KEPT);
        store.put("a", "new");
        assert_eq!(ask(), ENDED);
        assert_mentions(
            report(&replica, "forward_query").obstacle.unwrap(),
            "calls other canisters",
        );
    }
}

#[test]
fn watches_and_refresh_ahead_execute_only_what_a_write_has_changed() {
    let replica = recording().refresh_ahead(RefreshAhead::new(100 * SECOND)).build();
    let store = with_two_keys(&replica);
    let _watch = replica.watch(&store.call("get", ("a",)));
    replica.catch_up();
    let before = replica.stats().refreshes;

    store.put("b", "new");
    replica.catch_up();

    assert_eq!(replica.stats().refreshes - before, 1);
    assert_eq!([get(store, "a"), get(store, "b")], [KEPT, (Outcome::Hit, false)]);
}

#[test]
fn a_fork_and_a_saved_cache_keep_read_sets_but_not_for_a_replica_without_them() {
    let (replica, file) = (recording().build(), tempfile::NamedTempFile::new().unwrap());
    let id = with_two_keys(&replica).id;
    replica.save_cache(file.path()).unwrap();
    let loaded = [recording(), Replica::builder()].map(|builder| {
        let replica = builder.build();
        let store = Canister::named(&replica, "store");
        ["a", "b", "a", "b"].into_iter().for_each(|key| store.put(key, "old"));
        replica.load_cache(file.path()).unwrap();
        replica
    });

    let outcomes = [&replica.fork(), &loaded[0], &loaded[1]].map(|replica| {
        let store = Canister { replica, id };
        store.put("b", "new");
        [get(store, "a"), get(store, "b")]
    });

    assert_eq!(outcomes, [[KEPT, ENDED], [KEPT, ENDED], [ENDED, ENDED]]);
}

#[test]
fn a_method_with_declared_tags_goes_by_those() {
    let replica = recording().build();
    let tags =
        "version = 2\nqueries.get.provides = ['{arg.0}']\nupdates.put.invalidates = ['{arg.0}']";
    let store =
        Canister::new(&replica, &install("store").tags(DeclaredTags::from_toml(tags).unwrap()));
    get(store, "a");

    store.put("b", "new");

    assert_eq!(get(store, "a"), KEPT);
    assert_mentions(report(&replica, "get").obstacle.unwrap(), "declared tags");
}

#[test]
fn in_the_background_each_miss_is_plain_and_its_entry_gets_a_read_set_later() {
    let replica = recording().work_in_background().build();
    let store = Canister::named(&replica, "store");
    get(store, "compiles");
    replica.catch_up();
    let store = with_two_keys(&replica);
    for key in 100..200 {
        assert!(!get(store, &key.to_string()).1);
        replica.catch_up();
    }

    store.put("b", "new");

    assert_eq!([get(store, "a"), get(store, "199"), get(store, "b")], [KEPT, KEPT, ENDED]);
}

#[test]
fn read_sets_count_toward_the_capacity() {
    let bytes = [Replica::builder(), recording()].map(|builder| {
        let replica = builder.build();
        let store = Canister::named(&replica, "store");
        store.put("a", &"x".repeat(50_000));
        store.put("b", &"x".repeat(500_000));
        ["a", "b"].map(|key| (get(store, key), replica.stats().bytes).1)
    });

    assert!(bytes[1][0] > bytes[0][0] + 50_000, "{bytes:?}");
    assert_eq!(
        bytes[1][1] - bytes[1][0],
        bytes[0][1] - bytes[0][0],
        "the second is past the limit"
    );
}
