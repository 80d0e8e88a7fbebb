//! A cache for read-only queries that never serves a wrong answer.
//!
//! A query's answer depends on its key and on the state of the *canister* that it asks. A canister
//! is a smart contract, a table, or anything else that has a state. Some answers also depend on the
//! time or on a balance. A cache that drops every answer when any of those changes is safe, but it
//! rarely hits. This cache records what each execution read. It then serves the answer on every
//! [`View`] (a snapshot of your state) that agrees with those reads.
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
//! - An execution is deterministic.
//! - Its only inputs are its [`Key`], the state of the canister that it asks, and what it takes from
//!   [`Reads`].
//! - A [`Version`] never stands for two different states.
//!
//! # Key-value hosts and chains
//!
//! By default, any new version of a canister ends all of its entries. If your host sees each storage
//! read, an entry can instead live until a key that it read is written. Record the keys with a
//! [`Recorder`], and give each block's writes to a [`WriteLog`]. [`Recorder::sub_call`] caches a call
//! between contracts, and [`Cache::audit`] finds a read that you forgot to record. The manual's page
//! "Embedding in your own host" (`docs/embedder/embedding.md`) has a whole example, and says which
//! runtimes gain.
//!
//! # Hits
//!
//! An entry is checked against the caller's [`View`] at lookup, so a hit cannot race with an update.
//! A hit allocates nothing and copies nothing. The [`Answer`] borrows its entry without counting a
//! reference. It holds no lock, so you can keep it as long as you like, even after the cache is gone.
//!
//! # Threads
//!
//! A repeated hit writes only memory that belongs to its thread, so hits on one key scale with the
//! cores. There are three exceptions, each of which is slower but still right:
//!
//! - Beyond 64 threads in the process that use a cache, some threads share that memory.
//! - A thread can borrow eight answers at a time. Further hits take a shared lock and count a
//!   reference. To keep an answer for long, keep a clone, which is counted.
//! - A thread's first lookup in a shard after another thread's store there takes that lock too.
//!
//! A store checks on each thread that has looked in its shard since the last store. Idle threads cost
//! it nothing.
//!
//! # Eviction and memory
//!
//! The capacity is in bytes. For each entry it counts the value, the key, and about 320 bytes of
//! bookkeeping if the value is the size of a `Vec`. That covers the usual reads: the receiver's state,
//! and the exact time and balance. [Recorded keys](Recorder) add about 110 bytes, and then 130 for each
//! key of 28 bytes. An entry takes 208 bytes more if it has other reads, a balance above 2^64 or a cost
//! above 2^32. Each tag or other canister that it read then adds to that.
//!
//! The capacity is split evenly over up to 256 shards of at least 16 MiB. An entry that is larger than
//! a shard, or than 4 GiB, is not stored.
//!
//! Each shard has three LRU lists. A new key starts on *probation*, which has a tenth of the shard.
//! Hits take it to the *main* list and then to the *protected* one, so a flood of new keys does not
//! flush the entries in use. An entry that [saves more work](Reads::charge) for each of its bytes
//! stays longer. [`CacheBuilder::strict_lru`] gives one list in exact order, but then every hit takes
//! an exclusive lock.
//!
//! The capacity does not count answers that callers and watches still hold. Nor does it count the
//! keys that wait for a prefetch or for refresh ahead, which take at most 16 MiB each.

// Each module uses only those before it.
mod sync;
mod call;
mod entry;
mod store;
mod lookup;
mod controls;

#[cfg(test)]
mod collision_tests;
#[cfg(test)]
mod lending_tests;
#[cfg(test)]
mod model_tests;

/// The code in the manual runs as a test.
#[cfg(doctest)]
#[doc = include_str!("../../docs/embedder/embedding.md")]
struct Manual;

pub use call::{CanisterState, Cause, Cost, Cycles, Key, Options, Outcome, Policy, Scope};
pub use call::{DuplicateHash, OverBudget, WriteLog};
pub use call::{Time, Tracking, UnknownTracking, Value, Version, View};
pub use controls::{LoadError, Mismatch, Persist};
pub use entry::{Answer, ReadSetSlot, Reads, Recorder, Scan, Selection};
pub use lookup::{Cache, CacheBuilder};
pub use store::{ReadWatch, RefreshAhead, Stats, Watch};
