//! The cache alone, with many entries.

use std::time::{Duration, Instant};

use benches::workload::{Block, METHOD, RECEIVER, REPLY_BYTES};
use benches::{mean, report, resident};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Zipf;
use replica_cache::{Cache, Key, Outcome};

use crate::mebibytes;

const HITS: usize = 1_000_000;

fn ask(cache: &Cache<Vec<u8>>, view: &Block, number: u64) -> Outcome {
    let mut payload = [0; 64];
    payload[..8].copy_from_slice(&number.to_le_bytes());
    let key = Key::new(&[1; 29], RECEIVER, METHOD, &payload);
    let answer = cache.get_or_execute(key, view, |_| Ok::<_, ()>(vec![1; REPLY_BYTES]));
    answer.expect("an answer").outcome()
}

pub fn measure(entries: u64) {
    let (cache, view) = (Cache::new(16 << 30), Block::at(1));
    let (mut total, mut slowest) = (Duration::ZERO, Duration::ZERO);
    for number in 0..entries {
        let start = Instant::now();
        ask(&cache, &view, number);
        let took = start.elapsed();
        (total, slowest) = (total + took, slowest.max(took));
    }
    let (stats, held) = (cache.stats(), resident::bytes());
    assert_eq!(stats.entries as u64, entries);

    let (mut rng, ranks) = (ChaCha8Rng::seed_from_u64(1), Zipf::new(entries as f64, 1.0));
    let ranks = ranks.expect("valid parameters");
    let uniform: Vec<_> = (0..HITS).map(|_| rng.random_range(..entries)).collect();
    let zipf = (0..HITS).map(|_| rng.sample(ranks) as u64 * 7_919 % entries).collect();
    let [uniform, zipf] =
        [uniform, zipf].map(|draws| mean(draws, |key| assert!(ask(&cache, &view, key).is_hit())));
    report(
        &format!("{entries} entries"),
        format!(
            "hit {zipf:.1?} (Zipf), {uniform:.1?} (uniform); store {:.1?}, at worst {slowest:.0?}; \
             {} resident, {} charged",
            total / entries as u32,
            mebibytes(held),
            mebibytes(stats.bytes as u64),
        ),
    );
}
