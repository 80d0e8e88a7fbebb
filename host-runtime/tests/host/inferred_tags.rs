//! Tags that are found by experiment.

use std::sync::LazyLock;

use candid::utils::ArgumentEncoder;
use host_runtime::{
    Call, DeclaredTags, Error, InferredTags, Install, Module, Principal, Replica, Response,
    TagInference, Tracking, Traffic,
};
use test_canisters::ledger::{Account, InitArgs, Transfer};
use test_canisters::{Request, forum};

use crate::fixture::*;

/// `step` is called with each number below `steps`.
fn infer(
    install: &Install,
    steps: u64,
    step: impl Fn(&mut Traffic<'_>, Principal, u64) -> Result<(), Error>,
) -> InferredTags {
    let replay = |traffic: &mut Traffic<'_>| {
        let id = traffic.replica().install(install)?;
        (0..steps).try_for_each(|number| step(traffic, id, number)).map(|()| id)
    };
    TagInference::new(Replica::builder()).run(replay).unwrap()
}

/// The tags in a table of the file, or `None` if the method is undeclared.
fn rule(inferred: &InferredTags, table: &str) -> Option<Vec<String>> {
    let (_, rest) = inferred.tags.as_toml().split_once(&format!("[{table}]\n"))?;
    let list = rest.split_once("]\n").unwrap().0;
    let mut tags: Vec<_> = list.split('"').skip(1).step_by(2).map(str::to_owned).collect();
    tags.sort();
    Some(tags)
}

fn user(number: u64) -> Principal {
    Principal::from_slice(&[number as u8 % 7, 9])
}

fn ledger() -> InferredTags {
    let install = install("ledger").candid((InitArgs::new((0..7).map(user), 1_000_000),)).unwrap();
    infer(&install, 24, |traffic, id, number| {
        let subaccount = number.is_multiple_of(3).then(|| vec![0; 32]);
        let transfer =
            Transfer { to: Account { owner: user(number * 3 + 1), subaccount }, amount: 20 };
        traffic
            .update(&Call::new(id, "icrc1_transfer").candid((transfer,))?.caller(user(number)))?;
        traffic.query(&Call::new(id, "icrc1_symbol"))?;
        traffic.query(&Call::new(id, "icrc1_balance_of").candid((Account::from(user(0)),))?)
    })
}

#[test]
fn a_ledger_gets_tags_by_owner_with_the_fee_collector_that_nobody_asked_for() {
    let inferred = ledger();

    // The trace has no burn and no mint, so only made-up transfers change the supply.
    assert_eq!(
        rule(&inferred, "updates.icrc1_transfer").unwrap(),
        [
            "get_transactions",
            "icrc1_balance_of owner={arg.0.to.owner}",
            "icrc1_balance_of owner={caller}",
            "icrc1_balance_of owner={init.0.fee_collector.owner}",
            "icrc1_total_supply",
            "transaction_count",
        ]
    );
    assert_eq!(
        rule(&inferred, "queries.icrc1_balance_of").unwrap(),
        ["icrc1_balance_of owner={arg.0.owner}"]
    );
    assert_eq!(rule(&inferred, "queries.icrc1_name").unwrap(), [""; 0]);
    let hits = inferred.hits;
    assert_eq!((hits.queries, hits.without_tags, hits.with_tags), (12, 0, hits.ceiling));
    assert_eq!(ledger().tags.as_toml(), inferred.tags.as_toml());
}

static FORUM: LazyLock<InferredTags> = LazyLock::new(|| {
    let requests: Vec<_> = forum::traffic(1).take(3_000).collect();
    infer(&install("forum"), 3_000, |traffic, id, number| {
        let request = &requests[number as usize];
        let call = Call::new(id, request.method).arg(&request.arg).caller(request.caller);
        if request.is_update { traffic.update(&call).map(drop) } else { traffic.query(&call) }
    })
});

