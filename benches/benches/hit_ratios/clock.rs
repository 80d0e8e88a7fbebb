//! Queries that read the time, while it moves.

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

pub fn time_as_a_range(wrong: &mut u32) {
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
