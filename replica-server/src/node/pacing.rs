//! What the follower has measured, for the sequencer. It steers which blocks are made, and never what
//! they do.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use candid::Principal;
use parking_lot::Mutex;

use crate::limits::{BLOCK_CALLS_PER_CANISTER, BLOCK_TIME_PER_CANISTER};

/// The backlog gets a fifth of the time at most.
const BACKLOG_PAUSE_FACTOR: u32 = 4;
const MIN_BACKLOG_PAUSE: Duration = Duration::from_millis(10);
const MAX_SLOW_CANISTERS: usize = 10_000;

#[derive(Default)]
pub struct Pacing {
    /// For canisters whose last update was slow, how many fit into a block.
    shares: Mutex<HashMap<Principal, usize>>,
    backlog_paused_until: Mutex<Option<Instant>>,
}

impl Pacing {
    pub fn note_update(&self, canister: Principal, took: Duration) {
        let (share, mut shares) =
            (BLOCK_TIME_PER_CANISTER.div_duration_f64(took) as usize, self.shares.lock());
        if shares.len() == MAX_SLOW_CANISTERS {
            shares.clear();
        }
        match share < BLOCK_CALLS_PER_CANISTER {
            true => shares.insert(canister, share.max(1)),
            false => shares.remove(&canister),
        };
    }

    /// How many of a canister's updates may go into one block.
    pub fn share(&self, canister: Principal) -> usize {
        self.shares.lock().get(&canister).copied().unwrap_or(BLOCK_CALLS_PER_CANISTER)
    }

    /// `stagger` is a little above 1, and differs between replicas.
    pub fn note_backlog(&self, took: Duration, stagger: f64) {
        let pause = (took * BACKLOG_PAUSE_FACTOR + MIN_BACKLOG_PAUSE).mul_f64(stagger);
        *self.backlog_paused_until.lock() = Some(Instant::now() + pause);
    }

    pub fn until_backlog(&self) -> Duration {
        let until = *self.backlog_paused_until.lock();
        until.map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_canisters_share_of_a_block_follows_the_time_of_its_last_update() {
        let (pacing, canister) = (Pacing::default(), Principal::anonymous());
        let shares = [100, 6, 0].map(|millis| {
            pacing.note_update(canister, Duration::from_millis(millis));
            pacing.share(canister)
        });
        assert_eq!(shares, [1, 3, 16]);
    }
}
