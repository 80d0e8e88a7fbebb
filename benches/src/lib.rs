//! What the benchmarks share: ways to measure time and memory, the table's rows, and workloads.

#[cfg(feature = "host")]
pub mod busy;
#[cfg(feature = "host")]
pub mod canisters;
#[cfg(feature = "host")]
pub mod client;
pub mod command;
mod race;
pub mod resident;
mod table;
pub mod workload;

pub use race::{Contender, Times, criterion, is_chosen, mean, race, slow_race, time};
pub use table::{Target, report, report_ratio, row};
