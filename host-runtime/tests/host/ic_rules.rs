//! Rules of the IC that a canister can observe, and what the first release did instead.

use host_runtime::{Install, Outcome, Principal, Protocol, Replica, Tracking};
use ic_management_canister_types::{
    CanisterSettings, CreateCanisterArgs, ProvisionalTopUpCanisterArgs,
};

use crate::checkpoints::{checkpoint, restored};
use crate::fixture::*;

/// What `scenario` gives today, and what it gave in the first release.
fn now_and_then<T>(scenario: impl Fn(&Replica) -> T) -> [T; 2] {
    now_and_under(Protocol::V1, scenario)
}

fn forward(
    relay: Canister<'_>,
    callee: Principal,
    method: &str,
    arg: Vec<u8>,
    cycles: u128,
) -> Forwarded {
    relay.update("forward", (callee, method, arg, cycles)).decode().unwrap()
}

/// Makes a call to the canister with this index, whose method's name is at address 200.
fn call_to(index: &str, name_size: usize, callback: i32, between: &str) -> String {
    format!(
        "(i32.store8 (i32.const 107) {index}) (i32.store16 (i32.const 108) (i32.const 0x0101))
         (call $call_new (i32.const 100) (i32.const 10) (i32.const 200) (i32.const {name_size})
             (i32.const {callback}) (i32.const 0) (i32.const {callback}) (i32.const 0))
         {between}
         (call $call_perform)"
    )
}

#[test]
fn attached_cycles_can_be_taken_until_the_message_that_replied_ends() {
    let imports = r#"(import "ic0" "msg_cycles_accept" (func $accept (param i64) (result i64)))"#;
    let body = r#"(func (export "canister_update take") (call $reply) (drop (call $accept (i64.const 30))))"#;

    let balances = now_and_then(|replica| {
        let relay = Canister::new(replica, &install("relay").cycles(100));
        let taker = Canister::new(replica, &wat(imports, body).cycles(0));
        forward(relay, taker.id, "take", encode(()), 100).unwrap();
        (relay.balance(), taker.balance())
    });

    assert_eq!(balances, [(70, 30), (100, 0)]);
}

#[test]
fn a_one_way_call_logs_no_trap() {
    let body = format!(
        r#"(data (i32.const 200) "noop") (func (export "canister_update noop") (call $reply))
        (func (export "canister_update notify") (call $answer (i64.extend_i32_u (block (result i32) {}))))"#,
        call_to("(i32.const 0)", 4, -1, ""),
    );
    let (replica, log) = with_log(Replica::builder());

    assert_eq!(number(&Canister::new(&replica, &wat(CALL_IMPORTS, &body)).update("notify", ())), 0);

    assert_eq!(*log.lock().unwrap(), []);
}

#[test]
fn the_target_of_a_query_has_its_certificate_however_the_calls_come_back_to_it() {
    let imports = format!(
        r#"{CALL_IMPORTS} (import "ic0" "data_certificate_present" (func $present (result i32)))
        (import "ic0" "call_data_append" (func $data (param i32 i32)))"#
    );
    // The argument is a path: a byte for each canister's index plus one, and then zeros.
    let body = format!(
        r#"(data (i32.const 200) "walk") (table funcref (elem $pass))
        (func $pass (param i32) (call $answer (call $arg)))
        (func (export "canister_composite_query walk")
            (if (i64.eqz (call $arg)) (then (return (call $answer (i64.extend_i32_u (call $present))))))
            (drop (block (result i32) {})))"#,
        call_to(
            "(i32.sub (i32.load8_u (i32.const 0)) (i32.const 1))",
            4,
            0,
            "(call $data (i32.const 1) (i32.const 8))"
        ),
    );
    let replica = at(Tracking::Full);
    let [a, b, c] = [(); 3].map(|()| Canister::new(&replica, &wat(&imports, &body)));

    // Queries to different targets make the same sub-calls, and must not share their answers.
    for (target, path, is_present) in [
        (a, 0x01, 1),
        (b, 0x01, 0),
        (a, 0x0102, 1),
        (c, 0x0102, 0),
        (b, 0x0102, 0),
        (b, 0x02_0103, 1),
        (a, 0x02_0103, 0),
    ] {
        assert_eq!(number(&target.query_number("walk", path)), is_present, "{path:x}");
        assert_eq!(target.query_number("walk", path).outcome(), Outcome::Hit);
    }
}

