//! A cache for read-only queries that never serves a wrong answer.
//!
//! A query's answer depends on its key, on the state of the canister (or contract, or table) that
//! it asks, and sometimes on the time or a balance. Dropping every answer whenever any of those
//! moves is safe and rarely hits. This cache records what each execution read, and serves its
//! answer to every view of the world that agrees with those reads.
//!
//! ```
//! use replica_cache::{Cache, CanisterState, Cause, Key, Outcome, Reads, Time, Version, View};
//!
//! struct Block { seconds: u64, writes: u64 }
//!
//! impl View for Block {
//!     fn time(&self) -> Time {
//!         Time::from_secs(self.seconds)
//!     }
//!     fn canister(&self, _id: &[u8]) -> Option<CanisterState> {
//!         Some(CanisterState::new(Version::from(self.writes)))
//!     }
//! }
//!
//! let cache = Cache::<String>::new(64 << 20);
//! let ask = |method: &str, block: Block| {
//!     let key = Key::new("alice", "shop", method, "");
//!     let execute = |reads: &mut Reads| match method {
//!         "name" => Ok("Corner Shop".to_owned()),
//!         "clock" => Ok(format!("{:?}", reads.time())),
//!         _ => Err("no such method"),
//!     };
//!     cache.get_or_execute(key, &block, execute).unwrap().outcome()
//! };
//!
//! ask("name", Block { seconds: 1, writes: 0 });
//! ask("clock", Block { seconds: 1, writes: 0 });
//! assert_eq!(ask("name", Block { seconds: 2, writes: 0 }), Outcome::Hit);
//! assert_eq!(ask("clock", Block { seconds: 2, writes: 0 }), Outcome::Miss(Cause::Time));
//! assert_eq!(ask("name", Block { seconds: 2, writes: 1 }), Outcome::Miss(Cause::State));
//! ```
//!
//! # What you promise
//!
//! An execution is deterministic, and learns about the world only from its [`Key`], from its
//! receiver's state, and through [`Reads`]. A [`Version`] never stands for two states.
//!
//! # Hits
//!
//! Entries are checked against the caller's [`View`] at lookup, so nothing races with an update.
//! A hit allocates nothing, copies nothing and writes no memory that other threads read: the
//! [`Answer`] borrows its entry through a hazard pointer, and takes a counted reference only if
//! the entry is evicted first. It holds no lock, so keep it as long as you like.
//!
//! # Eviction and memory
//!
//! The capacity is in bytes. It counts the value, the key, the reads and about 600 bytes of
//! bookkeeping for each entry. It is split evenly over up to 256 shards of at least 16 MiB, and an
//! entry larger than a shard is not stored. Each shard is an LRU list in which a hit only marks its
//! entry; a marked entry moves to the front when it reaches the back ("second chance"). For the
//! exact order, at the price of an exclusive lock on hits, use [`CacheBuilder::strict_lru`].
//!
//! Outside the capacity are the answers that callers and watches still hold, and the keys that wait
//! for a prefetch or a refresh ahead (at most 16 MiB each).

#![forbid(unsafe_code)]

// Each folder uses only those before it: sync, call, entry, store, lookup, controls.
mod call;
#[cfg(test)]
mod collision_tests;
mod controls;
mod entry;
mod lookup;
#[cfg(test)]
mod model_tests;
mod store;
mod sync;

pub use call::{CanisterState, Cause, Cost, Cycles, Key, Options, Outcome, Policy, Scope};
pub use call::{Time, Tracking, UnknownTracking, Value, Version, View};
pub use controls::{LoadError, Persist};
pub use entry::{Answer, ReadSet, Reads, Selection};
pub use lookup::{Cache, CacheBuilder};
pub use store::{RefreshAhead, Stats, Watch};
