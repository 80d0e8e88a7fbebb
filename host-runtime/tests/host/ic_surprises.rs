//! Rules of the IC that a developer would otherwise first meet there.

use candid::{CandidType, IDLArgs};
use candid_parser::utils::CandidSource;
use host_runtime::{Call, Install, Module, Principal, Protocol, Replica, Time};
use ic_cbor::CertificateToCbor;
use ic_certification::{Certificate, LookupResult};
use ic_management_canister_types::*;

use crate::fixture::*;

const GIB: u64 = 1 << 30;

/// `scan` reads one byte from each of 2^18 pages and one more, as far apart as its argument says.
fn scanner() -> Install {
    let imports = r#"(import "ic0" "stable64_grow" (func $grow (param i64) (result i64)))
        (import "ic0" "stable64_read" (func $read (param i64 i64 i64)))"#;
    let body = r#"(func (export "canister_init") (drop (call $grow (i64.const 20000))))
        (func (export "canister_query scan") (export "canister_update scan_in_update")
            (local $page i64) (local $stride i64)
            (local.set $stride (call $arg))
            (loop (call $read (i64.const 0) (i64.mul (local.get $page) (local.get $stride)) (i64.const 1))
                (br_if 0 (i64.le_u (local.tee $page (i64.add (local.get $page) (i64.const 1))) (i64.const 262144))))
            (call $reply))"#;
    wat(imports, body)
}

#[test]
fn a_query_may_touch_one_gib_of_stable_memory_and_an_update_more() {
    let replica = Replica::new();
    let canister = Canister::new(&replica, &scanner());

    canister.query_number("scan", 4095).reply().unwrap();
    assert_fails(&canister.query_number("scan", 4096), "IC0524");
    assert_fails(&canister.update_number("scan", 4096), "IC0524");
    canister.update_number("scan_in_update", 4096).reply().unwrap();
    under(Protocol::V2, &replica, || canister.update_number("scan", 4096)).reply().unwrap();
}

#[test]
fn the_memory_settings_end_at_2_to_the_48th_and_an_older_one_may_stay() {
    let replica = Replica::new();
    let canister = Canister::new(&replica, &wat("", ""));
    let settings = |limit: Option<u64>, threshold: Option<u64>| CanisterSettings {
        wasm_memory_limit: limit.map(Into::into),
        wasm_memory_threshold: threshold.map(Into::into),
        ..Default::default()
    };
    let (most, more) = (Some(1 << 48), Some((1 << 48) + 1));

    configure(canister, settings(most, most)).reply().unwrap();
    assert_mentions(reject(&configure(canister, settings(more, None))), "2^48");
    assert_mentions(reject(&configure(canister, settings(None, more))), "2^48");

    under(Protocol::V2, &replica, || configure(canister, settings(more, None))).reply().unwrap();
    configure(canister, settings(None, Some(1))).reply().unwrap();
}

#[test]
fn install_code_refuses_text_unless_the_canister_has_that_module() {
    let (replica, text) = (Replica::new(), "(module (func))");
    let canister = Canister::new(&replica, &wat("", ""));
    let install = |mode| install_code(canister, mode, text.as_bytes());

    let refused = install(CanisterInstallMode::Reinstall);
    assert_fails(&refused, "IC0505");
    assert_mentions(reject(&refused), "text format");

    under(Protocol::V2, &replica, || install(CanisterInstallMode::Reinstall)).reply().unwrap();
    install(CanisterInstallMode::Upgrade(None)).reply().unwrap();
}

#[test]
fn a_new_canisters_heap_ends_at_3_gib() {
    let body = r#"(func (export "canister_update grow")
        (drop (memory.grow (i32.wrap_i64 (call $arg)))) (call $reply))"#;
    let grow = |replica: &Replica, install: Install| {
        let canister = Canister::new(replica, &install);
        canister.update_number("grow", ((3 * GIB) >> 16) - 1).reply().unwrap();
        canister.update_number("grow", 1).reply().err().map(|it| it.error_code())
    };

    let results = now_and_under(Protocol::V2, |replica| grow(replica, wat("", body)));

    assert_eq!(results, [Some("IC0539".to_owned()), None]);
    assert_eq!(grow(&Replica::new(), wat("", body).wasm_memory_limit(0)), None);
}

