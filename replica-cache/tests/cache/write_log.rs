//! The log of recent blocks' writes.

use replica_cache::Outcome::{Hit, Miss};
use replica_cache::{CanisterState, Cause, Key, Reads, Time, Version, View, WriteLog};

use crate::chain::{Block, token};
use crate::world::settings;

fn add(log: &WriteLog, block: u8, parent: u8, key: &str) {
    log.add([block; 32], [parent; 32], [("token", key)]).unwrap();
}

struct At<'a>(&'a WriteLog, u8);

impl View for At<'_> {
    fn time(&self) -> Time {
        Time(0)
    }

    fn canister(&self, _: &[u8]) -> Option<CanisterState> {
        Some(CanisterState::new(Version([self.1; 32])).with_setup(Version::default()))
    }

    fn write_log(&self) -> Option<&WriteLog> {
        Some(self.0)
    }
}

/// Whether an answer that read this storage key in one block hits in another.
fn outlives(log: &WriteLog, (contract, key): (&str, &str), since: u8, now: u8) -> bool {
    let (cache, query) = (settings().build(), Key::new("", contract, "get", key));
    let execute = |reads: &mut Reads| {
        reads.key(contract.as_bytes(), key.as_bytes());
        Ok::<_, ()>(0)
    };
    let ask = |block| cache.get_or_execute(query, &At(log, block), execute).unwrap().outcome();
    [since, now].map(ask)[1] == Hit
}

fn unchanged(log: &WriteLog, key: &str, since: u8, now: u8) -> bool {
    outlives(log, ("token", key), since, now)
}

#[test]
fn the_writes_of_both_branches_count_and_those_before_the_fork_do_not() {
    let log = WriteLog::new(8, 1 << 20);
    for (block, parent, key) in [(2, 1, "a"), (3, 2, "b"), (4, 2, "c"), (5, 3, "d")] {
        add(&log, block, parent, key);
    }
    let written = |since, now| ["a", "b", "c", "d"].map(|key| !unchanged(&log, key, since, now));

    assert_eq!(written(5, 4), [false, true, true, true]);
    assert_eq!(written(4, 5), [false, true, true, true]);
    assert_eq!(written(1, 3), [true, true, false, false]);
    assert_eq!(written(3, 3), [false; 4]);
    assert!(outlives(&log, ("pool", "a"), 1, 5));
}

#[test]
fn the_log_says_no_past_its_window_across_a_gap_and_for_an_unknown_block() {
    let log = WriteLog::new(3, 1 << 20);
    (2..=5).for_each(|block| add(&log, block, block - 1, "a"));
    assert!(unchanged(&log, "z", 2, 5) && !unchanged(&log, "z", 1, 5));
    assert!(!unchanged(&log, "z", 5, 9));

    add(&log, 7, 6, "a");
    assert!(unchanged(&log, "z", 6, 7) && !unchanged(&log, "z", 5, 7));
}

#[test]
fn the_log_forgets_blocks_to_stay_within_its_bytes() {
    let log = WriteLog::new(100, 10_000);
    (2..=4).for_each(|block| add(&log, block, block - 1, &"k".repeat(4_000)));
    assert!(unchanged(&log, "z", 3, 4) && !unchanged(&log, "z", 2, 4));

    add(&log, 5, 4, &"k".repeat(20_000));
    add(&log, 6, 5, "a");
    assert!(unchanged(&log, "z", 5, 6) && !unchanged(&log, "z", 4, 6));
}

#[test]
fn a_block_may_be_added_again_but_another_block_may_not_take_its_hash() {
    let log = WriteLog::new(8, 1 << 20);
    add(&log, 2, 1, "a");
    add(&log, 2, 1, "a");

    for (block, parent, key) in [(2, 1, "b"), (2, 3, "a"), (4, 4, "a")] {
        let error = log.add([block; 32], [parent; 32], [("token", key)]).unwrap_err();
        assert!(error.to_string().ends_with("a height cannot stand in for a block's hash"));
    }
}

#[test]
fn an_entry_that_is_asked_now_and_then_outlives_the_window() {
    let (cache, mut block) = (settings().build(), Block::with_log(WriteLog::new(4, 1 << 20)));
    for script in ["get b", "get d"] {
        block.ask(&cache, token(script));
    }

    for _ in 0..5 {
        let older = block.put("h");
        block = older.put("h").put("h");
        assert_eq!([&block, &older].map(|it| it.outcome(&cache, "get b")), [Hit; 2]);
        block = block.put("h");
    }

    assert_eq!(block.outcome(&cache, "get d"), Miss(Cause::State));
}

#[test]
fn a_state_that_the_log_was_not_told_of_misses() {
    let (cache, genesis) = (settings().build(), Block::genesis());
    genesis.ask(&cache, token("get d"));
    let mut pending = genesis.clone();
    pending.log = None;
    pending = pending.put("d");
    pending.log = genesis.log;

    assert_eq!(pending.outcome(&cache, "get d"), Miss(Cause::State));
}
