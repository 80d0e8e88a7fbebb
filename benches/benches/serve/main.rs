//! The server on loopback. One thread keeps a request open on each of 16 connections.

mod fixed;
mod gateway;
mod neighbours;
mod senders;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use benches::client::{Connection, Request, drive, percentile};
use benches::{Target, canisters, race, report, report_ratio, row};
use host_runtime::{Call, Install, Module, Principal, Replica, ReplicaBuilder, Tracking};
use ic_transport_types::SignedDelegation;
use replica_server::Server;

const CONNECTIONS: usize = 16;
const ACCOUNTS: usize = 1_000;
const LEDGER: Principal = Principal::from_slice(b"ledger");
/// The first id that a replica hands out.
const STORE: Principal = Principal::from_slice(&[0, 0, 0, 0, 0, 0, 0, 0, 1, 1]);
const BULK: Principal = Principal::from_slice(b"bulk");
const BULK_MODULE: &str = r#"(module
  (import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
  (import "ic0" "msg_reply" (func $reply))
  (memory 16)
  (func (export "canister_query mebibyte") (call $append (i32.const 0) (i32.const 1048576)) (call $reply)))"#;

fn server(replica: ReplicaBuilder, signs: bool) -> Server {
    server_and_chain(replica, signs).0
}

/// Also returns a chain of delegations that the server accepts.
fn server_and_chain(replica: ReplicaBuilder, signs: bool) -> (Server, Vec<SignedDelegation>) {
    let (sender, chain) = mpsc::channel();
    let genesis = move |replica: &Replica| {
        sender.send(senders::chain(replica))?;
        replica.install(&Install::new(&Module::new(BULK_MODULE.as_bytes())?).id(BULK))?;
        replica.install(&canisters::ledger(ACCOUNTS).id(LEDGER))?;
        assert_eq!(canisters::store(replica, 10_000, 64), STORE);
        Ok(())
    };
    let server = Server::builder().listen(([127, 0, 0, 1], 0).into()).replica(replica);
    let server = server.sign_responses(signs).genesis(genesis).start().expect("it starts");
    (server, chain.recv().expect("the genesis has run"))
}

fn balance_of(user: usize) -> Call<'static> {
    canisters::balance_of(LEDGER, canisters::user(user)).caller(Principal::anonymous())
}