#[test]
fn a_motoko_canister_gets_tags_by_text_by_caller_and_by_a_pair() {
    assert_eq!(rule(&FORUM, "updates.write").unwrap(), ["latest 0={arg.0}", "read", "size"]);
    assert_eq!(rule(&FORUM, "updates.describe").unwrap(), ["bio 0={caller}"]);
    assert_eq!(rule(&FORUM, "updates.follow").unwrap(), ["following caller={caller}"]);
    // Nothing in a like names the author, whose karma it changes.
    assert_eq!(
        rule(&FORUM, "updates.like").unwrap(),
        ["has_liked caller={caller} 0={arg.0}", "karma", "read 0={arg.0}"]
    );
}

#[test]
fn a_key_that_ignores_case_makes_no_tag_although_the_trace_has_only_lower_case() {
    assert_eq!(rule(&FORUM, "updates.claim").unwrap(), ["whois"]);
}

/// Runs `calls` with the tags at level `full`, and compares each answer with that of no cache. Gives the hits.
fn hits_with(tags: &DeclaredTags, install: &Install, calls: impl Iterator<Item = Request>) -> u64 {
    let (full, off) = (at(Tracking::Full), at(Tracking::Off));
    let id = full.install(&install.clone().tags(tags.clone())).unwrap();
    off.install(install).unwrap();
    for (step, Request { is_update, method, caller, arg }) in calls.enumerate() {
        let call = Call::new(id, method).arg(arg).caller(caller);
        let [ours, truth] = [&full, &off].map(|replica| match is_update {
            true => replica.advance(SECOND).and_then(|()| replica.update(&call)).unwrap(),
            false => Response::clone(&replica.query(&call).unwrap()),
        });
        assert_eq!(ours, truth, "step {step}, {method}: {}", tags.as_toml());
    }
    full.stats().hits
}

fn request(
    method: &'static str,
    is_update: bool,
    caller: Principal,
    args: impl ArgumentEncoder,
) -> Request {
    Request { is_update, method, caller, arg: encode(args) }
}

fn infer_from(install: &Install, calls: impl Iterator<Item = Request>) -> InferredTags {
    let calls: Vec<_> = calls.collect();
    infer(install, calls.len() as u64, |traffic, id, number| {
        let Request { is_update, method, caller, arg } = &calls[number as usize];
        let call = Call::new(id, *method).arg(arg).caller(*caller);
        match is_update {
            true => traffic.advance(SECOND).and_then(|()| traffic.update(&call)).map(drop),
            false => traffic.query(&call),
        }
    })
}

#[test]
fn an_update_that_only_ever_failed_drops_everything_when_it_succeeds() {
    let methods = r#"(func (export "canister_update add")
        (if (i32.eq (call $key) (i32.const 77)) (then (call $bump (i32.const 10)))) (call $reply))
        (data (i32.const 11) "\01")"#;
    let install = counters(methods, "add : (nat8) -> ()");
    let round =
        |key: u8| [request("add", true, ALICE, (key,)), request("get", false, ALICE, (10_u8,))];
    let inferred = infer(&install, 40, add_and_get);

    assert_eq!(hits_with(&inferred.tags, &install, [1, 2, 77, 3].into_iter().flat_map(round)), 2);
}

#[test]
fn a_rare_payout_drops_everything_whether_the_trace_had_one_or_not() {
    let rounds = |count: u128| {
        (0..count).flat_map(|number| {
            let balance = |account| request("balance", false, ALICE, (account,));
            [
                request("deposit", true, ALICE, (number % 10, 5_u128)),
                balance(50 + number % 10),
                balance(number % 7),
            ]
        })
    };
    for learned in [200, 1_400] {
        let inferred = infer_from(&install("jackpot"), rounds(learned));

        let hits = hits_with(&inferred.tags, &install("jackpot"), rounds(2_100));
        assert!(hits > 2_100, "{hits}: {}", inferred.tags.as_toml());
    }
}

#[test]
fn thresholds_that_the_trace_never_crossed_leave_no_wrong_answer() {
    let traffic = |votes: u128| {
        let posts = (0..20).map(|number| request("post", true, ALICE, (format!("post {number}"),)));
        posts.chain((0..votes).flat_map(|number| {
            let voter = Principal::self_authenticating(number.to_le_bytes());
            let about = ["title", "votes", "is_famous"]
                .map(|method| request(method, false, BOB, (number * 7 % 20,)));
            let lists = ["featured", "popular"].map(|method| request(method, false, BOB, ()));
            [request("vote", true, voter, (number % 20,))].into_iter().chain(about).chain(lists)
        }))
    };
    let inferred = infer_from(&install("board"), traffic(160));

    assert_eq!(
        rule(&inferred, "updates.vote").unwrap(),
        ["is_famous 0={arg.0}", "popular", "votes 0={arg.0}"]
    );
    assert!(hits_with(&inferred.tags, &install("board"), traffic(600)) > 900);
}

