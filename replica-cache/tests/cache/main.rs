//! The cache, through its public API.

mod background;
mod callers;
mod capacity;
mod forks;
mod invalidation;
mod keys;
mod options;
mod oracle;
mod policies;
mod ranges;
mod reads;
mod single_flight;
mod sub_calls;
mod tags;
mod warm_start;
mod watches;
mod world;