fn balances(users: usize, request: impl Fn(&Call<'_>) -> Request) -> Vec<Vec<u8>> {
    (0..users).map(|user| request(&balance_of(user)).to_http("")).collect()
}

/// A contender that goes through `requests` again and again.
fn load(address: SocketAddr, requests: Vec<Vec<u8>>) -> impl FnMut(u64) -> Duration {
    let mut connections: Vec<_> = (0..CONNECTIONS).map(|_| Connection::new(address)).collect();
    for request in &requests {
        let body = connections[0].ask(request).body;
        assert!(request.starts_with(b"GET") || body.windows(7).any(|word| word == b"replied"));
    }
    let mut turns = (0..requests.len()).cycle();
    move |count| {
        let began = Instant::now();
        let next = || &requests[turns.next().expect("it cycles")];
        drive(&mut connections, count, next, |reply| assert_eq!(reply.status, 200));
        began.elapsed()
    }
}

fn main() {
    let criterion = &mut benches::criterion();
    let unsigned = server(Replica::builder(), false);
    let (default, chain) = server_and_chain(Replica::builder(), true);
    let anonymous = balances(ACCOUNTS, Request::query);
    let [(_runtime, peer), (_signing_runtime, signing_peer)] =
        [(&unsigned, false), (&default, true)].map(|(like, signs)| {
            fixed::serve(Connection::new(like.address()).ask(&anonymous[0]).body, signs)
        });
    let times = race(
        criterion,
        "serve",
        [
            ("fixed", &mut load(peer, anonymous.clone())),
            ("unsigned", &mut load(unsigned.address(), anonymous.clone())),
            ("fixed-signed", &mut load(signing_peer, anonymous.clone())),
            ("default", &mut load(default.address(), anonymous.clone())),
        ],
    );
    if let Some([fixed, unsigned, fixed_signed, signed]) = times {
        let measure = format!(
            "Throughput of unsigned hits against fixed bytes ({unsigned} / {fixed} a request)"
        );
        row(&measure, fixed.over(&unsigned), Target::Percent(75.0));
        let measure = format!(
            "Of signed hits, against fixed bytes that are signed ({signed} / {fixed_signed})"
        );
        row(&measure, fixed_signed.over(&signed), Target::Percent(90.0));
        report(
            "Of those against fixed bytes alone",
            format!("{:.0}%", 100.0 * fixed.over(&signed)),
        );
    }

    let large = vec![Request::query(&Call::new(BULK, "mebibyte")).to_http("")];
    let (_runtime, peer) =
        fixed::serve(Connection::new(default.address()).ask(&large[0]).body, false);
    let times = race(
        criterion,
        "large",
        [
            ("fixed", &mut load(peer, large.clone())),
            ("default", &mut load(default.address(), large)),
        ],
    );
    if let Some([fixed, signed]) = times {
        let measure = format!("That for a reply of 1 MiB ({signed} / {fixed} a request)");
        row(&measure, fixed.over(&signed), Target::Percent(70.0));
    }

    let times = race(
        criterion,
        "senders",
        [
            ("anonymous", &mut load(default.address(), balances(10, Request::query))),
            ("ed25519", &mut load(default.address(), balances(10, senders::ed25519))),
            ("p256", &mut load(default.address(), balances(10, senders::p256))),
            ("secp256k1", &mut load(default.address(), balances(10, senders::secp256k1))),
            (
                "chain",
                &mut load(default.address(), balances(10, |it| senders::delegated(it, &chain))),
            ),
        ],
    );
    if let Some([anonymous, ed25519, p256, secp256k1, chain]) = times {
        let measure =
            |scheme| format!("A hit from a sender with {scheme}, against an anonymous one");
        report_ratio(&measure("Ed25519"), &ed25519, &anonymous);
        report_ratio(&measure("P-256"), &p256, &anonymous);
        let measure = format!("{} ({secp256k1} / {anonymous})", measure("secp256k1"));
        row(&measure, secp256k1.over(&anonymous), Target::AtMost(2.5));
        let measure = format!(
            "A hit through two delegations, one a canister's, against plain Ed25519 ({chain} / {ed25519})"
        );
        row(&measure, chain.over(&ed25519), Target::AtMost(1.15));
    }

    let off = server(Replica::builder().tracking(Tracking::Off), true);
    let listing = Call::new(STORE, "list").candid((None::<String>, 1_000_u32)).expect("it encodes");
    let costly = vec![Request::query(&listing).to_http("")];
    for (name, query, requests) in
        [("cheap", "`icrc1_balance_of`", anonymous), ("costly", "A list of 1,000 keys", costly)]
    {
        let times = race(
            criterion,
            name,
            [
                ("off", &mut load(off.address(), requests.clone())),
                ("cached", &mut load(default.address(), requests)),
            ],
        );
        if let Some([off, cached]) = times {
            report_ratio(&format!("{query} at `off`, against a hit"), &off, &cached);
        }
    }
    gateway::run(criterion);
    quiet_beside_a_flood();
    neighbours::run();
}

/// The cache is small, so that the flood turns it over several times.
fn quiet_beside_a_flood() {
    let server = server(Replica::builder().capacity(8 << 20), true);
    let (requests, mut connection) =
        (balances(100, Request::query), Connection::new(server.address()));
    let mut ask_quietly = |when: &str| {
        let (mut times, mut hits) = (Vec::new(), 0);
        requests.iter().for_each(|request| _ = connection.ask(request));
        for request in requests.iter().cycle().take(3_000) {
            std::thread::sleep(Duration::from_millis(1));
            let began = Instant::now();
            hits += u32::from(connection.ask(request).is_hit);
            times.push(began.elapsed());
        }
        let (p99, ratio) = (percentile(&mut times, 0.99), f64::from(hits) / 30.0);
        report(&format!("A quiet canister {when}"), format!("p99 {p99:.2?}, {ratio:.1}% hits"));
    };
    ask_quietly("alone");

    let is_over = AtomicBool::new(false);
    let flood = || {
        let mut connections: Vec<_> = (0..64).map(|_| Connection::new(server.address())).collect();
        let mut sent = 0_u64;
        while !is_over.load(Relaxed) {
            let unique = || {
                sent += 1;
                let get = Call::new(STORE, "get").candid((format!("{sent:0200}"),));
                Request::query(&get.expect("it encodes")).to_http("")
            };
            drive(&mut connections, 2_000, unique, |reply| {
                assert!(reply.status == 200 && !reply.is_hit)
            });
        }
        sent
    };
    std::thread::scope(|scope| {
        let (began, flood) = (Instant::now(), scope.spawn(flood));
        ask_quietly("while 64 connections flood another with unique keys");
        is_over.store(true, Relaxed);
        let sent = flood.join().expect("it ends");
        report("That flood", format!("{sent} misses in {:.1?}", began.elapsed()));
    });
}
