//! A healthy canister's durable updates, while another canister does long work.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use benches::client::{Connection, Request, percentile};
use benches::{Target, row};
use candid::CandidType;
use host_runtime::{Call, Install, Module, Principal, Replica};
use replica_server::{Creators, Server};

const HEALTHY: Principal = Principal::from_slice(b"healthy");
const BUSY: Principal = Principal::from_slice(b"busy");
const SAMPLING: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(2);
const MAX_SLOWEST: Duration = Duration::from_millis(500);

const MODULE: &str = r#"(module
    (import "ic0" "msg_reply" (func $reply))
    (import "ic0" "global_timer_set" (func $set_timer (param i64) (result i64)))
    (memory 1)
    (global $beats (mut i32) (i32.const 0))
    (func (export "canister_update add") (i32.store (i32.const 0) (i32.add (i32.load (i32.const 0)) (i32.const 1))) (call $reply))
    (func (export "canister_query look") (call $reply))
    (func $spin (export "canister_update spin") (loop (br 0)))
    (func (export "canister_update set_timer") (drop (call $set_timer (i64.const 1))) (call $reply))
    (func (export "canister_global_timer") (call $spin))
    (func (export "canister_update beat") (global.set $beats (i32.const 1)) (call $reply))
    (func (export "canister_heartbeat") (if (global.get $beats) (then (call $spin))))
    (func (export "canister_update fill")
        (drop (memory.grow (i32.const 16384)))
        (memory.fill (i32.const 65536) (i32.const 1) (i32.const 0x40000000))
        (call $reply)))"#;

fn server(folder: &std::path::Path) -> Server {
    let genesis = |replica: &Replica| {
        let install = Install::new(&Module::new(MODULE)?);
        [HEALTHY, BUSY]
            .into_iter()
            .try_for_each(|id| replica.install(&install.clone().id(id)).map(drop))?;
        Ok(())
    };
    let server = Server::builder()
        .listen(([127, 0, 0, 1], 0).into())
        .data(folder)
        .creators(Creators::Anyone);
    server.genesis(genesis).start().expect("it starts")
}

fn update(canister: Principal, method: &str) -> Vec<u8> {
    Request::update(&Call::new(canister, method)).to_http("")
}

/// The times of the healthy canister's updates, while `meanwhile` runs on another connection. It is
/// told when enough have been taken.
fn sample(
    address: SocketAddr,
    meanwhile: impl FnOnce(&mut Connection, &AtomicBool) + Send,
) -> Vec<Duration> {
    let (mut connection, is_enough) = (Connection::new(address), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let other = scope.spawn(|| meanwhile(&mut Connection::new(address), &is_enough));
        let (began, mut times) = (Instant::now(), Vec::new());
        while !is_enough.load(Relaxed) || !other.is_finished() {
            let (request, sent) = (update(HEALTHY, "add"), Instant::now());
            connection.ask(&request);
            times.push(sent.elapsed());
            is_enough.store(began.elapsed() > SAMPLING, Relaxed);
            std::thread::sleep(PAUSE);
        }
        times
    })
}

fn report(beside: &str, mut alone: Vec<Duration>, mut times: Vec<Duration>) {
    let [alone, median, slowest] =
        [percentile(&mut alone, 0.5), percentile(&mut times, 0.5), percentile(&mut times, 1.0)];
    let measure = format!("A durable update beside {beside}");
    row(
        &format!("{measure}: median against alone ({median:.2?} / {alone:.2?})"),
        median.div_duration_f64(alone),
        Target::AtMost(3.0),
    );
    row(
        &format!("{measure}: slowest ({slowest:.2?}) against {MAX_SLOWEST:?}"),
        slowest.div_duration_f64(MAX_SLOWEST),
        Target::Below(1.0),
    );
}

/// `install_code` with a synthetic module that takes seconds to compile.
fn large_install() -> Vec<u8> {
    #[derive(CandidType)]
    #[allow(non_camel_case_types)]
    enum Mode {
        reinstall,
    }
    #[derive(CandidType)]
    struct Args {
        mode: Mode,
        canister_id: Principal,
        wasm_module: Vec<u8>,
        arg: Vec<u8>,
    }
    let statement = |n| {
        format!(
            "(if (i32.load offset={n} (local.get 0)) (then (i32.store (local.get 0) (call 0 (i32.const {n})))))"
        )
    };
    let function = |n: usize| {
        format!(
            "(func (param i32) (result i32) {} (local.get 0))",
            (n..n + 40).map(statement).collect::<String>()
        )
    };
    let module = Module::new(format!(
        "(module (memory 1) {})",
        (0..2_300).map(function).collect::<String>()
    ));
    let wasm_module = module.expect("it is valid").bytes().to_vec();
    let args = Args { mode: Mode::reinstall, canister_id: BUSY, wasm_module, arg: Vec::new() };
    let call = Call::new(Principal::management_canister(), "install_code").candid((args,));
    let request = Request::update(&call.expect("it encodes"));
    request.to_http_for(BUSY, "")
}

pub fn run() {
    let folder = || tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("a folder");
    let alone = |server: &Server| sample(server.address(), |_, _| ());
    // A timer that traps stays unset, so it is set again and again.
    for (beside, request, repeats) in [
        ("endless updates", &(|| update(BUSY, "spin")) as &(dyn Fn() -> Vec<u8> + Sync), true),
        ("endless timers", &|| update(BUSY, "set_timer"), true),
        ("an endless heartbeat", &|| update(BUSY, "beat"), false),
        ("a module of 2 MB that compiles", &large_install, false),
    ] {
        let (folder, first) = (folder(), request());
        let server = server(folder.path());
        let alone = alone(&server);
        let times = sample(server.address(), |connection, is_enough| {
            connection.ask(&first);
            while repeats && !is_enough.load(Relaxed) {
                std::thread::sleep(Duration::from_millis(50));
                connection.ask(&request());
            }
        });
        report(beside, alone, times);
    }

    let folder = folder();
    let first = server(folder.path());
    let (alone, fill) = (alone(&first), update(BUSY, "fill"));
    let times = sample(first.address(), |connection, _| drop(connection.ask(&fill)));
    report("an update that fills 1 GiB", alone.clone(), times);
    Connection::new(first.address()).ask(&update(BUSY, "add"));
    first.stop().expect("it stops");

    let restarted = server(folder.path());
    let times = sample(restarted.address(), |connection, is_enough| {
        let mut asking = Connection::new(restarted.address());
        while !is_enough.load(Relaxed) {
            connection.send(&update(BUSY, "add"));
            asking.ask(&Request::query(&Call::new(BUSY, "look")).to_http(""));
            assert_eq!(connection.receive().status, 202);
            std::thread::sleep(10 * PAUSE);
        }
    });
    report("the first updates and queries on that heap after a start", alone, times);
}
