//! Composite queries.

use host_runtime::{Answer, Cause, Options, Outcome, Principal, Replica, Response, Tracking};

use crate::fixture::*;

const TRACKED: [Tracking; 2] = [Tracking::Environment, Tracking::Full];

fn through(relay: Canister<'_>, callee: Principal, method: &str) -> Answer<Response> {
    relay.query_with("forward_query", (callee, method, encode(())))
}

#[test]
fn an_entry_depends_on_all_that_the_callee_read() {
    for level in TRACKED {
        let replica = at(level);
        let [relay, event] = ["relay", "event"].map(|name| Canister::named(&replica, name));
        let outcomes = || {
            ["title", "status", "cycles_left"]
                .map(|method| through(relay, event.id, method).outcome())
        };
        outcomes();

        replica.advance(SECOND).unwrap();
        assert_eq!(outcomes(), [Outcome::Hit, Outcome::Miss(Cause::Time), Outcome::Hit]);
        replica.add_cycles(event.id, 1).unwrap();
        assert_eq!(outcomes(), [Outcome::Hit, Outcome::Hit, Outcome::Miss(Cause::Balance)]);
        event.update("set_title", ("Finale",));
        assert_eq!(outcomes(), [Outcome::Miss(Cause::State); 3]);
        assert_eq!(forwarded::<String>(&through(relay, event.id, "title")), "Finale");
    }
}

#[test]
fn an_answer_that_caught_a_missing_or_stopped_callee_is_not_stored() {
    for level in TRACKED {
        let replica = at(level);
        let relay = Canister::named(&replica, "relay");
        let later = Principal::from_slice(&[7]);

        assert_eq!(forwarded_reject(&through(relay, later, "len")).code, 3);
        assert_eq!(replica.stats().entries, 0);
        replica.install(&install("store").id(later)).unwrap();
        replica.stop(later).unwrap();
        assert_mentions(forwarded_reject(&through(relay, later, "len")).message, "stopped");
        assert_eq!(replica.stats().entries, 0);
        replica.start(later).unwrap();
        assert_eq!(forwarded::<u64>(&through(relay, later, "len")), 0);
    }
}

#[test]
fn when_one_of_sixteen_shards_changes_one_callee_executes_again() {
    let replica = at(Tracking::Full);
    let relay = Canister::named(&replica, "relay");
    let shards = ["store"; 16].map(|name| Canister::named(&replica, name));
    let call = relay.call("total_len", (shards.map(|shard| shard.id).to_vec(),));
    replica.query(&call).unwrap();
    let before = replica.stats();

    shards[5].put("a", "1");
    let answer = replica.query(&call).unwrap();

    let after = replica.stats();
    assert_eq!(answer.decode::<u64>().unwrap(), 1);
    assert_eq!((after.misses - before.misses, after.hits - before.hits), (2, 15));
    let bypassed = replica.query(&call.options(Options::new().bypass())).unwrap();
    assert_eq!(answer.cost(), bypassed.cost());
    assert_eq!(replica.stats().hits, after.hits);
}

/// A query that goes through the relay `depth` times, and ends at its `is_locked`.
fn nested(relay: Canister<'_>, depth: usize) -> Answer<Response> {
    let (mut method, mut arg) = ("is_locked", encode(()));
    for _ in 0..depth {
        (method, arg) = ("forward_query", encode((relay.id, method, arg)));
    }
    relay.replica.query(&relay.call(method, ()).arg(arg)).unwrap()
}

#[test]
fn depth_is_limited_whatever_is_cached() {
    for level in Tracking::LEVELS {
        let replica = at(*level);
        let relay = Canister::named(&replica, "relay");

        for depth in [7, 6, 7, 8, 6] {
            match nested(relay, depth).reply() {
                Ok(_) => assert_eq!(depth, 6),
                Err(reject) => {
                    assert!(depth > 6 && reject.message().contains("6 nested calls"), "{reject}")
                }
            }
        }
    }
}

#[test]
fn the_instructions_of_a_call_graph_are_limited_whatever_is_cached() {
    let ask = |level, limit| {
        let replica = Replica::builder().tracking(level).instruction_limit(limit).build();
        let [relay, store] = ["relay", "store"].map(|name| Canister::named(&replica, name));
        [3, 2, 3, 2].map(|calls| relay.query_with("total_len", (vec![store.id; calls],)))
    };
    // Under a limit this low, the price of a sub-call does not depend on the limit.
    let cost = ask(Tracking::Off, 50_000_000)[0].cost().work;

    for level in Tracking::LEVELS {
        assert!(ask(*level, cost).iter().all(|answer| answer.reply().is_ok()));
        let answers = ask(*level, cost - 1);
        assert_eq!(
            answers.each_ref().map(|answer| answer.reply().is_ok()),
            [false, true, false, true]
        );
        assert_mentions(reject(&answers[2]), "exceeded the limit");
    }
}