/// Its memory is low once `grow` has run. `grow_and_ask` queues `grow` and then `runs`.
fn hooked(replica: &Replica) -> Canister<'_> {
    let body = format!(
        r#"(table funcref (elem $ignore $pass)) (global $runs (mut i64) (i64.const 0))
        (func $ignore (param i32)) (func $pass (param i32) (call $answer (call $arg)))
        (func (export "canister_on_low_wasm_memory") (global.set $runs (i64.add (global.get $runs) (i64.const 1))))
        (func (export "canister_update grow") (drop (memory.grow (i32.const 2))) (call $reply))
        (func (export "canister_query runs") (call $answer (global.get $runs)))
        (func (export "canister_update grow_and_ask")
            (i32.store (i32.const 200) (i32.const 0x776f7267)) (drop (block (result i32) {}))
            (i32.store (i32.const 200) (i32.const 0x736e7572)) (drop (block (result i32) {})))"#,
        call_to("(i32.const 0)", 4, 0, ""),
        call_to("(i32.const 0)", 4, 1, ""),
    );
    let canister = Canister::new(replica, &wat(CALL_IMPORTS, &body));
    let [wasm_memory_limit, wasm_memory_threshold] =
        [4_u64, 2].map(|pages| Some((pages << 16).into()));
    configure(
        canister,
        CanisterSettings { wasm_memory_limit, wasm_memory_threshold, ..Default::default() },
    );
    canister
}

#[test]
fn the_hook_for_low_memory_runs_before_waiting_requests() {
    assert_eq!(now_and_then(|replica| number(&hooked(replica).update("grow_and_ask", ()))), [1, 0]);
}

#[test]
fn the_hook_for_low_memory_does_not_run_again_after_a_stop() {
    let runs = now_and_then(|replica| {
        let canister = hooked(replica);
        canister.update("grow", ());
        replica.stop(canister.id).unwrap();
        replica.start(canister.id).unwrap();
        number(&canister.query("runs"))
    });

    assert_eq!(runs, [1, 2]);
}

#[test]
fn a_wrong_sender_version_fails_the_call_and_returns_its_cycles() {
    let create = |replica: &Replica, version| {
        let relay = Canister::new(replica, &install("relay").cycles(100));
        let arg =
            encode((CreateCanisterArgs { settings: None, sender_canister_version: version },));
        let code = forward(relay, MANAGEMENT, "create_canister", arg, 40).err().map(|it| it.code);
        (code, relay.balance())
    };

    assert_eq!(now_and_then(|replica| create(replica, Some(2))), [(Some(5), 100), (None, 60)]);
    for version in [None, Some(1)] {
        assert_eq!(create(&Replica::new(), version), (None, 60));
    }
}

#[test]
fn a_start_or_stop_that_changes_nothing_raises_the_version() {
    let rises = now_and_then(|replica| {
        let canister = Canister::new(replica, &wat("", ""));
        ["start_canister", "stop_canister", "stop_canister"].map(|method| {
            let before = status(canister).version;
            manage(replica, method, about(canister)).reply().unwrap();
            status(canister).version > before
        })
    });

    assert_eq!(rises, [[true; 3], [false, true, false]]);
}

#[test]
fn a_call_between_canisters_may_have_ten_mebibytes_with_its_name() {
    let imports = format!(
        r#"{CALL_IMPORTS} (import "ic0" "call_data_append" (func $data (param i32 i32)))
        (import "ic0" "msg_arg_data_size" (func $size (result i32)))"#
    );
    let body = format!(
        r#"(data (i32.const 200) "size") (table funcref (elem $pass))
        (func $pass (param i32) (call $answer (call $arg)))
        (func (export "canister_query size") (call $answer (i64.extend_i32_u (call $size))))
        (func (export "canister_update send") (export "canister_composite_query ask")
            (drop (memory.grow (i32.const 160))) (drop (block (result i32) {})))"#,
        call_to("(i32.const 0)", 4, 0, "(call $data (i32.const 0) (i32.wrap_i64 (call $arg)))"),
    );
    let (replica, most) = (Replica::new(), (10 << 20) - 4);
    let canister = Canister::new(&replica, &wat(&imports, &body));

    assert_eq!(number(&canister.update_number("send", most)), most);
    assert_eq!(number(&canister.query_number("ask", most)), most);
    assert_fails(&canister.update_number("send", most + 1), "IC0504");
    let then = under(Protocol::V1, &replica, || canister.update_number("send", most));
    assert_mentions(reject(&then), "the limit is 2097152");
}

