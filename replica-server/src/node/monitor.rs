//! Sees whether the log can be reached, and for how long a block in it has gone unapplied.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Concern, Node};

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
    }
}