#[test]
fn a_canister_sees_the_error_code_of_a_callee_that_failed_and_a_client_does_not() {
    let seen = now_and_under(Protocol::V2, |replica| {
        let relay = Canister::named(replica, "relay");
        let body = r#"(func (export "canister_update trap") (call $trap (i32.const 0) (i32.const 0)))
            (func (export "canister_update mute"))"#;
        let [callee, stopped] = [(); 2].map(|()| Canister::new(replica, &wat("", body)));
        replica.stop(stopped.id).unwrap();
        assert!(reject(&callee.update("trap", ())).message().starts_with("Canister"));
        let calls = [
            (callee.id, "trap"),
            (callee.id, "absent"),
            (stopped.id, "trap"),
            (callee.id, "mute"),
            (ALICE, "trap"),
            (MANAGEMENT, "absent"),
        ];
        calls.map(|(id, method)| {
            let response = relay.update("forward", (id, method, encode(()), 0_u128));
            forwarded_reject(&response).message.split(' ').next().unwrap().to_owned()
        })
    });

    assert_eq!(seen[0], ["IC0503:", "IC0536:", "IC0508:", "Canister", "Canister", "The"]);
    assert_eq!(seen[1], ["Canister", "Canister", "Canister", "Canister", "Canister", "The"]);
}

/// `wait` sets the timer, draws until it has fired but at most five times, and replies with the count.
/// `draw` replies with what `raw_rand` gives.
pub fn dice() -> Install {
    let imports = format!(
        r#"{CALL_IMPORTS} (import "ic0" "global_timer_set" (func $timer (param i64) (result i64)))
        (import "ic0" "msg_arg_data_size" (func $size (result i32)))"#
    );
    let body = r#"(data (i32.const 200) "raw_rand") (table funcref (elem $check $pass))
        (global $fired (mut i32) (i32.const 0)) (global $draws (mut i64) (i64.const 0))
        (func $draw (param $then i32)
            (call $call_new (i32.const 0) (i32.const 0) (i32.const 200) (i32.const 8)
                (local.get $then) (i32.const 0) (local.get $then) (i32.const 0))
            (drop (call $call_perform)))
        (func $check (param i32)
            (global.set $draws (i64.add (global.get $draws) (i64.const 1)))
            (if (i32.or (global.get $fired) (i64.eq (global.get $draws) (i64.const 5)))
                (then (call $answer (global.get $draws))) (else (call $draw (i32.const 0)))))
        (func $pass (param i32)
            (call $arg_copy (i32.const 0) (i32.const 0) (call $size))
            (call $append (i32.const 0) (call $size)) (call $reply))
        (func (export "canister_global_timer") (global.set $fired (i32.const 1)))
        (func (export "canister_update wait") (drop (call $timer (call $time))) (call $draw (i32.const 0)))
        (func (export "canister_update draw") (call $draw (i32.const 1)))"#;
    wat(&imports, body)
}

#[test]
fn raw_rand_lets_a_round_pass_at_the_same_time() {
    let draws = now_and_under(Protocol::V2, |replica| {
        (number(&Canister::new(replica, &dice()).update("wait", ())), replica.time())
    });

    assert_eq!(draws, [(1, Time(START)), (5, Time(START))]);
}

#[test]
fn in_sliced_steps_raw_rand_answers_in_the_next_round() {
    let (sender, responses) = std::sync::mpsc::channel();
    let replica = Replica::builder().on_response(move |_, it| sender.send(it).unwrap()).build();
    let canister = Canister::new(&replica, &dice());

    assert!(replica.sliced().submit(&Call::new(canister.id, "wait")).unwrap().1.is_none());
    assert!(replica.snapshot().awaits_round());
    replica.sliced().advance(SECOND).unwrap();

    assert_eq!(number(&responses.try_recv().unwrap()), 1);
    assert!(!replica.snapshot().awaits_round());
}

#[test]
fn a_canisters_management_calls_keep_their_order_behind_an_install() {
    for is_about_another in [false, true] {
        let overtook = now_and_under(Protocol::V2, |replica| {
            let relay = Canister::named(replica, "relay");
            let [first, second] =
                [(); 2].map(|()| Canister::new(replica, &wat("", "").caller(relay.id)));
            let forward = |method: &str, arg: Vec<u8>| {
                let call = relay.call("forward", (MANAGEMENT, method, arg, 0_u128));
                replica.sliced().submit(&call).unwrap().1.is_some()
            };
            let install = InstallCodeArgs {
                mode: CanisterInstallMode::Reinstall,
                canister_id: first.id,
                wasm_module: binary("(module)"),
                arg: Vec::new(),
                sender_canister_version: None,
            };
            assert!(!forward("install_code", encode((install,))));
            let subject = if is_about_another { second } else { first };
            let overtook = forward("canister_status", encode((about(subject),)));

            replica.sliced().resume(first.id, &[], None).unwrap();
            while replica.snapshot().has_backlog() {
                replica.sliced().run_backlog().unwrap();
            }
            replica.stop(relay.id).expect("no call is open");
            overtook
        });
        assert_eq!(overtook, [false, true]);
    }
}

