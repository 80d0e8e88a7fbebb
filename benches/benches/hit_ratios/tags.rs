//! Busy canisters, with and without tags.

use std::collections::HashMap;
use std::time::Instant;

use benches::canisters::{self, replica, user};
use benches::{Target, report, row};
use host_runtime::{Call, DeclaredTags, Principal, Replica, Tracking};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Zipf;

use crate::audited;

const ACCOUNTS: usize = 100_000;
const LEDGER_QUERIES: u32 = 1_000_000;

/// Returns the replica and the seconds that it took.
fn busy_ledger(
    tags: Option<DeclaredTags>,
    mut ask: impl FnMut(&Replica, Principal, &Call<'_>),
) -> (Replica, f64) {
    let replica = replica(Tracking::Environment);
    let install =
        tags.into_iter().fold(canisters::ledger(ACCOUNTS), |install, tags| install.tags(tags));
    let ledger = replica.install(&install).expect("it installs");
    let calls: Vec<_> =
        (0..ACCOUNTS).map(|owner| canisters::balance_of(ledger, user(owner))).collect();
    let (mut rng, zipf) =
        (ChaCha8Rng::seed_from_u64(1), Zipf::new(ACCOUNTS as f64, 1.0).expect("valid"));
    let mut draw = || rng.sample::<f64, _>(zipf) as usize - 1;

    let start = Instant::now();
    for number in 1..=LEDGER_QUERIES {
        let owner = draw();
        ask(&replica, user(owner), &calls[owner]);
        if number % 10 == 0 {
            canisters::transfer(&replica, ledger, user(draw()), user(draw()));
        }
    }
    (replica, start.elapsed().as_secs_f64())
}

pub fn declared_tags(wrong: &mut u32) {
    let tags = DeclaredTags::from_toml(test_canisters::ledger::TAGS).expect("valid tags");
    let (mut previous, mut repeats) = (HashMap::new(), 0);
    busy_ledger(Some(tags.clone()), |replica, owner, call| {
        let truth = audited(replica, call, wrong);
        repeats += u32::from(previous.insert(owner, truth.clone()) == Some(truth));
    });
    let ceiling = f64::from(repeats) / f64::from(LEDGER_QUERIES);

    for (name, tags) in [("without tags", None), ("with declared tags", Some(tags))] {
        let is_tagged = tags.is_some();
        let (replica, seconds) = busy_ledger(tags, |replica, _, call| drop(replica.query(call)));
        let ratio = replica.stats().hit_ratio();
        let figure = format!(
            "{:.1}% of queries (ceiling {:.1}%), {seconds:.1} s in all",
            ratio * 100.0,
            ceiling * 100.0
        );
        report(&format!("Busy ledger {name}: hits"), figure);
        if is_tagged {
            row(
                "Busy ledger with declared tags: share of the ceiling",
                ratio / ceiling,
                Target::Percent(95.0),
            );
        }
    }
}
