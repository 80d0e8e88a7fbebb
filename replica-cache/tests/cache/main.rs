//! The cache, through its public API.

mod audit;
mod background;
mod budget_oracle;
mod callers;
mod capacity;
mod chain;
mod chain_oracle;
mod eviction;
mod forks;
mod invalidation;
mod key_reads;
mod keys;
mod options;
mod oracle;
mod policies;
mod ranges;
mod read_sets;
mod reads;
mod reorgs;
mod single_flight;
mod sub_calls;
mod tags;
mod warm_start;
mod watches;
mod world;
mod write_log;
