//! The management canister's methods that only read.

use candid::Nat;
use host_runtime::{Call, Outcome, Principal, Replica, Response, Tracking};
use ic_management_canister_types::{
    CanisterInfoArgs, CanisterInfoResult, CanisterInstallMode, CanisterSettings,
    CanisterStatusResult, ChangeDetails, ChangeOrigin, FromCanisterRecord, FromUserRecord,
    StatusVisibility,
};

use crate::checkpoints::{checkpoint, restored};
use crate::fixture::*;

fn query_status(canister: Canister<'_>, caller: Principal) -> (Response, Outcome) {
    let call = Call::new(MANAGEMENT, "canister_status").candid((about(canister),)).unwrap();
    let answer = canister.replica.query(&call.caller(caller)).unwrap();
    (Response::clone(&answer), answer.outcome())
}

#[test]
fn a_controller_reads_the_status_by_a_query_that_is_never_cached() {
    let replica = at(Tracking::Full);
    let store = Canister::new(&replica, &install("store").cycles(5));

    for cycles in [5_u8, 6] {
        let (response, outcome) = query_status(store, Principal::anonymous());
        assert!(!outcome.is_hit());
        assert_eq!(response.decode(), Ok(status(store)));
        assert_eq!(status(store).cycles, cycles);
        replica.add_cycles(store.id, 1).unwrap();
    }
    assert_fails(&query_status(store, BOB).0, "IC0542");
    let management = Canister { id: MANAGEMENT, ..store };
    assert_fails(&management.query_with("stop_canister", (about(store),)), "IC0536");
    assert_fails(&management.query("canister_status"), "IC0408");
    assert_eq!(replica.stats().entries, 0);
}

#[test]
fn a_composite_query_reads_a_status_as_itself_and_is_then_not_cached() {
    let replica = at(Tracking::Full);
    let [relay, outer] = ["relay"; 2].map(|name| Canister::named(&replica, name));
    let store = Canister::new(&replica, &install("store").cycles(5));
    let inner = encode((MANAGEMENT, "canister_status", encode((about(store),))));
    let ask = || {
        let answer = outer.query_with("forward_query", (relay.id, "forward_query", &inner));
        assert!(!answer.outcome().is_hit());
        forwarded::<Forwarded>(&answer)
            .map(|it| candid::decode_one::<CanisterStatusResult>(&it).unwrap())
    };
    assert_mentions(ask().unwrap_err().message, "Only a controller");

    let status_visibility = Some(StatusVisibility::AllowedViewers(vec![relay.id]));
    configure(store, CanisterSettings { status_visibility, ..Default::default() }).reply().unwrap();

    assert_eq!(ask().unwrap().cycles, 5_u8);
    replica.add_cycles(store.id, 1).unwrap();
    assert_eq!(ask().unwrap().cycles, 6_u8);
}

#[test]
fn the_status_has_the_size_of_each_part() {
    let body = r#"(global (mut i64) (i64.const 0)) (global (export "end") i32 (i32.const 9))
        (global i32 (i32.const 0)) (@custom "icp:public note" "0123456789")"#;
    let replica = Replica::new();
    let status = status(Canister::new(&replica, &wat("", body)));

    let sizes = status.memory_metrics;
    assert_eq!(
        (&sizes.global_memory_size, &sizes.custom_sections_size),
        (&Nat::from(24_u8), &Nat::from(14_u8))
    );
    assert!(sizes.canister_history_size > 0_u8);
    let others = sizes.wasm_binary_size + sizes.canister_history_size + sizes.log_memory_store_size;
    assert_eq!(status.memory_size, others + (65_536 + 24 + 14) as u64);
}

fn info(relay: Canister<'_>, canister_id: Principal, changes: Option<u64>) -> CanisterInfoResult {
    let arg = encode((CanisterInfoArgs { canister_id, num_requested_changes: changes },));
    forwarded(&relay.update("forward", (MANAGEMENT, "canister_info", arg, 0_u128)))
}

#[test]
fn any_canister_reads_the_latest_twenty_changes_of_another() {
    let replica = Replica::new();
    let relay = Canister::named(&replica, "relay");
    let store = Canister::named(&replica, "store");
    replica.advance(SECOND).unwrap();
    replica.upgrade(store.id, &install("store").caller(ALICE)).unwrap();
    configure(store, CanisterSettings::default()).reply().unwrap();
    manage(&replica, "uninstall_code", about(store)).reply().unwrap();

    let changes = info(relay, store.id, Some(9)).recent_changes;
    let times: Vec<_> =
        changes.iter().map(|it| (it.canister_version, it.timestamp_nanos - START)).collect();
    assert_eq!(times, [(0, 0), (1, 0), (2, 1_000_000_000), (4, 1_000_000_000)]);
    assert!(matches!(changes[0].details, Some(ChangeDetails::Creation(_))));
    assert_eq!(changes[2].origin, ChangeOrigin::FromUser(FromUserRecord { user_id: ALICE }));
    assert_eq!(changes[3].details, Some(ChangeDetails::CodeUninstall));
    assert_eq!(info(relay, store.id, None).recent_changes, []);
    assert_fails(&manage(&replica, "canister_info", about(store)), "IC0406");

    for _ in 0..20 {
        install_code(store, CanisterInstallMode::Reinstall, &binary("(module)")).reply().unwrap();
    }
    let latest = info(relay, store.id, Some(u64::MAX));
    assert_eq!((latest.total_num_changes, latest.recent_changes.len()), (24, 20));
    let replica = &restored(Replica::builder(), &checkpoint(&replica));
    assert_eq!(replica.snapshot().hash(), relay.replica.snapshot().hash());
    assert_eq!(info(Canister { replica, ..relay }, store.id, Some(20)), latest);
}

#[test]
fn a_change_that_a_canister_makes_names_it_and_its_version() {
    let replica = Replica::new();
    let relay = Canister::named(&replica, "relay");

    let child = relay.update("spawn_child", (binary("(module)"), encode(()))).decode().unwrap();

    let creation = FromCanisterRecord { canister_id: relay.id, canister_version: Some(1) };
    assert_eq!(
        info(relay, child, Some(2)).recent_changes[0].origin,
        ChangeOrigin::FromCanister(creation)
    );
}
