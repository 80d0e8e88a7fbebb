//! Everything that a cache holds: entries, running executions, policies, watches and counters.

mod flight;
mod ghosts;
mod ordered_map;
mod policies;
mod shard;
mod stats;
mod table;
mod wanted;
mod watches;
mod worth;

pub(crate) use self::{flight::*, policies::*, shard::*, table::*};
pub use self::{stats::*, wanted::*, watches::*};