/// `flood` calls the first three canisters until each queue is full, and replies how often it did.
fn flooder(callback: &str) -> Install {
    let body = format!(
        r#"(table funcref (elem $callback)) (func $callback (param i32) {callback})
        (func $flood (result i64) (local $sent i64) (local $callee i32)
            (loop
                (loop (if (i32.eqz (block (result i32) {call}))
                    (then (local.set $sent (i64.add (local.get $sent) (i64.const 1))) (br 1))))
                (br_if 0 (i32.lt_u (local.tee $callee (i32.add (local.get $callee) (i32.const 1))) (i32.const 3))))
            (local.get $sent))
        (func (export "canister_update flood") (export "canister_composite_query ask") (call $answer (call $flood)))
        (func (export "canister_heartbeat") (drop (call $flood)))"#,
        call = call_to("(local.get $callee)", 0, 0, ""),
    );
    wat(CALL_IMPORTS, &body)
}

#[test]
fn five_hundred_calls_may_be_open_to_each_callee() {
    let sent =
        now_and_then(|replica| number(&Canister::new(replica, &flooder("")).update("flood", ())));

    assert_eq!(sent, [1_500, 500]);
    assert_eq!(number(&Canister::new(&Replica::new(), &flooder("")).query("ask")), 1_500);
}

#[test]
fn a_restored_canister_knows_whom_its_open_calls_wait_for() {
    let replica = Replica::new();
    replica.install(&flooder("(drop (call $flood))")).unwrap();
    replica.advance(SECOND).unwrap();
    let copy = restored(Replica::builder(), &checkpoint(&replica));

    let hashes = [replica, copy].map(|replica| {
        replica.advance(SECOND).unwrap();
        replica.snapshot().hash()
    });

    assert_eq!(hashes[0], hashes[1]);
}

#[test]
fn a_canister_may_top_another_up() {
    let results = now_and_then(|replica| {
        let relay = Canister::new(replica, &install("relay").cycles(1));
        let arg =
            encode((ProvisionalTopUpCanisterArgs { canister_id: relay.id, amount: 6_u8.into() },));
        let result = forward(relay, MANAGEMENT, "provisional_top_up_canister", arg, 1);
        (result.err().map(|reject| reject.code), relay.balance())
    });

    assert_eq!(results, [(None, 7), (Some(3), 1)]);
}

#[test]
fn steps_of_the_first_release_share_no_version_with_todays() {
    let (replica, file) = (Replica::new(), tempfile::NamedTempFile::new().unwrap());
    Canister::named(&replica, "store").warm(["len"]);
    replica.save_cache(file.path()).unwrap();

    let hits = now_and_then(|replica| {
        replica.load_cache(file.path()).unwrap();
        Canister::named(replica, "store").outcome("len").is_hit()
    });

    assert_eq!(hits, [true, false]);
}

#[test]
fn externref_works_wherever_a_type_can_stand() {
    let body = r#"(table $refs 2 externref) (elem (table $refs) (i32.const 0) externref (ref.null extern))
        (global $none externref (ref.null extern))
        (func $pick (param externref i64) (result externref) (local externref)
            (if (result externref) (i64.eqz (local.get 1))
                (then (loop (result externref) (local.get 2)))
                (else (block (result externref)
                    (select (result externref) (local.get 0) (global.get $none) (i32.const 1))))))
        (func (export "canister_query is_null")
            (table.set $refs (i32.const 1) (call $pick (ref.null extern) (call $time)))
            (call $answer (i64.extend_i32_u (ref.is_null (table.get $refs (i32.const 1))))))"#;
    for level in Tracking::LEVELS {
        let replica = at(*level);
        assert_eq!(
            number(&crate::ic_modules::old_canister(&replica, &wat("", body)).query("is_null")),
            1
        );
    }
}
