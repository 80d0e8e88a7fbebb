//! Sliced steps, in which a long message holds up only its own canister.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use candid::CandidType;
use host_runtime::{
    Call, Install, LogKind, Principal, RejectCode, Replica, ReplicaBuilder, Response, Ticket,
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::fixture::*;

const LIMIT: u64 = 60_000_000;
/// Turns of a loop, at ten instructions each: past a slice, and past the limit.
const LONG: u64 = 1_500_000;
const ENDLESS: u64 = u64::MAX / 2;

/// `work` loops for its argument's turns, and replies how many updates there have been. `relay` has
/// the canister call its own `tally`, and works in the callback. The heartbeat works for what `arm` sets.
fn worker() -> Install {
    let imports =
        format!(r#"{CALL_IMPORTS} (import "ic0" "debug_print" (func $print (param i32 i32)))"#);
    let body = format!(
        r#"(table funcref (elem $work_again $work_again $clean)) (data (i32.const 200) "tally")
        (global $count (mut i64) (i64.const 0)) (global $beats (mut i64) (i64.const 0))
        (global $turns (mut i64) (i64.const 0)) (global $beat_turns (mut i64) (i64.const 0))
        (func $burn (param $turns i64)
            (loop (br_if 0 (i64.gt_s (local.tee $turns (i64.sub (local.get $turns) (i64.const 1))) (i64.const 0)))))
        (func $tally (export "canister_update tally")
            (global.set $count (i64.add (global.get $count) (i64.const 1)))
            (call $answer (global.get $count)))
        (func (export "canister_update work") (call $print (i32.const 200) (i32.const 5)) (call $burn (call $arg)) (call $tally))
        (func (export "canister_update stamp") (call $burn (call $arg)) (call $answer (call $time)))
        (func (export "canister_update grow") (call $answer (i64.extend_i32_s (memory.grow (i32.wrap_i64 (call $arg))))))
        (func (export "canister_update relay") (global.set $turns (call $arg)) (drop {}))
        (func $work_again (param i32) (call $burn (global.get $turns)) (call $tally))
        (func $clean (param i32) (global.set $count (i64.add (global.get $count) (i64.const 100))))
        (func (export "canister_update arm") (global.set $beat_turns (call $arg)) (call $reply))
        (func (export "canister_heartbeat")
            (call $burn (global.get $beat_turns))
            (global.set $beats (i64.add (global.get $beats) (i64.const 1))))
        (func (export "canister_query count") (call $answer (global.get $count)))
        (func (export "canister_query beats") (call $answer (global.get $beats)))"#,
        call_self(5, "(call $on_cleanup (i32.const 2) (i32.const 0))")
    );
    wat(&imports, &body)
}

fn builder() -> ReplicaBuilder {
    Replica::builder().instruction_limit(LIMIT)
}

struct Host {
    replica: Replica,
    responses: Arc<Mutex<Vec<(Ticket, Response)>>>,
}

impl Host {
    fn new() -> Self {
        let responses = Arc::new(Mutex::new(Vec::new()));
        let heard = Arc::clone(&responses);
        let listener = move |ticket, response| heard.lock().unwrap().push((ticket, response));
        Self { replica: builder().on_response(listener).build(), responses }
    }

    fn worker(&self) -> Canister<'_> {
        Canister::new(&self.replica, &worker())
    }

    fn submit(&self, canister: Principal, method: &str, arg: u64) -> Ticket {
        self.replica
            .sliced()
            .submit(&Call::new(canister, method).arg(&arg.to_le_bytes()))
            .unwrap()
            .0
    }

    fn manage(&self, method: &str, arg: impl CandidType) -> Ticket {
        let call = Call::new(Principal::management_canister(), method).candid((arg,)).unwrap();
        self.replica.sliced().submit(&call).unwrap().0
    }

    fn response(&self, ticket: Ticket) -> Option<Response> {
        self.responses.lock().unwrap().iter().find(|it| it.0 == ticket).map(|it| it.1.clone())
    }

    fn number(&self, ticket: Ticket) -> Option<u64> {
        self.response(ticket).as_ref().map(number)
    }

    fn held(&self) -> Vec<Principal> {
        self.replica.snapshot().long_messages().map(|it| it.canister).collect()
    }

    fn resume(&self, canister: Principal) {
        let rehearsal = self.replica.snapshot().rehearse(canister).unwrap();
        self.replica.sliced().resume(canister, &rehearsal.exhausted(), Some(&rehearsal)).unwrap();
    }

    fn advance(&self, by: Duration) {
        self.replica.sliced().advance(by).unwrap();
    }
}

#[derive(CandidType)]
struct Target {
    canister_id: Principal,
}

#[test]
fn a_long_update_holds_up_its_own_canisters_updates_and_nothing_else() {
    let host = Host::new();
    let (busy, other) = (host.worker(), host.worker());
    let long = host.submit(busy.id, "work", LONG);
    let behind = host.submit(busy.id, "tally", 0);
    let elsewhere = host.submit(other.id, "work", 10);

    assert_eq!([long, behind, elsewhere].map(|it| host.number(it)), [None, None, Some(1)]);
    assert_eq!((host.held(), number(&busy.query("count"))), (vec![busy.id], 0));

    host.resume(busy.id);

    assert_eq!([long, behind].map(|it| host.number(it)), [Some(1), Some(2)]);
    assert_eq!((host.held(), number(&busy.query("count"))), (vec![], 2));
}

#[test]
fn a_long_message_sees_the_time_at_which_it_began() {
    let host = Host::new();
    let id = host.worker().id;
    let ticket = host.submit(id, "stamp", LONG);
    host.advance(SECOND);

    host.replica.sliced().resume(id, &[], None).unwrap();

    assert_eq!(host.number(ticket), Some(START));
}

#[test]
fn a_sliced_message_ends_as_a_whole_one_does() {
    for (method, arg) in [
        ("work", LONG),
        ("work", ENDLESS),
        ("relay", LONG),
        ("relay", ENDLESS),
        ("grow", 1_000),
        ("grow", 70_000),
    ] {
        let (host, whole) = (Host::new(), builder().build());
        let (sliced, whole) = (host.worker(), Canister::new(&whole, &worker()));
        let ticket = host.submit(sliced.id, method, arg);
        assert_eq!(host.held().is_empty(), arg == 70_000, "{method} {arg}");

        host.held().into_iter().for_each(|id| host.resume(id));

        assert_eq!(host.response(ticket), Some(whole.update_number(method, arg)));
        assert_eq!(*sliced.query("count"), *whole.query("count"));
    }
}

#[test]
fn an_execution_that_is_marked_as_exhausted_is_not_run() {
    let host = Host::new();
    let canister = host.worker();
    let ticket = host.submit(canister.id, "relay", LONG);

    host.replica.sliced().resume(canister.id, &[true], None).unwrap();

    assert_mentions(reject(&host.response(ticket).unwrap()), "exceeded the limit of 60000000");
    assert_eq!(number(&canister.query("count")), 101, "the cleanup runs");
}

#[test]
fn a_long_message_logs_once() {
    let (replica, log) = with_log(builder());
    let id = replica.install(&worker()).unwrap();
    replica.sliced().submit(&Call::new(id, "work").arg(&ENDLESS.to_le_bytes())).unwrap();
    let rehearsal = replica.snapshot().rehearse(id).unwrap();

    replica.sliced().resume(id, &rehearsal.exhausted(), Some(&rehearsal)).unwrap();

    let kinds: Vec<_> = log.lock().unwrap().iter().map(|line| line.kind).collect();
    assert_eq!(kinds, [LogKind::Print, LogKind::Trap]);
}

#[test]
fn the_rehearsal_of_another_message_is_not_used() {
    let host = Host::new();
    let id = host.worker().id;
    let tickets = [(); 2].map(|()| host.submit(id, "work", LONG));
    let first = host.replica.snapshot().rehearse(id).unwrap();

    for _ in tickets {
        host.replica.sliced().resume(id, &[], Some(&first)).unwrap();
    }

    assert_eq!(tickets.map(|it| host.number(it)), [Some(1), Some(2)]);
    assert_mentions(host.replica.sliced().resume(id, &[], None).unwrap_err(), "no long message");
}

#[test]
fn a_controllers_call_goes_before_those_that_wait_and_only_so_many_wait() {
    let host = Host::new();
    let id = host.worker().id;
    let tickets: Vec<_> = (0..64).map(|_| host.submit(id, "work", ENDLESS)).collect();
    let stop = host.manage("stop_canister", Target { canister_id: id });
    let one_too_many = host.submit(id, "tally", 0);
    assert_eq!(reject(&host.response(one_too_many).unwrap()).code(), RejectCode::SysTransient);
    assert!(host.response(host.manage("canister_status", Target { canister_id: id })).is_some());

    host.resume(id);

    assert!(host.response(stop).unwrap().reply().is_ok());
    assert_mentions(reject(&host.response(tickets[1]).unwrap()), "is stopped");
}

#[test]
fn code_is_installed_beside_the_steps() {
    #[derive(CandidType, serde::Deserialize)]
    enum Mode {
        #[serde(rename = "reinstall")]
        Reinstall,
    }
    #[derive(CandidType)]
    struct Args {
        mode: Mode,
        canister_id: Principal,
        wasm_module: Vec<u8>,
        arg: Vec<u8>,
    }
    let host = Host::new();
    let canister = host.worker();
    for (wasm_module, is_valid) in
        [(b"\0asm junk".to_vec(), false), (b"\0asm\x01\0\0\0".to_vec(), true)]
    {
        let args =
            Args { mode: Mode::Reinstall, canister_id: canister.id, wasm_module, arg: vec![] };
        let ticket = host.manage("install_code", args);
        assert_eq!(host.held(), [canister.id]);

        host.resume(canister.id);

        assert_eq!(host.response(ticket).unwrap().reply().is_ok(), is_valid);
        assert_eq!(canister.query("count").reply().is_ok(), !is_valid);
    }
}

#[test]
fn a_heartbeat_that_keeps_running_out_is_called_less_and_less_often() {
    let host = Host::new();
    let (looping, healthy) = (host.worker(), host.worker());
    host.submit(looping.id, "arm", ENDLESS);
    let mut called_at = Vec::new();
    for round in 0..300 {
        host.advance(Duration::from_millis(5));
        if !host.held().is_empty() {
            called_at.push(round);
            host.resume(looping.id);
            host.replica.sliced().run_backlog().unwrap();
        }
    }

    let pauses: Vec<_> = called_at.windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert_eq!(pauses, [23, 26, 32, 44, 68, 68]);
    assert!(number(&healthy.query("beats")) >= 299);
}

#[test]
fn calls_that_never_end_are_left_to_the_backlog() {
    let body = format!(
        r#"(table funcref (elem $again $again)) (global $turns (mut i64) (i64.const 0))
        (func $again (param i32) (global.set $turns (i64.add (global.get $turns) (i64.const 1))) (drop {}))
        (func (export "canister_update go") (call $again (i32.const 0)))
        (func (export "canister_query turns") (call $answer (global.get $turns)))"#,
        call_self(0, "")
    );
    let host = Host::new();
    let canister = Canister::new(&host.replica, &wat(CALL_IMPORTS, &body));
    host.submit(canister.id, "go", 0);
    host.advance(SECOND);
    assert_eq!(
        (number(&canister.query("turns")), host.replica.snapshot().has_backlog()),
        (250, true)
    );

    host.replica.sliced().run_backlog().unwrap();

    assert_eq!(number(&canister.query("turns")), 2_750);
}

#[test]
fn a_step_that_is_not_sliced_first_ends_the_long_messages() {
    let host = Host::new();
    let canister = host.worker();
    let tickets = [(); 2].map(|()| host.submit(canister.id, "work", LONG));

    assert_eq!(number(&canister.update_number("tally", 0)), 3);
    assert_eq!(tickets.map(|it| host.number(it)), [Some(1), Some(2)]);
}

#[test]
fn a_sliced_update_is_not_inspected_again() {
    let body = r#"(func (export "canister_inspect_message")) (func (export "canister_update u") (call $reply))"#;
    let replica = Replica::new();
    let call = Call::new(replica.install(&wat("", body)).unwrap(), "u");

    assert!(replica.snapshot().screen(&call).unwrap().is_some());
    assert!(replica.sliced().submit(&call).unwrap().1.unwrap().reply().is_ok());
}

/// One replica rehearses each message at once and resumes it later. The other never rehearses, and is
/// restored from its checkpoint again and again.
#[test]
fn the_state_follows_from_the_steps_alone() {
    for seed in 0..4 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let (eager, mut lazy) = (builder().build(), builder().build());
        let ids = [(); 3].map(|()| [&eager, &lazy].map(|it| it.install(&worker()).unwrap())[0]);
        let (mut rehearsals, mut resumed) = (std::collections::HashMap::new(), 0);
        for _ in 0..60 {
            let id = ids[random.random_range(0..3)];
            match random.random_range(0..8) {
                0 => [&eager, &lazy].iter().for_each(|it| it.sliced().advance(SECOND).unwrap()),
                1 => [&eager, &lazy].iter().for_each(|it| it.sliced().run_backlog().unwrap()),
                2 => {
                    let mut checkpoint = Vec::new();
                    lazy.snapshot().write_checkpoint(&mut checkpoint).unwrap();
                    lazy = builder().build();
                    lazy.restore(checkpoint.as_slice()).unwrap();
                }
                3..=5 if rehearsals.contains_key(&id) => {
                    let rehearsal: host_runtime::Rehearsal = rehearsals.remove(&id).unwrap();
                    eager.sliced().resume(id, &rehearsal.exhausted(), Some(&rehearsal)).unwrap();
                    lazy.sliced().resume(id, &[], None).unwrap();
                    resumed += 1;
                }
                _ => {
                    let method = ["work", "relay", "arm", "stamp"][random.random_range(0..4)];
                    let arg = [1, LONG, LONG, ENDLESS][random.random_range(0..4)].to_le_bytes();
                    let call = Call::new(id, method).arg(&arg);
                    assert_eq!(eager.sliced().submit(&call), lazy.sliced().submit(&call));
                }
            }
            let snapshot = eager.snapshot();
            assert_eq!(snapshot.hash(), lazy.snapshot().hash(), "seed {seed}");
            for id in snapshot.long_messages().map(|it| it.canister) {
                rehearsals.entry(id).or_insert_with(|| snapshot.rehearse(id).unwrap());
            }
        }
        assert!(resumed > 5);
    }
}

