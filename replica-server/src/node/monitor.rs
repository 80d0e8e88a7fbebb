//! Sees whether the log can be reached, how long a block has gone unapplied, whether time moves, and
//! whether memory runs short. It also asks again for the blocks that the log has failed to take.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::sequencer::Proposal;
use super::{Concern, Node, NodeState, rules};
use crate::clock;
use crate::limits::MAX_TIME_AHEAD;

const INTERVAL: Duration = Duration::from_millis(500);
const MAX_SIGHTINGS: usize = 10_000;
/// The shares of the memory limit at which a warning is given, and below which it can be given again.
const MEMORY_WARNING: f64 = 0.7;
const MEMORY_ALL_CLEAR: f64 = 0.6;

/// `has_started` says whether the log has taken this replica's first block.
pub fn run(node: &Node, mut has_started: bool) {
    // Ends of the log that are not applied yet, and when each was seen. No other clock is trusted.
    let mut sightings = VecDeque::new();
    let mut is_short_of_memory = false;
    while node.sleep(INTERVAL) {
        is_short_of_memory = watch_memory(&node.head.load().state, is_short_of_memory);
        for distrust in node.head.load().state.snapshot.take_switched_off() {
            node.spread_distrust(distrust, "a scratch execution gave another answer");
        }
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
        if node.health.causes().is_empty() && sightings.is_empty() {
            propose_missing(node, &mut has_started);
        }
    }
}

fn propose_missing(node: &Node, has_started: &mut bool) {
    let state = &node.head.load().state;
    let mut wanted = state.snapshot.rules();
    if *has_started {
        // The anonymous principal is a controller only while every replica of the log lets it be.
        wanted.anonymous_may_control &= node.settings.is_open();
    } else {
        wanted = rules::wanted(&node.settings, state);
    }
    *has_started |= wanted == state.snapshot.rules();
    if wanted != state.snapshot.rules() {
        let _ = node.proposals.send(Proposal::Alone(rules::start_block(wanted, state, None)));
    }
    let mut unlogged = node.unlogged_distrusts.lock();
    unlogged.retain(|distrust| !state.distrusted.contains(distrust));
    unlogged.iter().for_each(|distrust| node.propose_distrust(distrust));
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

/// Warns when memory becomes short, and returns whether it is. That does not fail readiness, since
/// every replica of the log holds the same.
fn watch_memory(state: &NodeState, was_short: bool) -> bool {
    let snapshot = &state.snapshot;
    let (used, limit) = (snapshot.memory_bytes(), state.replica.rules().memory_limit);
    let is_short =
        used as f64 >= limit as f64 * if was_short { MEMORY_ALL_CLEAR } else { MEMORY_WARNING };
    if is_short
        && !was_short
        && let Some((bytes, canister)) = snapshot.largest_canister()
    {
        tracing::warn!(
            "canisters hold {used} bytes, and the memory limit is {limit}. The largest is \
             {canister}, with {bytes}. An update traps once its canister holds three times what is \
             left: raise --memory-limit"
        );
    }
    is_short
}
