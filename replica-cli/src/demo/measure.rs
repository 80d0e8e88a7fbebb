//! Runs the workload at one level, and compares its answers with those of level `off`.

use std::time::Instant;

use anyhow::Result;
use host_runtime::ceiling::{LatestAnswers, REMEMBERED_KEYS, Repeats};
use host_runtime::{Replica, Response, Tracking};
use replica_trace::steps::Action;
use serde::Serialize;

#[derive(Serialize)]
pub struct Level {
    pub tracking: &'static str,
    pub read_sets: bool,
    pub hits: u64,
    pub hit_ratio: f64,
    pub ceiling: f64,
    pub median_ns: u64,
    pub p99_ns: u64,
    /// Of queries, updates and blocks. Installs are left out, since they compile.
    pub total_ns: u64,
    pub wrong_answers: u64,
}

/// The true answer of each query, which the first level to run writes down.
pub struct Reference {
    latest: LatestAnswers,
    answers: Vec<(Response, Repeats)>,
}

impl Reference {
    pub fn new() -> Self {
        Self { latest: LatestAnswers::new(REMEMBERED_KEYS), answers: Vec::new() }
    }
}

pub fn measure(
    replica: &Replica,
    actions: &[Action],
    reference: &mut Reference,
    mut on_step: impl FnMut(),
) -> Result<Level> {
    let (mut latencies, mut other_ns) = (Vec::new(), 0);
    let (mut hits, mut possible_hits, mut wrong_answers) = (0, 0, 0);
    for action in actions {
        on_step();
        let began = Instant::now();
        let elapsed = || began.elapsed().as_nanos() as u64;
        let Action::Query(query) = action else {
            action.apply(replica)?;
            other_ns += if matches!(action, Action::Install(_)) { 0 } else { elapsed() };
            continue;
        };
        let answer = replica.query(&query.call)?;
        latencies.push(elapsed());

        if replica.tracking() == Tracking::Off {
            let repeats = reference.latest.observe(query.call.key(), &answer);
            reference.answers.push((Response::clone(&answer), repeats));
        }
        let (truth, repeats) = &reference.answers[latencies.len() - 1];
        hits += u64::from(answer.outcome().is_hit());
        wrong_answers += u64::from(*answer != *truth);
        possible_hits += u64::from(match replica.tracking() {
            Tracking::Full => repeats.could_hit_shared(),
            _ => repeats.could_hit(),
        });
    }

    latencies.sort_unstable();
    let queries = latencies.len();
    Ok(Level {
        tracking: replica.tracking().as_str(),
        read_sets: false,
        hits,
        hit_ratio: hits as f64 / queries as f64,
        ceiling: possible_hits as f64 / queries as f64,
        median_ns: latencies[queries / 2],
        p99_ns: latencies[queries * 99 / 100],
        total_ns: other_ns + latencies.iter().sum::<u64>(),
        wrong_answers,
    })
}
