//! The log that a canister stores, and `fetch_canister_logs`.

use host_runtime::{Call, Install, Principal, Replica, Response};
use ic_management_canister_types::{
    CanisterInstallMode, CanisterLogFilter, CanisterSettings, FetchCanisterLogsArgs,
    FetchCanisterLogsResult, LogVisibility,
};

use crate::checkpoints::{checkpoint, restored};
use crate::fixture::*;

/// `say` prints its argument, and `shout` prints and then traps with it.
fn talker() -> Install {
    let imports = r#"(import "ic0" "debug_print" (func $print (param i32 i32)))
        (import "ic0" "msg_arg_data_size" (func $size (result i32)))"#;
    let body = r#"(data (i32.const 60000) "init")
        (func $say (call $arg_copy (i32.const 0) (i32.const 0) (call $size)) (call $print (i32.const 0) (call $size)))
        (func (export "canister_init") (call $print (i32.const 60000) (i32.const 4)))
        (func (export "canister_query say") (call $say) (call $reply))
        (func (export "canister_update shout") (call $say) (call $trap (i32.const 0) (call $size)))"#;
    wat(imports, body)
}

fn say(canister: Canister<'_>, method: &str, text: &[u8]) {
    canister.replica.update(&Call::new(canister.id, method).arg(text)).unwrap();
}

fn fetch(canister: Canister<'_>, caller: Principal, filter: Option<CanisterLogFilter>) -> Response {
    let args = FetchCanisterLogsArgs { canister_id: canister.id, filter };
    let call = Call::new(MANAGEMENT, "fetch_canister_logs").candid((args,)).unwrap();
    let answer = canister.replica.query(&call.caller(caller)).unwrap();
    assert!(!answer.outcome().is_hit());
    Response::clone(&answer)
}

fn lines(canister: Canister<'_>, filter: Option<CanisterLogFilter>) -> Vec<String> {
    let result: FetchCanisterLogsResult =
        fetch(canister, Principal::anonymous(), filter).decode().unwrap();
    result
        .canister_log_records
        .iter()
        .map(|it| format!("{} {}", it.idx, it.content.escape_ascii()))
        .collect()
}

fn set_limit(canister: Canister<'_>, bytes: u64) -> Response {
    configure(
        canister,
        CanisterSettings { log_memory_limit: Some(bytes.into()), ..Default::default() },
    )
}

#[test]
fn only_replicated_messages_log_and_a_trap_keeps_what_they_printed() {
    let replica = Replica::new();
    let canister = Canister::new(&replica, &talker());

    replica.query(&Call::new(canister.id, "say").arg(b"unseen")).unwrap();
    say(canister, "say", b"raw \xff");
    replica.advance(SECOND).unwrap();
    say(canister, "shout", b"oh");

    assert_eq!(lines(canister, None), ["0 init", "1 raw \\xff", "2 oh", "3 [TRAP]: oh"]);
    assert_eq!(lines(canister, Some(CanisterLogFilter::ByIdx { start: 2, end: 3 })), ["2 oh"]);
    let early = CanisterLogFilter::ByTimestampNanos { start: 0, end: START + 1 };
    assert_eq!(lines(canister, Some(early)).len(), 2);
    assert_fails(&manage(&replica, "fetch_canister_logs", about(canister)), "IC0406");
}

#[test]
fn a_log_outlives_an_upgrade_and_a_failed_install_but_no_reinstall() {
    let replica = Replica::new();
    let canister = Canister::new(&replica, &talker());
    let failing =
        wat("", r#"(func (export "canister_init") (call $trap (i32.const 0) (i32.const 0)))"#);

    replica.upgrade(canister.id, &talker()).unwrap();
    install_code(canister, CanisterInstallMode::Reinstall, failing.module().bytes());
    assert_eq!(lines(canister, None), ["0 init", "1 [TRAP]: "]);

    replica.reinstall(canister.id, &talker()).unwrap();
    assert_eq!(lines(canister, None), ["2 init"]);
    manage(&replica, "uninstall_code", about(canister)).reply().unwrap();
    assert_eq!(lines(canister, None), [""; 0]);
}

#[test]
fn the_oldest_records_go_when_the_log_is_past_its_limit() {
    let replica = Replica::new();
    let canister = Canister::new(&replica, &talker());
    let fill = |canister, count| (0..count).for_each(|_| say(canister, "say", &[b'x'; 984]));

    fill(canister, 9);
    assert_eq!(lines(canister, None).len(), 4);
    set_limit(canister, 8 << 10).reply().unwrap();
    let replica = &restored(Replica::builder(), &checkpoint(&replica));
    assert_eq!(replica.snapshot().hash(), canister.replica.snapshot().hash());
    let canister = Canister { replica, ..canister };
    fill(canister, 9);
    assert_eq!((lines(canister, None).len(), &lines(canister, None)[7][..3]), (8, "18 "));
    assert_eq!(status(canister).settings.log_memory_limit, 8_u64 << 10);

    for bytes in [4095, (2 << 20) + 1] {
        assert_fails(&set_limit(canister, bytes), "IC0406");
    }
    set_limit(canister, 0).reply().unwrap();
    fill(canister, 1);
    assert_eq!(lines(canister, None), [""; 0]);
}

#[test]
fn a_reply_has_at_most_two_million_bytes_of_a_full_log() {
    let replica = Replica::new();
    let canister = Canister::new(&replica, &talker());
    set_limit(canister, 2 << 20).reply().unwrap();
    (0..205).for_each(|_| say(canister, "say", &[b'x'; 9_960]));

    let latest = lines(canister, None);
    let first = lines(canister, Some(CanisterLogFilter::ByIdx { start: 1, end: u64::MAX }));

    assert_eq!((latest.len(), &latest[0][..2]), (200, "6 "));
    assert_eq!((first.len(), &first[0][..2]), (200, "1 "));
}

#[test]
fn the_setting_says_who_reads_a_log() {
    let replica = Replica::new();
    let canister = Canister::new(&replica, &talker());

    for (visibility, may_read) in [
        (LogVisibility::Public, [true, true]),
        (LogVisibility::AllowedViewers(vec![ALICE]), [true, false]),
        (LogVisibility::Controllers, [false, false]),
    ] {
        configure(
            canister,
            CanisterSettings { log_visibility: Some(visibility), ..Default::default() },
        );
        assert_eq!(
            [ALICE, BOB].map(|caller| fetch(canister, caller, None).reply().is_ok()),
            may_read
        );
    }
}
