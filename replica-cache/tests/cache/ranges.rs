//! Time and balance as ranges.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use replica_cache::Outcome::{Hit, Miss};
use replica_cache::{Cause, Outcome, Reads, Time, Tracking};

use crate::world::{Host, OPENING, key, reply, text};

fn ask_at(host: &mut Host, time: u64, query: impl FnOnce(&mut Reads)) -> Outcome {
    host.world.set_time(Time(time));
    let execute = |reads: &mut Reads| {
        query(reads);
        reply("")
    };
    host.cache.get_or_execute(key("query"), &host.world, execute).unwrap().outcome()
}

#[test]
fn a_deadline_hits_until_its_nanosecond_misses_once_and_hits_ever_after() {
    let mut host = Host::at(Tracking::Full);

    for (time, outcome, is_open) in [
        (Time::MIN, Miss(Cause::Cold), "false"),
        (Time(OPENING.0 - 1), Hit, "false"),
        (OPENING, Miss(Cause::Time), "true"),
        (Time::MAX, Hit, "true"),
        (Time(OPENING.0 - 1), Miss(Cause::Time), "false"),
    ] {
        host.world.set_time(time);
        let answer = host.ask(key("is_open"));
        assert_eq!((answer.outcome(), text(&answer)), (outcome, is_open), "{time:?}");
    }
}

#[test]
fn a_deadline_at_the_epoch_has_always_passed() {
    let mut host = Host::at(Tracking::Full);
    let query = |reads: &mut Reads| assert!(!reads.time_is_before(Time::MIN));
    ask_at(&mut host, 0, query);

    assert_eq!(ask_at(&mut host, u64::MAX, query), Hit);
}

#[test]
fn a_rounded_time_hits_for_its_period() {
    let mut host = Host::at(Tracking::Full);
    host.world.pass(70);
    host.warm([key("minute")]);

    host.world.set_time(Time(Time::from_secs(120).0 - 1));
    assert_eq!(host.outcome(key("minute")), Hit);
    host.world.set_time(Time::from_secs(120));
    assert_eq!(host.outcome(key("minute")), Miss(Cause::Time));
}

#[test]
fn two_ranges_hold_only_where_both_do() {
    let query = |reads: &mut Reads| {
        reads.time_within(|_| Time(10)..=Time(30));
        reads.time_within(|_| Time(20)..=Time(40));
    };
    let hits = [19, 20, 30, 31].map(|time| {
        let mut host = Host::at(Tracking::Full);
        ask_at(&mut host, 25, query);
        ask_at(&mut host, time, query).is_hit()
    });

    assert_eq!(hits, [false, true, true, false]);
}

#[test]
fn a_range_that_leaves_out_the_present_is_an_exact_read() {
    let mut host = Host::at(Tracking::Full);
    let query = |reads: &mut Reads| _ = reads.time_within(|_| Time(10)..=Time(30));
    ask_at(&mut host, 5, query);

    assert_eq!(ask_at(&mut host, 5, query), Hit);
    assert_eq!(ask_at(&mut host, 20, query), Miss(Cause::Time));
}

#[test]
fn below_full_a_range_is_an_exact_read() {
    let mut host = Host::at(Tracking::Environment);
    host.warm([key("is_open"), key("is_rich")]);

    host.world.pass(1);
    host.world.set_balance("shop", 1);

    assert_eq!(host.outcome(key("is_open")), Miss(Cause::Time));
    assert_eq!(host.outcome(key("is_rich")), Miss(Cause::Balance));
}

#[test]
fn a_balance_hits_until_it_crosses_the_threshold() {
    let mut host = Host::at(Tracking::Full);
    host.world.set_balance("shop", 5_000);
    host.warm([key("is_rich")]);

    host.world.set_balance("shop", 1_000);
    assert_eq!(host.outcome(key("is_rich")), Hit);
    host.world.set_balance("shop", 999);
    assert_eq!(host.outcome(key("is_rich")), Miss(Cause::Balance));
}

#[test]
fn a_range_saves_one_execution_for_each_later_time_at_which_it_hits() {
    let (mut host, saved) = (Host::at(Tracking::Full), Arc::new(AtomicU64::new(0)));
    let query = |reads: &mut Reads| {
        reads.time_is_before(Time(100));
        reads.count_savings(&saved, 7);
    };

    let totals = [10, 10, 11, 11, 5, 12, 100].map(|time| {
        ask_at(&mut host, time, query);
        saved.load(Relaxed)
    });

    assert_eq!(totals, [0, 0, 7, 7, 7, 14, 14]);
}
