//! The one rule at level `full`, on generated Wasm, at every nanosecond around its boundaries.
//!
//! `GENERATED_QUERIES=1000000` makes a longer run.

mod digits;
mod frames;
mod memory;
mod program;
mod stores;

use host_runtime::{Answer, Install, Module, Replica, Response, Time, Tracking};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use self::program::{Generator, WINDOW};
use crate::fixture::*;

const QUERIES_PER_MODULE: usize = 40;
const STARTS: [u64; 4] = [START, 3, (1 << 63) - WINDOW / 2, u64::MAX - WINDOW - 2];

#[derive(Default)]
struct Tally {
    queries: u64,
    hits: u64,
    changes: u64,
}

fn check_module(seed: u64, tally: &mut Tally) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let start = STARTS[seed as usize % STARTS.len()];
    let pointer = if seed % 3 == 2 { "i64" } else { "i32" };
    let text = Generator { rng: &mut rng, start, pointer }.module(QUERIES_PER_MODULE);
    let install =
        Install::new(&Module::new(text).unwrap()).cycles(u128::from(start) + u128::from(WINDOW));
    let [full, off] = [Tracking::Full, Tracking::Off]
        .map(|level| Replica::builder().tracking(level).time(Time(start)).build());
    // In this order, the reference gets a build with no probes in it.
    let [reference, cached] = [&off, &full].map(|replica| Canister::new(replica, &install));
    let methods: Vec<_> = (0..QUERIES_PER_MODULE).map(|index| index.to_string()).collect();
    // A fork is served its origin's entries, so it tries them at an earlier time.
    let mut past: Vec<(Replica, Vec<Answer<Response>>)> = Vec::new();

    for _ in 0..WINDOW + 2 {
        let expected: Vec<_> = methods.iter().map(|method| reference.query(method)).collect();
        let earlier =
            (!past.is_empty()).then(|| &past[past.len() - rng.random_range(1..=past.len().min(3))]);
        for (index, method) in methods.iter().enumerate() {
            let place =
                |replica: &Replica| format!("seed {seed}, query {method}, {:?}", replica.time());
            let answer = cached.query(method);
            assert_eq!(*answer, *expected[index], "{}", place(&full));
            assert_eq!(answer.cost(), expected[index].cost(), "{}", place(&full));
            tally.queries += 1;
            tally.hits += u64::from(answer.outcome().is_hit());
            if let Some((fork, then)) = earlier {
                let answer = fork.peek(&cached.call(method, ()));
                assert!(answer.is_none_or(|answer| *answer == *then[index]), "{}", place(fork));
                tally.changes += u64::from(*then[index] != *expected[index]);
            }
        }
        past.push((full.fork(), expected));
        let cycles = rng.random_range(-3..=1_i128).max(-(cached.balance() as i128));
        for replica in [&full, &off] {
            replica.advance(NANOSECOND).unwrap();
            replica.add_cycles(cached.id, cycles).unwrap();
        }
    }
}

#[test]
fn generated_code_gets_the_answers_of_no_cache() {
    let wanted = std::env::var("GENERATED_QUERIES").map_or(60_000, |count| count.parse().unwrap());
    let mut tally = Tally::default();

    for seed in 0.. {
        check_module(seed, &mut tally);
        if tally.queries >= wanted {
            break;
        }
    }

    let Tally { queries, hits, changes } = tally;
    println!("{queries} queries, {hits} hits, {changes} answers that had changed");
    assert!(hits > queries / 4 && changes > queries / 20, "the programs test too little");
}
