//! Each reject has the error code that the IC gives for the same cause.

use host_runtime::{Call, Error, Outcome, Principal, Replica};
use ic_management_canister_types::{
    CanisterInstallMode, CanisterSettings, ProvisionalCreateCanisterWithCyclesArgs,
};

use crate::fixture::*;

fn failing() -> host_runtime::Install {
    let imports = format!(
        r#"{CALL_IMPORTS}
        (import "ic0" "msg_reject" (func $reject (param i32 i32)))
        (import "ic0" "stable64_read" (func $read (param i64 i64 i64)))"#
    );
    let body = format!(
        r#"(data (i32.const 200) "deep") (table funcref (elem $done $done))
        (func $done (param i32) (call $reply))
        (func (export "canister_query refuse") (call $reject (i32.const 0) (i32.const 0)))
        (func (export "canister_query unreachable") unreachable)
        (func (export "canister_query trap") (call $trap (i32.const 0) (i32.const 0)))
        (func (export "canister_query twice") (call $reply) (call $reply))
        (func (export "canister_query stable") (call $read (i64.const 0) (i64.const 0) (i64.const 1)))
        (func (export "canister_query silent"))
        (func (export "canister_query endless") (loop (br 0)))
        (func (export "canister_composite_query deep") (drop {deep}))
        (func (export "canister_composite_query wide") (loop (br_if 0 (i32.eqz {wide}))))"#,
        deep = call_self(4, ""),
        wide = call_self(4, ""),
    );
    wat(&imports, &body)
}

#[test]
fn a_failing_method_has_the_same_code_as_a_query_a_hit_and_an_update() {
    let replica = Replica::builder().instruction_limit(1_000_000).build();
    let canister = Canister::new(&replica, &failing());

    for (method, code) in [
        ("refuse", "IC0406"),
        ("unreachable", "IC0502"),
        ("stable", "IC0502"),
        ("trap", "IC0503"),
        ("twice", "IC0504"),
        ("silent", "IC0506"),
        ("endless", "IC0522"),
        ("absent", "IC0536"),
    ] {
        assert_fails(&canister.query(method), code);
        assert_fails(&canister.query(method), code);
        assert_fails(&canister.update(method, ()), code);
    }
    assert_fails(&canister.query("wide"), "IC0526");
    assert_fails(&canister.update("deep", ()), "IC0527");
    assert_fails(&Canister::new(&Replica::new(), &failing()).query("deep"), "IC0525");
}

#[test]
fn a_saved_cache_keeps_the_code() {
    let (replica, file) = (Replica::new(), tempfile::NamedTempFile::new().unwrap());
    Canister::new(&replica, &failing()).warm(["trap"]);
    replica.save_cache(file.path()).unwrap();

    let replica = Replica::new();
    let canister = Canister::new(&replica, &failing());
    replica.load_cache(file.path()).unwrap();

    assert_eq!(canister.outcome("trap"), Outcome::Hit);
    assert_fails(&canister.query("trap"), "IC0503");
}

#[test]
fn the_management_canister_and_the_status_of_a_canister_have_their_codes() {
    let replica = Replica::new();
    let canister = Canister::new(&replica, &failing());
    let ask = |method| manage(&replica, method, about(canister));
    let taken = ProvisionalCreateCanisterWithCyclesArgs {
        specified_id: Some(canister.id),
        ..Default::default()
    };
    let greedy = CanisterSettings { compute_allocation: Some(101_u8.into()), ..Default::default() };
    let stranger = Call::new(MANAGEMENT, "stop_canister").candid((about(canister),)).unwrap();

    assert_fails(&Canister { id: Principal::from_slice(&[9]), ..canister }.query("any"), "IC0301");
    assert_fails(&ask("raw_rand"), "IC0406");
    assert_fails(&manage(&replica, "start_canister", "junk"), "IC0408");
    assert_fails(&configure(canister, greedy), "IC0504");
    assert_fails(&install_code(canister, CanisterInstallMode::Reinstall, b"junk"), "IC0505");
    assert_fails(&ask("delete_canister"), "IC0510");
    assert_fails(&replica.update(&stranger.caller(BOB)).unwrap(), "IC0512");
    assert_fails(
        &install_code(canister, CanisterInstallMode::Install, &binary("(module)")),
        "IC0514",
    );
    assert_fails(&ask("sign_with_ecdsa"), "IC0536");
    assert_fails(&manage(&replica, "provisional_create_canister_with_cycles", taken), "IC0538");
    ask("uninstall_code").reply().unwrap();
    assert_fails(&canister.query("any"), "IC0537");
    ask("stop_canister").reply().unwrap();
    assert_fails(&canister.query("any"), "IC0508");

    let trapping = wat("", r#"(func (export "canister_init") unreachable)"#);
    let Err(Error::Rejected(reject)) = replica.install(&trapping) else { panic!("it installed") };
    assert_eq!(reject.error_code(), "IC0502");
}
