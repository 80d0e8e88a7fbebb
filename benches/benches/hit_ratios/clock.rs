//! Queries that read the time, while it moves.

use std::time::Duration;

use benches::canisters::{self, BLOCK, replica};
use benches::{Target, report, row};
use host_runtime::{Call, Principal, Replica, Tracking};

use crate::audited;

/// Over 10,000 seconds, in which the event starts, its offer expires and a day ends.
fn ratio_with_moving_time(
    level: Tracking,
    install: impl Fn(&Replica) -> Principal,
    method: &str,
    wrong: &mut u32,
) -> f64 {
    let replica = replica(level);
    let call = Call::new(install(&replica), method);
    for _ in 0..10_000 {
        replica.advance(BLOCK).expect("it is not yet 2554");
        audited(&replica, &call, wrong);
    }
    replica.stats().hit_ratio()
}

/// The hit ratio at `full` of 10,000 queries that are `step` apart, with `boundary` in their middle.
fn ratio_around(build: &str, method: &str, boundary: u64, step: Duration, wrong: &mut u32) -> f64 {
    const QUERIES: u32 = 10_000;
    let replica = replica(Tracking::Full);
    let call = Call::new(replica.install(&canisters::install(build)).expect("it installs"), method);
    let lead = Duration::from_nanos(boundary).saturating_sub(step * QUERIES / 2);
    replica.advance(lead).expect("it is not yet 2554");
    let mut answers = Vec::new();
    for _ in 0..QUERIES {
        replica.advance(step).expect("it is not yet 2554");
        answers.push(audited(&replica, &call, wrong));
    }
    let is_constant = answers.first() == answers.last();
    assert_eq!(is_constant, method == "size_careless", "{build} {method} misses its boundary");
    replica.stats().hit_ratio()
}

/// Code as people write it. The first offer expires after half an hour.
fn ordinary_clocks(wrong: &mut u32) {
    const HALF_HOUR: u64 = 1_800_000_000_000;
    const DAY: u64 = 48 * HALF_HOUR;
    let until_midnight = DAY - Replica::new().time().0 % DAY;
    let motoko = [
        ("a deadline", "is_closed", HALF_HOUR),
        ("a deadline in a helper", "phase", HALF_HOUR),
        ("a filter by expiry", "open_offers", HALF_HOUR),
        ("an unused read", "size_careless", HALF_HOUR),
    ];
    let rust = [
        ("a filter by expiry", "open_offers", HALF_HOUR),
        ("a range of a map", "upcoming", HALF_HOUR),
        ("`now - now % DAY`", "today", until_midnight),
        ("a helper with a branch", "is_open_by_helper", HALF_HOUR),
        ("a `dyn` clock", "is_open_by_dyn_clock", HALF_HOUR),
    ];
    for (language, build, patterns) in [
        ("Motoko", "market", &motoko[..]),
        ("Rust", "offers", &rust),
        ("Rust with LTO", "offers-lto", &rust),
    ] {
        for (pattern, method, boundary) in patterns {
            for (pace, step) in [("second", BLOCK), ("nanosecond", Duration::from_nanos(1))] {
                row(
                    &format!("{language}: hits of {pattern} at `full`, asked each {pace}"),
                    ratio_around(build, method, *boundary, step, wrong),
                    Target::Percent(99.0),
                );
            }
        }
    }
}

pub fn time_as_a_range(wrong: &mut u32) {
    ordinary_clocks(wrong);
    for build in ["event", "event-lto"] {
        for method in ["event_started", "ready_time_careless", "offer_open", "day_number"] {
            let mut ratio = |level| {
                ratio_with_moving_time(
                    level,
                    |replica| canisters::event(replica, build),
                    method,
                    wrong,
                )
            };
            let measure = format!(
                "`{build}`: hits of `{method}` at `full` ({:.0}% at `environment`)",
                ratio(Tracking::Environment) * 100.0
            );
            row(&measure, ratio(Tracking::Full), Target::Percent(99.0));
        }
    }
    let guestbook =
        |replica: &Replica| replica.install(&canisters::install("guestbook")).expect("it installs");
    for method in ["is_open", "count"] {
        let ratio = ratio_with_moving_time(Tracking::Full, guestbook, method, wrong);
        report(&format!("Motoko: hits of `{method}` at `full`"), format!("{:.1}%", ratio * 100.0));
    }
}
