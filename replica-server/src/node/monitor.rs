//! Sees whether the log can be reached, how long a block has gone unapplied, and whether time moves.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Concern, Node};
use crate::clock;
use crate::limits::MAX_TIME_AHEAD;

const INTERVAL: Duration = Duration::from_millis(500);
const MAX_SIGHTINGS: usize = 10_000;

pub fn run(node: &Node) {
    // Ends of the log that are not applied yet, and when each was seen. No other clock is trusted.
    let mut sightings = VecDeque::new();
    while node.sleep(INTERVAL) {
        let end = node.log.end();
        node.health.set(Concern::Connection, end.as_ref().err().map(ToString::to_string));
        if let Ok(end) = end {
            node.log_end.fetch_max(end, Relaxed);
            if sightings.len() < MAX_SIGHTINGS {
                sightings.push_back((end, Instant::now()));
            }
        }
        let height = node.height();
        sightings.retain(|(end, _)| *end > height);
        let lag = sightings.front().map_or(Duration::ZERO, |(_, seen)| seen.elapsed());
        node.metrics.lag_seconds.set(lag.as_secs_f64());
        let limit = node.settings.max_lag;
        let cause = (lag > limit).then(|| {
            let end = node.log_end.load(Relaxed);
            format!(
                "the replica lags by {lag:.1?}, and the limit is {limit:?}: it is at height \
                 {height}, and the log at {end}"
            )
        });
        node.health.set(Concern::Lag, cause);
        node.health.set(Concern::Time, flaw_in_time(node));
    }
}

fn flaw_in_time(node: &Node) -> Option<String> {
    let ahead =
        Duration::from_nanos(node.head.load().state.snapshot.time().0.saturating_sub(clock::now()));
    let still = node.moved_at.lock().elapsed();
    if ahead > MAX_TIME_AHEAD {
        Some(format!("the time of blocks is {ahead:.0?} ahead of the clock, and cannot go back"))
    } else {
        let is_overdue =
            still > 2 * node.settings.tick + node.settings.max_lag.min(Duration::MAX / 2);
        is_overdue.then(|| format!("no block has been applied for {still:.0?}"))
    }
}