#[test]
fn a_large_heap_stays_right_while_its_instance_is_renewed_beside_steps_and_queries() {
    const PAGES: u64 = 5_000;
    let body = r#"
        (func (export "canister_update fill")
            (drop (memory.grow (i32.const 320)))
            (memory.fill (i32.const 65536) (i32.const 1) (i32.const 20480000))
            (call $reply))
        (func $cell (result i32) (i32.shl (i32.wrap_i64 (call $arg)) (i32.const 12)))
        (func (export "canister_update add")
            (i32.store8 offset=65536 (call $cell) (i32.add (i32.load8_u offset=65536 (call $cell)) (i32.const 1)))
            (call $answer (i64.load8_u offset=65536 (call $cell))))
        (func (export "canister_query get") (call $answer (i64.load8_u offset=65536 (call $cell))))"#;
    let host = Host::new();
    let canister = Canister::new(&host.replica, &wat("", body));
    host.submit(canister.id, "fill", 0);
    host.resume(canister.id);
    let (mut random, mut model) = (ChaCha8Rng::seed_from_u64(1), vec![1; PAGES as usize]);

    for _ in 0..8 {
        std::thread::scope(|scope| {
            scope.spawn(|| host.replica.sliced().warm_up().unwrap());
            for _ in 0..200 {
                let (written, read) =
                    (random.random_range(0..PAGES), random.random_range(0..PAGES));
                model[written as usize] += 1;
                let ticket = host.submit(canister.id, "add", written);
                assert_eq!(host.number(ticket), Some(model[written as usize]));
                assert_eq!(number(&canister.query_number("get", read)), model[read as usize]);
            }
        });
    }
}