#[test]
fn a_canister_knows_when_it_was_created_and_got_its_code() {
    let replica = Replica::new();
    let canister = Canister::new(&replica, &wat("", ""));
    let seconds = || {
        let state = replica.snapshot();
        let times = [state.created_at(canister.id), state.installed_at(canister.id)];
        times.map(|time| time.map(|time| time.since(Time(START)).as_secs()))
    };
    let after_a_second = |step: &dyn Fn()| {
        replica.advance(SECOND).unwrap();
        step();
        seconds()
    };
    let taken: Snapshot =
        manage(&replica, "take_canister_snapshot", about(canister)).decode().unwrap();
    let load = DeleteCanisterSnapshotArgs { canister_id: canister.id, snapshot_id: taken.id };

    assert_eq!(seconds(), [Some(0), Some(0)]);
    let upgrade = || replica.upgrade(canister.id, &wat("", "")).unwrap();
    assert_eq!(after_a_second(&upgrade), [Some(0), Some(1)]);
    let uninstall = || drop(manage(&replica, "uninstall_code", about(canister)));
    assert_eq!(after_a_second(&uninstall), [Some(0), None]);
    let load = || drop(manage(&replica, "load_canister_snapshot", &load));
    assert_eq!(after_a_second(&load), [Some(0), Some(3)]);
}

#[test]
fn a_certificate_is_not_older_than_its_data_and_still_hits() {
    let imports = r#"(import "ic0" "certified_data_set" (func $set (param i32 i32)))
        (import "ic0" "data_certificate_size" (func $size (result i32)))
        (import "ic0" "data_certificate_copy" (func $copy (param i32 i32 i32)))"#;
    let body = r#"(func (export "canister_update set") (call $set (i32.const 0) (i32.const 4)) (call $reply))
        (func (export "canister_query proof")
            (call $copy (i32.const 0) (i32.const 0) (call $size))
            (call $append (i32.const 0) (call $size)) (call $reply))"#;
    let replica = Replica::new();
    let canister = Canister::new(&replica, &wat(imports, body));
    let dated = || {
        let proof = canister.query("proof");
        let certificate = Certificate::from_cbor(proof.reply().unwrap()).unwrap();
        let LookupResult::Found(mut time) = certificate.tree.lookup_path(["time"]) else {
            panic!("it has no time")
        };
        let nanos = u64::try_from(candid::Nat::decode(&mut time).unwrap().0).unwrap();
        ((nanos - START) / 1_000_000_000, proof.outcome().is_hit())
    };

    replica.advance(15 * SECOND).unwrap();
    canister.update("set", ());
    assert_eq!(dated(), (15, false));
    replica.advance(20 * SECOND).unwrap();
    assert_eq!(dated(), (15, true));
    // The start is 20 seconds into a minute.
    replica.advance(10 * SECOND).unwrap();
    assert_eq!(dated(), (40, false));
}

#[test]
fn a_canister_reads_public_metadata_and_a_controller_private_metadata_too() {
    let replica = Replica::new();
    let [controller, stranger] = [(); 2].map(|()| Canister::named(&replica, "relay"));
    let sections = r#"(@custom "icp:public motto" "hi") (@custom "icp:private plan" "hush")"#;
    let canister_id = replica.install(&wat("", sections).caller(controller.id)).unwrap();
    let read = |reader: Canister<'_>, name: &str| {
        let arg = encode((CanisterMetadataArgs { canister_id, name: name.to_owned() },));
        let response = reader.update("forward", (MANAGEMENT, "canister_metadata", arg, 0_u128));
        let reply = response.decode::<Forwarded>().unwrap().ok()?;
        String::from_utf8(candid::decode_one::<CanisterMetadataResult>(&reply).unwrap().value).ok()
    };

    assert_eq!(read(stranger, "motto").as_deref(), Some("hi"));
    assert_eq!(read(controller, "plan").as_deref(), Some("hush"));
    assert_eq!([read(stranger, "plan"), read(controller, "absent")], [None, None]);
}

