//! Composite queries whose callee has declared tags.

use host_runtime::{Answer, DeclaredTags, Principal, Replica, Response, Tracking};

use crate::fixture::*;

const LIMIT: u64 = 10_000_000;
/// A turn of a loop costs ten instructions, so two such loops are past the limit.
const TURNS: u64 = 550_000;
const BURN: &str = r#"(func $burn (param $turns i64)
    (loop (br_if 0 (i64.gt_s (local.tee $turns (i64.sub (local.get $turns) (i64.const 1))) (i64.const 0)))))"#;

/// `get` is costly until `compact` has run. The tags are true of `compact`, and false of `add`.
fn store(replica: &Replica) -> Canister<'_> {
    let body = format!(
        r#"{BURN} (global $turns (mut i64) (i64.const {TURNS})) (global $value (mut i64) (i64.const 7))
        (func (export "canister_query get") (call $burn (global.get $turns)) (call $answer (global.get $value)))
        (func (export "canister_update compact") (global.set $turns (i64.const 0)))
        (func (export "canister_update add") (global.set $value (i64.const 8)))"#
    );
    let tags = "queries.get.provides = []
        updates.compact.invalidates = []
        updates.add.invalidates = []";
    Canister::new(replica, &wat("", &body).tags(DeclaredTags::from_toml(tags).unwrap()))
}

/// Its `get` asks the callee's, works for some turns, and passes the reply on.
fn relay(replica: &Replica, callee: Principal, turns: u64) -> Canister<'_> {
    let id: String = callee.as_slice().iter().map(|byte| format!("\\{byte:02x}")).collect();
    let body = format!(
        r#"{BURN} (table funcref (elem $pass_on)) (data (i32.const 100) "{id}get")
        (func $pass_on (param i32) (call $burn (i64.const {turns})) (call $answer (call $arg)))
        (func (export "canister_composite_query get")
            (call $call_new (i32.const 100) (i32.const 10) (i32.const 110) (i32.const 3)
                (i32.const 0) (i32.const 0) (i32.const 0) (i32.const 0))
            (drop (call $call_perform)))"#
    );
    Canister::new(replica, &wat(CALL_IMPORTS, &body))
}

#[test]
fn a_caller_is_charged_what_its_callee_costs_now() {
    for &level in Tracking::LEVELS {
        let replica = Replica::builder().tracking(level).instruction_limit(LIMIT).build();
        let store = store(&replica);
        let middle = relay(&replica, store.id, TURNS);
        let callers = [middle, relay(&replica, middle.id, 0)];
        for caller in callers {
            assert_mentions(reject(&caller.query("get")), "exceeded the limit");
        }

        store.update("compact", ());

        assert_eq!(callers.map(|caller| number(&caller.query("get"))), [7, 7], "{level}");
    }
}

#[test]
fn a_miss_never_rests_on_a_sub_call_that_outlived_an_update() {
    let replica = at(Tracking::Full);
    let store = store(&replica);
    let front = relay(&replica, store.id, 0);
    let seen = |answer: Answer<Response>| (number(&answer), answer.outlived_update());
    front.query_number("get", 0);

    store.update("add", ());

    assert_eq!(seen(front.query_number("get", 0)), (7, true));
    assert_eq!(seen(front.query_number("get", 1)), (8, false));
}

#[test]
fn a_wrong_answer_that_an_audit_found_does_not_come_back_once_it_is_removed() {
    let replica = at(Tracking::Full);
    let store = store(&replica);
    let call = relay(&replica, store.id, 0).call("get", ());
    replica.query(&call).unwrap();
    store.update("add", ());
    assert!(replica.audit(&call).unwrap().broken_promise.is_some());

    replica.remove(host_runtime::Selection::Key(call.key()));

    assert_eq!(number(&replica.query(&call).unwrap()), 8);
}
