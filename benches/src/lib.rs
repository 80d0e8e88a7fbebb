//! What the benchmarks share: a way to race contenders, the rows of the table, and a workload.

#[cfg(feature = "host")]
pub mod canisters;
#[cfg(feature = "host")]
pub mod client;
mod race;
mod table;
pub mod workload;

pub use race::{Contender, Times, criterion, race, time};
pub use table::{Target, report, row};
