//! What each cache keeps when not everything fits. Nothing is timed, so the figures are the same on
//! every machine. With paths of trace files as arguments, it runs those and no synthetic load.

mod caches;
mod trace;

use std::collections::HashSet;
use std::process::ExitCode;

use benches::{Target, report, row};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Zipf;

use crate::caches::{Ask, CACHES};

const REQUESTS: usize = 500_000;
/// The work of a costly key. Every other takes 1.
const COSTLY: u64 = 100;
const HOT_KEYS: u64 = 1_000;
const ROOM: usize = 2_000;

fn zipf(exponent: f64) -> impl Iterator<Item = u64> {
    let ranks = Zipf::new(50_000.0, exponent).expect("valid parameters");
    ChaCha8Rng::seed_from_u64(1).sample_iter(ranks).map(|rank| rank as u64).take(REQUESTS)
}

fn synthetic_loads() -> Vec<(String, Vec<u64>)> {
    let with =
        |change: fn(u64, u64) -> u64| (0..).zip(zipf(1.0)).map(move |(at, key)| change(at, key));
    let loads: [(_, Vec<_>); _] = [
        ("Zipf 0.8", zipf(0.8).collect()),
        ("Zipf 1", zipf(1.0).collect()),
        (
            "Zipf 1, other keys after each 50,000",
            with(|at, key| key + at / 50_000 * 5_000).collect(),
        ),
        (
            "Zipf 1 and a scan",
            with(|at, key| if at % 20_000 < 2_000 { 1 << 32 | at } else { key }).collect(),
        ),
    ];
    loads.map(|(name, keys)| (name.to_owned(), keys)).into()
}

/// One key in 16 is costly, however popular it is.
fn work_of(key: u64) -> u64 {
    if (key + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 60 == 0 { COSTLY } else { 1 }
}

/// The share of requests that hit, and the work that the others executed.
fn replay(mut ask: Ask, keys: &[u64], charge: fn(u64) -> u64) -> (f64, f64) {
    let misses = keys.iter().filter(|key| !ask(**key, charge(**key)));
    let (misses, work) =
        misses.fold((0, 0), |(count, work), key| (count + 1, work + work_of(*key)));
    (1.0 - f64::from(misses) / keys.len() as f64, work as f64)
}

fn percents(shares: [f64; CACHES.len()]) -> String {
    let each =
        CACHES.iter().zip(shares).map(|((name, _), share)| format!("{name} {:.1}%", share * 100.0));
    each.collect::<Vec<_>>().join(", ")
}

/// Returns each cache's mean hits.
fn hits_and_work(loads: &[(String, Vec<u64>)]) -> [f64; CACHES.len()] {
    let (mut mean_hits, mut mean_work) = ([0.0; CACHES.len()], 0.0);
    let runs = 2.0 * loads.len() as f64;
    for (name, keys) in loads {
        let distinct = keys.iter().collect::<HashSet<_>>().len();
        for room in [50, 10].map(|part| (distinct / part).max(1)) {
            let results = CACHES.map(|(_, cache)| replay(cache(room), keys, |_| 1));
            let hits = results.map(|(hits, _)| hits);
            // The peers know no cost, so only ours needs a second run.
            let work = replay(CACHES[0].1(room), keys, work_of).1 / results[1].1;
            let load = format!("{name}, room for {room} of {distinct} keys");
            report(&load, format!("{}; work {work:.2}x", percents(hits)));
            mean_hits.iter_mut().zip(hits).for_each(|(mean, hits)| *mean += hits / runs);
            mean_work += work / runs;
        }
    }
    report("Mean hits", percents(mean_hits));
    let measure = "Mean work against quick_cache, if one key in 16 costs 100 times as much";
    row(measure, mean_work, Target::AtMost(0.8));
    mean_hits
}

/// The hot keys' hits, while ten new keys come for each of their requests. Each new key is asked
/// `asks` times in a row.
fn flood(asks: usize, work: u64) -> [f64; CACHES.len()] {
    CACHES.map(|(_, cache)| {
        let (mut ask, mut rng) = (cache(ROOM), ChaCha8Rng::seed_from_u64(1));
        let mut hot = std::iter::repeat_with(|| rng.random_range(..HOT_KEYS));
        hot.by_ref().take(10_000).for_each(|key| _ = ask(key, 1));
        let (rounds, mut hits) = (20_000, 0);
        for (round, key) in (0..rounds).zip(hot) {
            for new in (0..10).map(|it| HOT_KEYS + 10 * round + it) {
                (0..asks).for_each(|_| _ = ask(new, work));
            }
            hits += u32::from(ask(key, 1));
        }
        f64::from(hits) / rounds as f64
    })
}

/// The hits of new keys that would fill 90% of the room, in their tenth round. The cache was full of
/// keys that had been used and are no longer. Every second one of those is costly.
fn change_of_keys() -> [f64; CACHES.len()] {
    CACHES.map(|(_, cache)| {
        let (mut ask, old) = (cache(ROOM), 0..ROOM as u64);
        let new = Vec::from_iter(old.end..old.end * 19 / 10);
        old.cycle().take(5 * ROOM).for_each(|key| _ = ask(key, [1, COSTLY][key as usize % 2]));
        new.repeat(9).into_iter().for_each(|key| _ = ask(key, 1));
        replay(ask, &new, |_| 1).0
    })
}

fn main() -> ExitCode {
    // Cargo adds `--bench`. When `scripts/bench` runs others too, the arguments are criterion's.
    let is_alone = std::env::var_os("BENCH_SEVERAL").is_none();
    let paths = std::env::args().skip(1).filter(|argument| is_alone && argument != "--bench");
    let mut traces = Vec::new();
    for path in paths {
        match trace::read(&path) {
            Ok(keys) => traces.push((path.rsplit('/').next().unwrap_or_default().to_owned(), keys)),
            Err(error) => {
                eprintln!("error: {}: {error}", path.escape_debug());
                return ExitCode::FAILURE;
            }
        }
    }
    if !traces.is_empty() {
        let hits = hits_and_work(&traces);
        for ((peer, _), theirs) in CACHES.iter().zip(hits).skip(1) {
            let ratio = if hits[0] == theirs { 1.0 } else { hits[0] / theirs };
            row(&format!("Mean hits against {peer}"), ratio, Target::AtLeast(1.0));
        }
        return ExitCode::SUCCESS;
    }
    hits_and_work(&synthetic_loads());
    let once = flood(1, 1);
    row("Hot hits during a flood", once[0], Target::Percent(95.0));
    report("The same, beside the peers", percents(once));
    report("The same, if the flood asks each key twice", percents(flood(2, 1)));
    report("The same, if its keys cost 100 times as much", percents(flood(1, COSTLY)));
    report("Hits in the tenth round of new keys, after costly ones", percents(change_of_keys()));
    ExitCode::SUCCESS
}
