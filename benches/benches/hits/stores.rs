//! The time to store an answer in a full cache, after few threads have used it and after many.
//!
//! Each contender is a process of its own, since threads can leave a cost behind for a whole process.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::Barrier;
use std::time::Duration;
use std::{env, thread};

use benches::workload::{Block, METHOD, RECEIVER, REPLY_BYTES};
use benches::{Target, race, time};
use criterion::Criterion;
use replica_cache::{Cache, Key};

/// The environment variable that makes this program a contender, with that many threads.
pub const THREADS: &str = "BENCH_STORES_THREADS";

pub fn with_many_threads(criterion: &mut Criterion) {
    let [mut many, mut few] = [64, 2].map(contender);
    if let Some([many, few]) = race(criterion, "stores", [("64", &mut many), ("2", &mut few)]) {
        let measure = "Storing with eviction, after 64 threads have used the cache against 2";
        Target::AtMost(1.2).compare(measure, &many, &few);
    }
}

#[expect(clippy::zombie_processes, reason = "it ends when its input closes")]
fn contender(threads: usize) -> impl FnMut(u64) -> Duration {
    let mut command = Command::new(env::current_exe().expect("this program's path"));
    command.env(THREADS, threads.to_string()).stdin(Stdio::piped()).stdout(Stdio::piped());
    let child = command.spawn().expect("a process");
    let (mut input, output) = child.stdin.zip(child.stdout).expect("pipes");
    let mut lines = BufReader::new(output).lines().map_while(Result::ok);
    lines.next().expect("a full cache");
    move |stores| {
        writeln!(input, "{stores}").expect("a live process");
        Duration::from_nanos(lines.next().and_then(|line| line.parse().ok()).expect("a time"))
    }
}

/// Reads a number of stores from each line of the input, and prints the nanoseconds that they take.
pub fn contend(threads: usize) {
    let (cache, view) = (Cache::new(32 << 20), Block::at(1));
    let ask = |number: u64| {
        let mut payload = [0; 64];
        payload[..8].copy_from_slice(&number.to_le_bytes());
        let key = Key::new(&[1; 29], RECEIVER, METHOD, &payload);
        cache.get_or_execute(key, &view, |_| Ok::<_, ()>(vec![1; REPLY_BYTES])).expect("an answer");
    };
    let mut numbers = 0..;
    while cache.stats().evictions < cache.stats().entries as u64 + 1 {
        numbers.by_ref().take(1_000).for_each(ask);
    }
    let (recent, all_threads) = (numbers.start - 1_000..numbers.start, Barrier::new(threads));
    thread::scope(|scope| {
        // The other threads hit in every shard, and then stay alive and idle.
        for _ in 1..threads {
            scope.spawn(|| {
                recent.clone().for_each(ask);
                all_threads.wait();
                all_threads.wait();
            });
        }
        all_threads.wait();
        println!("ready");
        for stores in io::stdin().lines().map_while(|line| line.ok()?.parse().ok()) {
            println!("{}", time(stores, || numbers.next().map(ask)).as_nanos());
        }
        all_threads.wait();
    });
}
