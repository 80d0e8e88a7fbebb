//! The management canister.

use candid::Nat;
use host_runtime::{Call, Cause, Error, Outcome, Principal, Replica, Response};
use ic_management_canister_types::{
    CanisterInstallMode, CanisterSettings as Settings, CanisterStatusResult,
    EnvironmentVariable as Variable, InstallCodeArgs,
};

use crate::fixture::*;

fn manage(canister: Canister<'_>, caller: Principal, method: &str) -> Response {
    let call = Call::new(MANAGEMENT, method).candid((about(canister),)).unwrap();
    canister.replica.update(&call.caller(caller)).unwrap()
}

#[test]
fn a_canister_creates_installs_and_asks_after_a_child() {
    let replica = Replica::new();
    let relay = Canister::named(&replica, "relay");
    let (before, wasm) =
        (relay.balance(), binary(r#"(module (func (export "canister_query a")))"#));

    let child =
        Canister { id: relay.update("spawn_child", (wasm, encode(()))).decode().unwrap(), ..relay };

    assert_mentions(reject(&child.query("a")), "did not reply");
    assert_eq!(relay.update("child_cycles", (child.id,)).decode(), Ok(Nat::from(child.balance())));
    assert_eq!((child.balance(), relay.balance() + child.balance()), (1_000_000_000_000, before));
    assert_mentions(
        reject(&relay.update("spawn_child", (b"junk".as_slice(), encode(())))),
        "not WebAssembly",
    );
}

#[test]
fn only_a_controller_manages_a_canister() {
    let replica = Replica::new();
    let store = Canister::new(&replica, &install("store").caller(ALICE));

    for method in
        ["canister_status", "stop_canister", "start_canister", "uninstall_code", "delete_canister"]
    {
        assert_mentions(reject(&manage(store, BOB, method)), "Only a controller");
    }
    assert_mentions(reject(&configure(store, Settings::default())), "Only a controller");
    assert_eq!(store.get::<u64>("len"), 0);
}

#[test]
fn a_controller_empties_stops_and_deletes_it() {
    let replica = Replica::new();
    let store = Canister::new(&replica, &install("store").caller(ALICE).cycles(5));
    let status =
        || manage(store, ALICE, "canister_status").decode::<CanisterStatusResult>().unwrap();
    store.warm(["len"]);
    assert_eq!((status().module_hash.unwrap().len(), status().cycles), (32, 5_u8.into()));

    manage(store, ALICE, "uninstall_code").reply().unwrap();
    assert_mentions(reject(&store.query("len")), "no module");
    assert_eq!(status().module_hash, None);
    assert_mentions(reject(&manage(store, ALICE, "delete_canister")), "must be stopped");
    manage(store, ALICE, "stop_canister").reply().unwrap();
    manage(store, ALICE, "delete_canister").reply().unwrap();
    assert_eq!((replica.balance(store.id), replica.stats().entries), (None, 0));
}

#[test]
fn a_change_of_controllers_drops_entries_though_no_memory_changes() {
    let imports =
        r#"(import "ic0" "is_controller" (func $is_controller (param i32 i32) (result i32)))"#;
    let body = r#"(data (i32.const 16) "alice") (func (export "canister_query alice_controls")
        (call $answer (i64.extend_i32_u (call $is_controller (i32.const 16) (i32.const 5)))))"#;
    let replica = Replica::new();
    let canister = Canister::new(&replica, &wat(imports, body));
    assert_eq!(number(&canister.query("alice_controls")), 0);

    let too_many = (0..11).map(|index| Principal::from_slice(&[index])).collect();
    assert_mentions(
        reject(&configure(
            canister,
            Settings { controllers: Some(too_many), ..Settings::default() },
        )),
        "11 controllers",
    );
    configure(canister, Settings { controllers: Some(vec![ALICE]), ..Settings::default() })
        .reply()
        .unwrap();

    let answer = canister.query("alice_controls");
    assert_eq!((number(&answer), answer.outcome()), (1, Outcome::Miss(Cause::State)));
}

#[test]
fn a_deposit_moves_cycles_and_changes_no_state() {
    let replica = Replica::new();
    let relay = Canister::named(&replica, "relay");
    let event = Canister::new(&replica, &install("event").cycles(0));
    event.warm(["title", "cycles_left"]);

    let arg = encode((about(event),));
    forwarded::<()>(&relay.update("forward", (MANAGEMENT, "deposit_cycles", arg, 70_u128)));

    assert_eq!((event.outcome("title"), event.get("cycles_left")), (Outcome::Hit, 70_u128));
}

#[test]
fn random_bytes_follow_from_the_seed() {
    let draws = |seed| {
        let replica = Replica::builder().seed([seed; 32]).build();
        let relay = Canister::named(&replica, "relay");
        [(); 2].map(|()| relay.update("random", ()).decode::<Vec<u8>>().unwrap())
    };

    assert_eq!(draws(1), draws(1));
    assert_ne!(draws(1), draws(2));
    assert_ne!(draws(1)[0], draws(1)[1]);
}

#[test]
fn other_methods_and_bad_arguments_are_rejected_by_name() {
    let replica = Replica::new();
    let management = Canister { replica: &replica, id: MANAGEMENT };

    assert_mentions(
        reject(&management.update("sign_with_ecdsa", ())),
        "'sign_with_ecdsa' is unsupported",
    );
    assert_mentions(reject(&management.update("raw_rand", ())), "Only a canister");
    assert_mentions(reject(&management.update("install_code", ("text",))), "install_code: Candid");
}

#[test]
fn a_canister_that_waits_for_its_own_stop_is_freed_by_the_timeout() {
    let replica = Replica::new();
    let relay = Canister::named(&replica, "relay");
    configure(relay, Settings { controllers: Some(vec![relay.id]), ..Settings::default() })
        .reply()
        .unwrap();
    let arg = encode((about(relay),));

    let result = replica.update(&relay.call("forward", (MANAGEMENT, "stop_canister", arg, 0_u128)));

    assert!(matches!(result, Err(Error::Unsettled(_))));
    assert_mentions(reject(&relay.query("is_locked")), "is stopping");
    replica.advance(301 * SECOND).unwrap();
    assert_mentions(reject(&relay.query("is_locked")), "is stopped");
}

#[test]
fn the_memory_limit_traps_an_update_and_the_threshold_calls_the_hook_once() {
    let body = r#"(global $warnings (mut i64) (i64.const 0))
        (func (export "canister_on_low_wasm_memory") (global.set $warnings (i64.add (global.get $warnings) (i64.const 1))))
        (func (export "canister_update grow") (drop (memory.grow (i32.const 1))) (call $answer (global.get $warnings)))"#;
    let replica = Replica::new();
    let canister = Canister::new(&replica, &wat("", body));
    configure(
        canister,
        Settings {
            wasm_memory_limit: Some(Nat::from(5_u64 << 16)),
            wasm_memory_threshold: Some(Nat::from(3_u64 << 16)),
            ..Settings::default()
        },
    );

    assert_eq!([(); 4].map(|()| number(&canister.update("grow", ()))), [0, 0, 1, 1]);
    assert_mentions(reject(&canister.update("grow", ())), "wasm_memory_limit");
}

#[test]
fn the_hook_for_low_memory_waits_for_a_stopped_canister() {
    let body = r#"(global $warned (mut i64) (i64.const 0))
        (func (export "canister_on_low_wasm_memory") (global.set $warned (i64.const 1)))
        (func (export "canister_query warned") (call $answer (global.get $warned)))"#;
    let replica = Replica::new();
    let canister = Canister::new(&replica, &wat("", body));
    replica.stop(canister.id).unwrap();
    configure(
        canister,
        Settings { wasm_memory_threshold: Some(Nat::from(1_u64 << 40)), ..Settings::default() },
    );

    replica.start(canister.id).unwrap();

    assert_eq!(number(&canister.query("warned")), 1);
}

#[test]
fn the_largest_settings_are_accepted() {
    let replica = Replica::new();
    let relay = Canister::named(&replica, "relay");
    let variables =
        (0..20).map(|index| Variable { name: format!("{index:128}"), value: "v".repeat(128) });

    configure(
        relay,
        Settings { environment_variables: Some(variables.collect()), ..Settings::default() },
    )
    .reply()
    .unwrap();

    assert_eq!(
        relay.query_with("env", (format!("{:128}", 19),)).decode(),
        Ok(Some("v".repeat(128)))
    );
}

#[test]
fn a_canister_that_keeps_sending_a_bad_module_is_soon_stopped() {
    let id = Principal::from_slice(b"insistent");
    let arg = encode((InstallCodeArgs {
        sender_canister_version: None,
        mode: CanisterInstallMode::Install,
        canister_id: id,
        wasm_module: b"junk".to_vec(),
        arg: Vec::new(),
    },));
    let bytes: String = arg.iter().map(|byte| format!("\\{byte:02x}")).collect();
    let imports =
        format!(r#"{CALL_IMPORTS} (import "ic0" "call_data_append" (func $data (param i32 i32)))"#);
    let body = format!(
        r#"(table funcref (elem $try)) (data (i32.const 200) "install_code") (data (i32.const 300) "{bytes}")
        (global $tries (mut i64) (i64.const 0))
        (func $try (param i32)
            (global.set $tries (i64.add (global.get $tries) (i64.const 1)))
            (call $call_new (i32.const 0) (i32.const 0) (i32.const 200) (i32.const 12) {})
            (call $data (i32.const 300) (i32.const {}))
            (drop (call $call_perform)))
        (func (export "canister_update insist") (call $try (i32.const 0)))
        (func (export "canister_query tries") (call $answer (global.get $tries)))"#,
        "(i32.const 0)".repeat(4),
        arg.len(),
    );
    let replica = Replica::new();
    let canister = Canister::new(&replica, &wat(&imports, &body).id(id).caller(id));

    replica.update(&canister.call("insist", ())).unwrap_err();

    assert_eq!(number(&canister.query("tries")), 20);
}