#[test]
fn a_callback_sees_its_callers_changes_but_not_those_of_one_that_trapped() {
    let body = format!(
        r#"(table funcref (elem $on_reply $on_reply $cleanup)) (data (i32.const 200) "peek")
        (global $state (mut i64) (i64.const 0))
        (func $add (param i64) (global.set $state (i64.add (global.get $state) (local.get 0))))
        (func (export "canister_query peek") (call $answer (global.get $state)))
        (func $cleanup (param i32) (call $add (i64.const 100)))
        (func $on_reply (param i32)
            (call $add (i64.add (i64.const 10) (i64.mul (call $arg) (i64.const 1000))))
            (if (i64.lt_u (global.get $state) (i64.const 100)) (then unreachable))
            (call $answer (global.get $state)))
        (func (export "canister_composite_query twice") (call $add (i64.const 1)) (drop {call}) (drop {call}))"#,
        call = call_self(4, "(call $on_cleanup (i32.const 2) (i32.const 0))"),
    );
    let replica = at(Tracking::Off);
    let canister = Canister::new(&replica, &wat(CALL_IMPORTS, &body));

    assert_eq!(number(&canister.query("twice")), 111);
    assert_eq!(number(&canister.query("peek")), 0);
}

#[test]
fn a_composite_query_cannot_call_an_update_or_the_management_canister() {
    let replica = Replica::new();
    let relay = Canister::named(&replica, "relay");

    assert_mentions(
        forwarded_reject(&through(relay, relay.id, "noop")).message,
        "no query method 'noop'",
    );
    let management = Principal::management_canister();
    assert_mentions(
        forwarded_reject(&through(relay, management, "raw_rand")).message,
        "no query method 'raw_rand'",
    );
}

#[test]
fn a_sub_call_is_no_top_level_miss() {
    let replica = at(Tracking::Full);
    let [relay, event] = ["relay", "event"].map(|name| Canister::named(&replica, name));

    through(relay, event.id, "title");

    let stats = replica.stats();
    assert_eq!([stats.misses, stats.top_level().misses], [2, 1]);
}

/// `many` calls the method with the name at address 200, one call after another, as often as its
/// argument says. `tell` calls it once, and replies with the message of the reject.
fn caller<'a>(replica: &'a Replica, method: &str) -> Canister<'a> {
    let imports = format!(
        r#"{CALL_IMPORTS}
        (import "ic0" "msg_reject_msg_size" (func $message_size (result i32)))
        (import "ic0" "msg_reject_msg_copy" (func $message_copy (param i32 i32 i32)))"#
    );
    let body = format!(
        r#"(table funcref (elem $next $rejected)) (data (i32.const 200) "{method}")
        (global $left (mut i64) (i64.const -1))
        (func $next (param i32)
            (if (i64.eqz (global.get $left)) (then (call $reply) (return)))
            (global.set $left (i64.sub (global.get $left) (i64.const 1)))
            (drop {call}))
        (func $rejected (param i32)
            (if (i64.ge_s (global.get $left) (i64.const 0)) (then (return (call $next (i32.const 0)))))
            (call $message_copy (i32.const 300) (i32.const 0) (call $message_size))
            (call $append (i32.const 300) (call $message_size))
            (call $reply))
        (func (export "canister_query leaf") (call $reply))
        (func (export "canister_query trap") unreachable)
        (func (export "canister_query mute"))
        (func (export "canister_composite_query tell") (drop {call}))
        (func (export "canister_composite_query many") (global.set $left (call $arg)) (call $next (i32.const 0)))"#,
        call = call_self(method.len(), ""),
    );
    Canister::new(replica, &wat(&imports, &body))
}

#[test]
fn as_on_the_ic_99_sub_calls_fit_and_one_that_finds_no_method_is_not_among_them() {
    for &level in Tracking::LEVELS {
        for limit in [u64::MAX, 500_000_000] {
            let replica = Replica::builder().tracking(level).instruction_limit(limit).build();
            let (found, absent) = (caller(&replica, "leaf"), caller(&replica, "absent"));

            assert!(found.query_number("many", 99).reply().is_ok());
            assert_fails(&found.query_number("many", 100), "IC0526");
            assert!(absent.query_number("many", 150).reply().is_ok());
            assert_fails(&absent.query_number("many", u32::MAX.into()), "IC0526");
        }
    }
}

#[test]
fn unlike_an_updates_callback_a_composite_querys_sees_no_error_code_before_the_message() {
    let replica = Replica::new();
    for method in ["trap", "mute", "absent"] {
        let canister = caller(&replica, method);

        let (seen, direct) = (canister.query("tell"), canister.query(method));

        assert_eq!(seen.reply().unwrap(), reject(&direct).message().as_bytes());
        assert!(reject(&direct).message().starts_with("Canister "));
    }
}

#[test]
fn a_call_that_was_too_dear_is_tried_again_once_its_callee_has_stopped() {
    let body = r#"(data (i32.const 100) "peer") (data (i32.const 200) "get") (table funcref (elem $done))
        (func $done (param i32) (call $reply))
        (func (export "canister_query get") (call $reply))
        (func (export "canister_composite_query late") (local $turns i32)
            (loop (br_if 0 (i32.lt_u (local.tee $turns (i32.add (local.get $turns) (i32.const 1)))
                (i32.const 19850000))))
            (call $call_new (i32.const 100) (i32.const 4) (i32.const 200) (i32.const 3)
                (i32.const 0) (i32.const 0) (i32.const 0) (i32.const 0))
            (drop (call $call_perform)))"#;
    let replica = Replica::builder().instruction_limit(200_000_000).build();
    let peer = Canister::new(&replica, &wat(CALL_IMPORTS, body).id(Principal::from_slice(b"peer")));
    let caller = Canister::new(&replica, &wat(CALL_IMPORTS, body));
    assert_mentions(reject(&caller.query("late")), "limit");

    manage(&replica, "stop_canister", about(peer)).reply().unwrap();

    assert!(caller.query("late").reply().is_ok());
}
