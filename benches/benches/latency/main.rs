//! The latency of a ledger's queries as ever fewer transfers raise the hit ratio. Writes a plot.

mod plot;

use std::path::Path;
use std::time::{Duration, Instant};

use benches::canisters::{self, replica, user};
use benches::report;
use host_runtime::Tracking;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Zipf;

const ACCOUNTS: usize = 1_000;
const QUERIES: usize = 100_000;
const QUERIES_PER_TRANSFER: [usize; 14] =
    [1, 10, 25, 50, 100, 160, 220, 300, 500, 1_000, 2_000, 4_000, 10_000, 100_000];

struct Point {
    hit_ratio: f64,
    median: Duration,
    mean: Duration,
    p99: Duration,
}

fn measure(level: Tracking, queries_per_transfer: usize) -> Point {
    let replica = replica(level);
    let ledger = replica.install(&canisters::ledger(ACCOUNTS)).expect("it installs");
    let calls: Vec<_> = (0..ACCOUNTS).map(|n| canisters::balance_of(ledger, user(n))).collect();
    let ranks = Zipf::new(ACCOUNTS as f64, 1.0).expect("valid parameters");
    let owners = ChaCha8Rng::seed_from_u64(1).sample_iter(ranks).map(|rank| rank as usize - 1);

    let ask = |(number, owner): (usize, usize)| {
        if number % queries_per_transfer == 0 {
            canisters::transfer(&replica, ledger, user(0), user(1));
        }
        let start = Instant::now();
        assert!(replica.query(&calls[owner]).expect("no fault").reply().is_ok());
        start.elapsed()
    };
    let mut latencies: Vec<_> = (0..QUERIES).zip(owners).map(ask).collect();
    latencies.sort();
    Point {
        hit_ratio: replica.stats().hit_ratio(),
        median: latencies[QUERIES / 2],
        mean: latencies.iter().sum::<Duration>() / QUERIES as u32,
        p99: latencies[QUERIES * 99 / 100],
    }
}

fn main() {
    let points = QUERIES_PER_TRANSFER.map(|queries| measure(Tracking::Environment, queries));
    let uncached = measure(Tracking::Off, QUERIES).median;
    for Point { hit_ratio, median, mean, p99 } in &points {
        let measure = format!("Latency at {:.0}% hits: median, mean, p99", hit_ratio * 100.0);
        report(&measure, format!("{median:.1?}, {mean:.1?}, {p99:.1?}"));
    }
    report("Median latency at `off`", format!("{uncached:.1?}"));

    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("latency.svg");
    std::fs::write(&path, plot::svg(&points, uncached)).expect("the target folder is writable");
    println!("wrote {}", path.display());
}
