//! Runs `replica serve --audit 1` under a steady synthetic load, and prints its memory each minute.
//!
//! `soak PATH_OF_REPLICA MINUTES`. It fails if an audit finds a difference.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use benches::client::{Connection, Request};
use host_runtime::{Call, Principal};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Zipf;

const STEPS_PER_SECOND: u32 = 1_000;
const NAMES: [&str; 4] = ["store", "event", "relay", "ticker"];

fn id(name: &str) -> Principal {
    Principal::from_slice(name.as_bytes())
}

/// The canisters' own state is bounded, so whatever grows is the server's.
fn step(random: &mut ChaCha8Rng) -> Request {
    let key = format!("key-{}", random.sample(Zipf::new(5_000.0, 1.0).expect("it is valid")));
    let clock = ["title", "event_started", "status", "day_number", "ready_time_careless"];
    let call = match random.random_range(0..100) {
        0..2 => {
            let put = Call::new(id("store"), "put").candid((key, vec![random.random::<u8>(); 200]));
            return Request::update(&put.expect("it encodes"));
        }
        2..50 => Call::new(id("store"), "get").candid((key,)),
        50..60 => Call::new(id("event"), "title").candid((random.random::<u64>(),)),
        60..70 => Call::new(id("relay"), "total_len").candid((vec![id("store")],)),
        70..75 => Ok(Call::new(id("ticker"), "ticks")),
        _ => Ok(Call::new(id("event"), *clock.choose(random).expect("it is not empty"))),
    };
    Request::query(&call.expect("it encodes"))
}

fn field(text: &str, name: &str) -> u64 {
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok());
    value.unwrap_or_else(|| panic!("there is no {name}"))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, program, minutes] = std::env::args()
        .collect::<Vec<_>>()
        .try_into()
        .map_err(|_| "usage: soak PATH_OF_REPLICA MINUTES")?;
    let (program, minutes, folder) =
        (fs::canonicalize(program)?, minutes.parse::<u32>()?, tempfile::tempdir()?);
    let install = |name| {
        let arg = if ["event", "ticker"].contains(&name) { "(1)" } else { "()" };
        let (wasm, id) = (test_canisters::path(name), id(name));
        format!(r#"{{"install": "{name}", "wasm": {wasm:?}, "id": "{id}", "arg": "{arg}"}}"#)
    };
    fs::write(folder.path().join("start.jsonl"), NAMES.map(install).join("\n"))?;
    let flags = "serve start.jsonl --listen 127.0.0.1:0 --creators anyone --data data --audit 1 \
        --tracking full --capacity 4MiB --checkpoint-every 1000";
    let mut command = Command::new(program);
    let mut server = command
        .args(flags.split_whitespace())
        .current_dir(&folder)
        .stdout(Stdio::piped())
        .spawn()?;
    let line = BufReader::new(server.stdout.take().ok_or("no output")?)
        .lines()
        .next()
        .ok_or("it did not start")??;
    let mut connection = Connection::new(line.trim_start_matches("listening on http://").parse()?);

    let (mut random, began, mut differences) = (ChaCha8Rng::seed_from_u64(1), Instant::now(), 0);
    println!("minute\tresident KiB\tdisk KiB\theight\taudits\tskipped\tdifferences");
    for minute in 0..minutes {
        for turn in 0..60 * STEPS_PER_SECOND {
            let due =
                Duration::from_secs(60) * minute + Duration::from_secs(1) * turn / STEPS_PER_SECOND;
            std::thread::sleep(due.saturating_sub(began.elapsed()));
            connection.ask(&step(&mut random).to_http(""));
        }
        let reply = connection.ask(b"GET /metrics HTTP/1.1\r\nhost: localhost\r\n\r\n");
        let metrics = String::from_utf8(reply.body)?;
        let resident =
            field(&fs::read_to_string(format!("/proc/{}/status", server.id()))?, "VmRSS:");
        let files = fs::read_dir(folder.path().join("data"))?.flatten();
        let disk = files.filter_map(|file| Some(file.metadata().ok()?.len())).sum::<u64>() >> 10;
        let [audits, skipped] = ["audits_total", "audits_skipped_total"]
            .map(|name| field(&metrics, &format!("replica_{name}")));
        differences = field(&metrics, "replica_audit_differences_total");
        println!(
            "{}\t{resident}\t{disk}\t{}\t{audits}\t{skipped}\t{differences}",
            minute + 1,
            reply.height
        );
    }
    server.kill()?;
    server.wait()?;
    if differences == 0 { Ok(()) } else { Err("an audit found a difference".into()) }
}