#[test]
fn a_heartbeat_that_wakes_up_drops_everything() {
    let methods = format!(
        r#"{ADD} (func (export "canister_heartbeat")
            (i32.store8 (i32.const 20) (i32.ge_u (i32.load8_u (i32.const 10)) (i32.const 250))))"#
    );
    let install = counters(&methods, "add : (nat8) -> ()");
    let rounds = |count, keys: u8| {
        (0..count).flat_map(move |it: u8| {
            [request("add", true, ALICE, (10 + it % keys,)), request("get", false, ALICE, (20_u8,))]
        })
    };
    let inferred = infer_from(&install, rounds(60, 5));

    assert_eq!(rule(&inferred, "heartbeat").unwrap(), [""; 0]);
    assert_eq!(hits_with(&inferred.tags, &install, rounds(255, 1)), 249);
}

#[test]
fn a_heartbeat_is_not_harmless_if_an_update_that_never_ran_can_wake_it_on_the_same_path() {
    let methods = format!(
        r#"{ADD} (func (export "canister_update set_rate") (i32.store8 (i32.const 300) (call $key)) (call $reply))
        (func (export "canister_heartbeat")
            (i32.store8 (i32.const 400) (i32.add (i32.load8_u (i32.const 400)) (i32.load8_u (i32.const 300)))))
        (func (export "canister_query accrued") (call $show (i32.const 400)))"#
    );
    let types = "add : (nat8) -> (); set_rate : (nat8) -> (); accrued : () -> (nat8) query";
    let round =
        |key: u8| [request("add", true, ALICE, (key % 5,)), request("accrued", false, ALICE, ())];

    let inferred = infer_from(&counters(&methods, types), (0..60).flat_map(round));

    assert_eq!(rule(&inferred, "heartbeat").unwrap(), ["accrued"]);
}

#[test]
fn a_write_is_tried_past_the_threshold_that_another_one_crosses() {
    let methods = r#"
        (func (export "canister_update join")
            (global.set $other (i32.add (global.get $other) (i32.const 1))) (call $reply))
        (func (export "canister_update vote") (call $bump (i32.const 400)) (call $reply))
        (func (export "canister_query tally") (call $show
            (select (i32.const 400) (i32.const 401) (i32.ge_u (global.get $other) (i32.const 500)))))"#;
    let types = "join : () -> (); vote : () -> (); tally : () -> (nat8) query";
    let round = |_| {
        [("join", true), ("vote", true), ("tally", false)].map(|it| request(it.0, it.1, ALICE, ()))
    };

    let inferred = infer_from(&counters(methods, types), (0..60).flat_map(round));

    assert_eq!(rule(&inferred, "updates.vote").unwrap(), ["tally"]);
}

#[test]
fn the_sample_of_format_3_keeps_to_its_paths_and_to_its_code() {
    let tags = DeclaredTags::from_toml(include_str!("../samples/tags-v3.toml")).unwrap();
    let round =
        |key: u8| [request("add", true, ALICE, (key,)), request("get", false, ALICE, (10_u8,))];
    let hits = |install| hits_with(&tags, &install, [1, 2, 3, 200, 4].into_iter().flat_map(round));
    let with_limit = |limit: u8, types| {
        let add = format!(
            r#"(func (export "canister_update add") (call $bump (call $key))
                (if (i32.gt_u (call $key) (i32.const {limit})) (then (call $bump (i32.const 10)))) (call $reply))"#
        );
        counters(&add, types)
    };

    assert_eq!(hits(with_limit(199, "add : (nat8) -> ()")), 3);
    assert_eq!(hits(with_limit(199, "add : (key : nat8) -> ()")), 3);
    let other = with_limit(198, "add : (nat8) -> ()");
    assert_mentions(&tags.check(other.module()).unwrap()[0], "inferred for other code");
    assert_eq!(hits(other), 0);
}

