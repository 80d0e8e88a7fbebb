//! A busy token. Each block has five transfers and a new supply, which is 11 writes, and then 200
//! balance queries. Accounts are drawn from one Zipf distribution over 10,000.

use std::collections::HashMap;
use std::convert::Infallible;

use benches::workload::{self, KEYS};
use benches::{Target, report, row};
use replica_cache::{Cache, Key, Reads, View};

use crate::chain::{CONTRACT, Chain, storage_key};

const BLOCKS: usize = 3_000;
const QUERIES_PER_BLOCK: usize = 200;
const SUPPLY: usize = KEYS;

#[derive(Default)]
struct Counts {
    hits: u32,
    /// The queries whose true answer is that of the last query for the same account.
    ceiling: u32,
    wrong: u32,
}

fn run(records_keys: bool, reorgs: bool) -> Counts {
    let (cache, mut chain) = (Cache::<u64>::new(64 << 20), Chain::new());
    let (mut writers, mut readers) = (workload::zipf(1), workload::zipf(2));
    let (mut balances, mut undo) = (vec![0; KEYS + 1], Vec::<Vec<(usize, u64)>>::new());
    let (mut last_answers, mut counts) = (HashMap::new(), Counts::default());
    for block in 1..=BLOCKS {
        if reorgs && block % 20 == 0 {
            for changes in undo.split_off(undo.len() - 2).into_iter().rev() {
                changes.into_iter().for_each(|(account, old)| balances[account] = old);
                chain.drop_head();
            }
        }
        let written: Vec<_> = writers.by_ref().take(10).chain([SUPPLY]).collect();
        undo.push(written.iter().map(|&account| (account, balances[account])).collect());
        written.iter().for_each(|&account| balances[account] = block as u64);
        chain.add(written.into_iter().map(storage_key));
        cache.set_head(chain.height());

        for account in readers.by_ref().take(QUERIES_PER_BLOCK) {
            let (key, truth) = (storage_key(account), balances[account]);
            let execute = |reads: &mut Reads| {
                if records_keys {
                    reads.recorder().key(CONTRACT, &key);
                }
                Ok::<_, Infallible>(truth)
            };
            let Ok(answer) =
                cache.get_or_execute(Key::new("", CONTRACT, "balance", &key), &chain, execute);
            counts.hits += u32::from(answer.outcome().is_hit());
            counts.ceiling += u32::from(last_answers.insert(account, truth) == Some(truth));
            counts.wrong += u32::from(*answer != truth);
        }
    }
    counts
}

/// Returns the number of wrong answers.
pub fn hit_ratios() -> u32 {
    let share = |count: u32| {
        format!("{:.1}%", 100.0 * f64::from(count) / (BLOCKS * QUERIES_PER_BLOCK) as f64)
    };
    report("Hits on the busy token, with no keys recorded", share(run(false, false).hits));
    let mut wrong = 0;
    for (reorgs, label) in [(false, "no reorgs"), (true, "a two-block reorg in every 20")] {
        let counts = run(true, reorgs);
        let measure = format!(
            "Hits of the ceiling, {label} ({} of {})",
            share(counts.hits),
            share(counts.ceiling)
        );
        row(&measure, f64::from(counts.hits) / f64::from(counts.ceiling), Target::Percent(95.0));
        wrong += counts.wrong;
    }
    row("Wrong answers", wrong.into(), Target::Exactly(0));
    wrong
}
