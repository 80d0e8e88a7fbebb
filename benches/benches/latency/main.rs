//! The latency of a ledger's queries as ever fewer transfers raise the hit ratio. Writes a plot.

mod plot;

use std::path::Path;
use std::time::{Duration, Instant};

use benches::canisters::{self, replica, user};
use benches::client::percentile;
use benches::report;
use host_runtime::{Call, Principal, Replica, Tracking};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Zipf;

const ACCOUNTS: usize = 1_000;
const QUERIES: usize = 100_000;
const TURNS: usize = 20;
const QUERIES_PER_TRANSFER: [usize; 14] =
    [1, 10, 25, 50, 100, 160, 220, 300, 500, 1_000, 2_000, 4_000, 10_000, 100_000];

struct Point {
    hit_ratio: f64,
    median: Duration,
    mean: Duration,
    p99: Duration,
}

struct Ledger {
    replica: Replica,
    id: Principal,
    queries_per_transfer: usize,
    latencies: Vec<Duration>,
}

impl Ledger {
    fn new(level: Tracking, queries_per_transfer: usize) -> Self {
        let replica = replica(level);
        let id = replica.install(&canisters::ledger(ACCOUNTS)).expect("it installs");
        Self { replica, id, queries_per_transfer, latencies: Vec::with_capacity(QUERIES) }
    }

    fn ask(&mut self, call: &Call<'_>) {
        if self.latencies.len().is_multiple_of(self.queries_per_transfer) {
            canisters::transfer(&self.replica, self.id, user(0), user(1));
        }
        let start = Instant::now();
        assert!(self.replica.query(call).expect("no fault").reply().is_ok());
        self.latencies.push(start.elapsed());
    }

    fn point(mut self) -> Point {
        Point {
            hit_ratio: self.replica.stats().hit_ratio(),
            median: percentile(&mut self.latencies, 0.5),
            mean: self.latencies.iter().sum::<Duration>() / QUERIES as u32,
            p99: percentile(&mut self.latencies, 0.99),
        }
    }
}

fn main() {
    let mut cached = QUERIES_PER_TRANSFER.map(|count| Ledger::new(Tracking::Environment, count));
    let mut off = Ledger::new(Tracking::Off, QUERIES);
    // Each is its replica's first canister, so they have one id.
    let calls: Vec<_> = (0..ACCOUNTS).map(|it| canisters::balance_of(off.id, user(it))).collect();
    let ranks = Zipf::new(ACCOUNTS as f64, 1.0).expect("valid parameters");
    let draws = ChaCha8Rng::seed_from_u64(1).sample_iter(ranks).take(QUERIES);
    let draws: Vec<_> = draws.map(|rank| &calls[rank as usize - 1]).collect();
    // In turns, so that a noisy moment slows them all alike.
    for turn in draws.chunks(QUERIES / TURNS) {
        for ledger in cached.iter_mut().chain([&mut off]) {
            turn.iter().for_each(|call| ledger.ask(call));
        }
    }

    let (points, uncached) = (cached.map(Ledger::point), off.point().median);
    for Point { hit_ratio, median, mean, p99 } in &points {
        let measure = format!("Latency at {:.0}% hits: median, mean, p99", hit_ratio * 100.0);
        report(&measure, format!("{median:.1?}, {mean:.1?}, {p99:.1?}"));
    }
    report("Median latency at `off`", format!("{uncached:.1?}"));

    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("latency.svg");
    std::fs::write(&path, plot::svg(&points, uncached)).expect("the target folder is writable");
    println!("wrote {}", path.display());
}