/// The type of each reply, by version 0.66 of the interface specification.
const REPLIES: &str = "
    type id = record { canister_id : principal };
    type hash = record { hash : blob };
    type audience = variant { controllers; public; allowed_viewers : vec principal };
    type source = variant { taken_from_canister : reserved; metadata_upload : reserved };
    type summary = record { id : blob; taken_at_timestamp : nat64; total_size : nat64 };
    type details = variant {
        code_deployment : record { mode : variant { install; reinstall; upgrade }; module_hash : blob };
        code_uninstall;
        controllers_change : record { controllers : vec principal };
        creation : record { controllers : vec principal; environment_variables_hash : opt blob };
        load_snapshot : record { canister_version : nat64; from_canister_id : opt principal;
            snapshot_id : blob; source : source; taken_at_timestamp : nat64 };
        rename_canister : record { canister_id : principal; requested_by : principal; total_num_changes : nat64;
            rename_to : record { canister_id : principal; total_num_changes : nat64; version : nat64 } };
    };
    service : {
        canister_info : () -> (record {
            controllers : vec principal; module_hash : opt blob; total_num_changes : nat64;
            recent_changes : vec record { canister_version : nat64; details : details; timestamp_nanos : nat64;
                origin : variant { from_user : record { user_id : principal };
                    from_canister : record { canister_id : principal; canister_version : opt nat64 } } } });
        canister_status : () -> (record {
            cycles : nat; idle_cycles_burned_per_day : nat; memory_size : nat; module_hash : opt blob;
            ready_for_migration : bool; reserved_cycles : nat; version : nat64;
            status : variant { running; stopped; stopping };
            memory_metrics : record { canister_history_size : nat; custom_sections_size : nat;
                global_memory_size : nat; snapshots_size : nat; stable_memory_size : nat;
                wasm_binary_size : nat; wasm_chunk_store_size : nat; wasm_memory_size : nat };
            query_stats : record { num_calls_total : nat; num_instructions_total : nat;
                request_payload_bytes_total : nat; response_payload_bytes_total : nat };
            settings : record { compute_allocation : nat; controllers : vec principal; freezing_threshold : nat;
                environment_variables : vec record { name : text; value : text };
                log_visibility : audience; snapshot_visibility : audience; status_visibility : audience;
                memory_allocation : nat; minimum_incoming_canister_call_cycles : nat;
                reserved_cycles_limit : nat; wasm_memory_limit : nat; wasm_memory_threshold : nat } });
        create_canister : () -> (id);
        fetch_canister_logs : () -> (record {
            canister_log_records : vec record { content : blob; idx : nat64; timestamp_nanos : nat64 } });
        list_canister_snapshots : () -> (vec summary);
        provisional_create_canister_with_cycles : () -> (id);
        raw_rand : () -> (blob);
        read_canister_snapshot_data : () -> (record { chunk : blob });
        read_canister_snapshot_metadata : () -> (record {
            canister_version : nat64; certified_data : blob; source : source; stable_memory_size : nat64;
            taken_at_timestamp : nat64; wasm_chunk_store : vec hash; wasm_memory_size : nat64; wasm_module_size : nat64;
            global_timer : opt variant { active : nat64; inactive };
            globals : vec variant { f32 : float32; f64 : float64; i32 : int32; i64 : int64; v128 : nat };
            on_low_wasm_memory_hook_status : opt variant { condition_not_satisfied; executed; ready } });
        stored_chunks : () -> (vec hash);
        take_canister_snapshot : () -> (summary);
        upload_canister_snapshot_metadata : () -> (record { snapshot_id : blob });
        upload_chunk : () -> (hash);
    }";

/// It fits the argument of each method above.
#[derive(CandidType)]
struct Anything {
    canister_id: Principal,
    snapshot_id: Vec<u8>,
    chunk: Vec<u8>,
    num_requested_changes: Option<u64>,
    kind: SnapshotDataKind,
    wasm_module_size: u64,
    wasm_memory_size: u64,
    stable_memory_size: u64,
    globals: Vec<SnapshotMetadataGlobal>,
    certified_data: Vec<u8>,
}

#[test]
fn each_reply_of_the_management_canister_has_the_specifications_type() {
    let (types, service) = CandidSource::Text(REPLIES).load().unwrap();
    let methods = types.as_service(service.as_ref().unwrap()).unwrap();
    let misfits = now_and_under(Protocol::V2, |replica| {
        let relay = Canister::named(replica, "relay");
        let module = Module::new("(module (global (mut i32) (i32.const 1)))").unwrap();
        let subject = Canister::new(replica, &Install::new(&module).caller(relay.id));
        let ask = |method: &str, arg: Vec<u8>| {
            let response = relay.update("forward", (MANAGEMENT, method, arg, 0_u128));
            response.decode::<Forwarded>().unwrap().unwrap()
        };
        let taken = ask("take_canister_snapshot", encode((about(subject),)));
        let arg = encode((Anything {
            canister_id: subject.id,
            snapshot_id: candid::decode_one::<Snapshot>(&taken).unwrap().id,
            chunk: vec![1],
            num_requested_changes: Some(20),
            kind: SnapshotDataKind::WasmModule { offset: 0, size: 4 },
            wasm_module_size: 8,
            wasm_memory_size: 0,
            stable_memory_size: 0,
            globals: Vec::new(),
            certified_data: Vec::new(),
        },));
        let misfits = methods.iter().filter(|(name, function)| {
            let wanted = &types.as_func(function).unwrap().rets;
            IDLArgs::from_bytes_with_types(&ask(name, arg.clone()), &types, wanted).is_err()
        });
        misfits.map(|(name, _)| name.as_str()).collect::<Vec<_>>()
    });

    assert_eq!(misfits, [vec![], vec!["canister_info", "read_canister_snapshot_metadata"]]);
}
