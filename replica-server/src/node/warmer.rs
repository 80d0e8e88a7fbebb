//! Keeps an instance ready for each large heap, so that no block has to copy one.

use std::time::Duration;

use super::Node;
use super::rehearsals::lower_priority;

const INTERVAL: Duration = Duration::from_millis(500);

pub fn run(node: &Node) {
    lower_priority();
    while node.sleep(INTERVAL) {
        warm_up(node);
    }
}

/// A failure only costs time, since a block makes the instance that it lacks.
pub fn warm_up(node: &Node) {
    let replica = node.head.load().state.replica.clone();
    if let Err(fault) = replica.sliced().warm_up() {
        tracing::debug!("cannot get a large heap ready: {fault}");
    }
}