#[test]
fn a_rule_that_the_audit_finds_wrong_is_withdrawn() {
    let methods = r#"
        (func (export "canister_update add") (call $bump (call $key))
            (global.set $other (i32.add (global.get $other) (i32.const 1))) (call $reply))
        (func (export "canister_query is_old")
            (i32.store8 (i32.const 500) (i32.gt_u (global.get $other) (i32.const 1500))) (call $show (i32.const 500)))"#;

    let inferred = infer(&counters(methods, "add : (nat8) -> ()"), 1_600, |traffic, id, number| {
        add_and_get(traffic, id, number)?;
        traffic.query(&Call::new(id, "is_old"))
    });

    assert_eq!(rule(&inferred, "queries.is_old"), None);
    assert_mentions(inferred.tags.as_toml(), "query 'is_old': with the rules that were inferred");
}

/// Counters at the addresses of 256 keys. Its methods take one `nat8`, whose byte is at offset 7.
fn counters(methods: &str, types: &str) -> Install {
    let interface = format!("service : {{ get : (nat8) -> () query; {types} }}");
    let text = format!(
        r#"(module
            (import "ic0" "msg_arg_data_copy" (func $arg_copy (param i32 i32 i32)))
            (import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
            (import "ic0" "msg_reply" (func $reply))
            (import "ic0" "time" (func $time (result i64)))
            (import "ic0" "canister_version" (func $version (result i64)))
            (memory 1)
            (global $other (mut i32) (i32.const 0))
            (func $key (result i32)
                (call $arg_copy (i32.const 1000) (i32.const 7) (i32.const 1))
                (i32.load8_u (i32.const 1000)))
            (func $bump (param i32)
                (i32.store8 (local.get 0) (i32.add (i32.load8_u (local.get 0)) (i32.const 1))))
            (func $show (param i32) (call $append (local.get 0) (i32.const 1)) (call $reply))
            (func (export "canister_query get") (call $show (call $key)))
            {methods}
            (@custom "icp:public candid:service" {interface:?}))"#
    );
    Install::new(&Module::new(text).unwrap())
}

fn add_and_get(traffic: &mut Traffic<'_>, id: Principal, number: u64) -> Result<(), Error> {
    traffic.update(&Call::new(id, "add").candid((number as u8 % 10 + 10,))?)?;
    traffic.query(&Call::new(id, "get").candid((number as u8 % 7 + 10,))?)
}

const ADD: &str = r#"(func (export "canister_update add") (call $bump (call $key)) (call $reply))"#;

#[test]
fn a_key_needs_enough_calls_and_enough_different_values() {
    let install = counters(ADD, "add : (nat8) -> ()");

    assert_eq!(rule(&infer(&install, 40, add_and_get), "updates.add").unwrap(), ["get 0={arg.0}"]);
    assert_eq!(rule(&infer(&install, 5, add_and_get), "updates.add"), None);
}

#[test]
fn an_update_that_the_trace_never_calls_can_widen_the_rule_of_another() {
    let methods = r#"
        (func (export "canister_update mirror") (global.set $other (i32.const 1)) (call $reply))
        (func (export "canister_update add")
            (call $bump (call $key))
            (if (global.get $other) (then (call $bump (i32.const 0))))
            (call $reply))"#;

    let inferred =
        infer(&counters(methods, "add : (nat8) -> (); mirror : () -> ()"), 40, add_and_get);

    assert_eq!(rule(&inferred, "updates.add").unwrap(), ["get"]);
    assert_eq!(rule(&inferred, "updates.mirror"), None);
}

#[test]
fn a_write_that_changes_only_a_later_answer_invalidates_it() {
    let methods = r#"
        (func (export "canister_update add") (call $bump (call $key)) (call $bump (i32.const 500)) (call $reply))
        (func (export "canister_query sealed")
            (call $show (select (i32.const 500) (i32.const 501)
                (i64.gt_u (call $time) (i64.const 1_700_003_600_000_000_000)))))
        (func (export "canister_query versioned") (drop (call $version)) (call $reply))"#;

    let inferred = infer(&counters(methods, "add : (nat8) -> ()"), 40, add_and_get);

    assert_eq!(rule(&inferred, "updates.add").unwrap(), ["get 0={arg.0}", "sealed"]);
    assert_mentions(inferred.tags.as_toml(), "query 'versioned': it reads the canister's version");
}

