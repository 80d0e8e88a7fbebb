//! Replicas on one NATS server that syncs each message: their lag, their speed in catching up, and what
//! following the log costs. The updates are transfers on a ledger.

use std::collections::BTreeSet;
use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use benches::client::{Connection, Request, drive, percentile};
use benches::{canisters, report};
use host_runtime::{Call, Principal, Replica};
use replica_server::{Nats, Server};
use test_canisters::ledger::{InitArgs, Transfer};

const LEDGER: Principal = Principal::from_slice(b"ledger");
const ACCOUNTS: usize = 1_000;
const ONE_BY_ONE: u64 = 1_000;
const AT_ONCE: u64 = 20_000;

struct NatsServer {
    process: Child,
    url: String,
}

impl NatsServer {
    fn start(folder: &Path) -> Self {
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/install-nats");
        let program =
            Command::new(script).stderr(Stdio::inherit()).output().expect("it runs").stdout;
        let address =
            TcpListener::bind("127.0.0.1:0").and_then(|it| it.local_addr()).expect("a free port");
        let settings =
            format!("listen: {address}\njetstream {{ store_dir: store, sync_interval: always }}");
        fs::write(folder.join("nats.conf"), settings).expect("the folder is writable");
        let mut command = Command::new(String::from_utf8_lossy(&program).trim());
        let process =
            command.args(["--config", "nats.conf"]).current_dir(folder).stderr(Stdio::null());
        let mut server =
            Self { process: process.spawn().expect("it starts"), url: format!("nats://{address}") };
        while TcpStream::connect(address).is_err() {
            assert!(matches!(server.process.try_wait(), Ok(None)), "nats-server has ended");
            std::thread::sleep(Duration::from_millis(20));
        }
        server
    }
}

impl Drop for NatsServer {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn replica(nats: &NatsServer, root_key: &Path) -> Server {
    let genesis = |replica: &Replica| {
        let owners = (0..ACCOUNTS).map(canisters::user).chain([Principal::anonymous()]);
        let ledger = canisters::install("ledger").candid((InitArgs::new(owners, 100_000_000),))?;
        Ok(replica.install(&ledger.id(LEDGER)).map(drop)?)
    };
    let server = Server::builder().listen(([127, 0, 0, 1], 0).into()).root_key(root_key);
    server.nats(Nats::new(&nats.url)).genesis(genesis).start().expect("it starts")
}

fn threads() -> BTreeSet<PathBuf> {
    fs::read_dir("/proc/self/task").expect("Linux").flatten().map(|task| task.path()).collect()
}

fn processor_time(threads: &BTreeSet<PathBuf>) -> Duration {
    let nanoseconds = |thread: &PathBuf| {
        fs::read_to_string(thread.join("schedstat")).ok()?.split(' ').next()?.parse::<u64>().ok()
    };
    Duration::from_nanos(threads.iter().filter_map(nanoseconds).sum())
}

fn count_at(height: u64) -> Vec<u8> {
    let header = format!("x-replica-min-height: {height}\r\n");
    Request::query(&Call::new(LEDGER, "transaction_count")).to_http(&header)
}

fn main() {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("a folder");
    let (nats, root_key) = (NatsServer::start(folder.path()), folder.path().join("root.key"));
    fs::write(&root_key, "5e".repeat(32)).expect("the folder is writable");
    let writer = replica(&nats, &root_key);
    let others = threads();
    let follower = replica(&nats, &root_key);
    let followers_threads = &threads() - &others;
    let mut users = (0..ACCOUNTS).cycle();
    let mut transfer = || {
        let to = canisters::user(users.next().expect("it cycles")).into();
        let call = Call::new(LEDGER, "icrc1_transfer").candid((Transfer { to, amount: 1 },));
        Request::update(&call.expect("it encodes")).to_http("")
    };

    let before = processor_time(&followers_threads);
    std::thread::sleep(Duration::from_secs(5));
    let idle = (processor_time(&followers_threads) - before) / 5;
    report("Following an idle log", format!("{idle:.2?} of a core each second"));

    let (mut to_writer, mut to_follower) =
        (Connection::new(writer.address()), Connection::new(follower.address()));
    let (mut acknowledgements, mut lags) = (Vec::new(), Vec::new());
    let before = processor_time(&followers_threads);
    for _ in 0..ONE_BY_ONE {
        let (request, began) = (transfer(), Instant::now());
        let height = to_writer.ask(&request).height;
        let acknowledged = Instant::now();
        to_follower.ask(&count_at(height));
        lags.push(acknowledged.elapsed());
        acknowledgements.push(acknowledged - began);
    }
    for (measure, times) in [
        ("An update, until it is durable and applied", &mut acknowledgements),
        ("From then until another replica answers with it", &mut lags),
    ] {
        report(
            measure,
            format!("median {:.2?}, p99 {:.2?}", percentile(times, 0.5), percentile(times, 0.99)),
        );
    }
    let each = (processor_time(&followers_threads) - before) / ONE_BY_ONE as u32;
    report(
        "Following blocks of one transfer, with a query after each",
        format!("{each:.0?} of a core a block"),
    );

    let mut connections: Vec<_> = (0..64).map(|_| Connection::new(writer.address())).collect();
    let (before, began, mut height) = (processor_time(&followers_threads), Instant::now(), 0);
    drive(&mut connections, AT_ONCE, &mut transfer, |reply| {
        assert_eq!(reply.status, 202);
        height = reply.height.max(height);
    });
    let acknowledged = Instant::now();
    Connection::new(follower.address()).ask(&count_at(height));
    let (rate, lag) = (AT_ONCE as f64 / began.elapsed().as_secs_f64(), acknowledged.elapsed());
    report(
        "Transfers from 64 connections",
        format!("{rate:.0} a second, with a lag of {lag:.2?} at the end"),
    );
    let each = (processor_time(&followers_threads) - before) / AT_ONCE as u32;
    report("Following those", format!("{each:.0?} of a core a transfer"));

    let began = Instant::now();
    let newcomer = replica(&nats, &root_key);
    let (took, transfers) = (began.elapsed(), ONE_BY_ONE + AT_ONCE);
    assert!(Connection::new(newcomer.address()).ask(&count_at(0)).height >= height);
    let rate = transfers as f64 / took.as_secs_f64();
    report(
        "A new replica catching up",
        format!("{rate:.0} transfers a second ({height} blocks in {took:.2?})"),
    );
}
