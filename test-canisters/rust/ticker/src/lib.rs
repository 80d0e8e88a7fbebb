//! Counts timers as they fire: state that changes with no message from outside.

use std::cell::Cell;
use std::time::Duration;

use ic_cdk::{init, post_upgrade, query, update};
use ic_cdk_timers::{set_timer, set_timer_interval};

thread_local! {
    static TICKS: Cell<u64> = const { Cell::new(0) };
    static RINGS: Cell<u64> = const { Cell::new(0) };
}

#[init]
fn init(interval_seconds: u64) {
    set_timer_interval(Duration::from_secs(interval_seconds), || async {
        TICKS.set(TICKS.get() + 1);
    });
}

/// An upgrade drops the timers, and the counts with them.
#[post_upgrade]
fn post_upgrade(interval_seconds: u64) {
    init(interval_seconds);
}

#[query]
fn ticks() -> u64 {
    TICKS.get()
}

#[query]
fn rings() -> u64 {
    RINGS.get()
}

#[update]
fn ring_in(seconds: u64) {
    set_timer(Duration::from_secs(seconds), async {
        RINGS.set(RINGS.get() + 1);
    });
}

interface::export!(args = "(nat64)");