#[test]
fn a_write_that_stores_the_time_is_found_although_the_trace_never_moves_it() {
    let methods = r#"
        (func $stamp (export "canister_init") (i64.store (i32.const 500) (call $time)))
        (func (export "canister_update add") (call $bump (call $key)) (call $stamp) (call $reply))
        (func (export "canister_query modified") (call $show (i32.const 503)))"#;

    let inferred = infer(&counters(methods, "add : (nat8) -> ()"), 40, add_and_get);

    assert_eq!(rule(&inferred, "updates.add").unwrap(), ["get 0={arg.0}", "modified"]);
}

#[test]
fn a_key_that_may_be_asked_for_without_its_extension_makes_no_tag() {
    // A key is a text of five bytes, such as `ab.js`. With `$shortest` at 2, `ab` stands for it too.
    let rule_with = |shortest: u8| {
        let methods = format!(
            r#"(func $slot (param $shortest i32) (result i32) (local $length i32)
                (local.set $length (call $key))
                (if (i32.and (i32.ne (local.get $length) (i32.const 5))
                        (i32.ne (local.get $length) (local.get $shortest)))
                    (then (return (i32.const 600))))
                (i64.store (i32.const 1008) (i64.const 0x736a2e0000))
                (call $arg_copy (i32.const 1008) (i32.const 8) (local.get $length))
                (i32.add (i32.const 2000)
                    (i32.wrap_i64 (i64.rem_u (i64.load (i32.const 1008)) (i64.const 60013)))))
            (func (export "canister_update put")
                (if (i32.ne (call $key) (i32.const 5)) (then unreachable))
                (call $bump (call $slot (i32.const 5)))
                ;; Made-up names would collide with others in so small a table.
                (if (i32.ne (i32.load8_u (i32.const 1010)) (i32.const 0x2e)) (then unreachable))
                (call $reply))
            (func (export "canister_query file") (call $show (call $slot (i32.const {shortest}))))"#
        );
        let install = counters(&methods, "put : (text) -> (); file : (text) -> () query");
        let inferred = infer(&install, 40, |traffic, id, number| {
            traffic.update(&Call::new(id, "put").candid((format!("a{}.js", number % 10),))?)?;
            traffic.query(&Call::new(id, "file").candid((format!("a{}.js", number % 7),))?)
        });
        rule(&inferred, "updates.put").unwrap()
    };

    assert_eq!([rule_with(5), rule_with(2)], [["file 0={arg.0}"], ["file"]]);
}

#[test]
fn a_heartbeat_is_tried_at_later_times_too() {
    let methods = r#"
        (func (export "canister_heartbeat")
            (if (i64.gt_u (call $time) (i64.const 1_700_086_400_000_000_000))
                (then (call $bump (i32.const 500)))))
        (func (export "canister_query daily") (call $show (i32.const 500)))
        (func (export "canister_query \"odd\" {name}\n") (call $show (i32.const 501)))"#;

    let inferred = infer(&counters(methods, ""), 40, |traffic, id, _| {
        traffic.advance(SECOND)?;
        traffic.query(&Call::new(id, "\"odd\" {name}\n"))
    });

    assert_eq!(rule(&inferred, "heartbeat").unwrap(), ["daily"]);
    assert_eq!((inferred.hits.without_tags, inferred.hits.with_tags), (0, 10));
}

#[test]
fn only_the_traffic_to_the_last_module_counts() {
    let (first, last) = (counters(ADD, "add : (nat8) -> ()"), counters(ADD, "add : (nat8) -> ();"));

    let inferred = infer(&first, 40, |traffic, id, number| {
        if number == 37 {
            traffic.replica().upgrade(id, &last)?;
        }
        add_and_get(traffic, id, number)
    });

    assert_eq!(rule(&inferred, "updates.add"), None);
}
