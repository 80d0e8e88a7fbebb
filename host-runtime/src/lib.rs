//! A wasmtime host for Internet Computer canisters, with a query cache that never serves a wrong
//! answer.
//!
//! ```
//! use std::time::Duration;
//! use host_runtime::{Call, Cause, Install, Module, Outcome, Replica};
//!
//! let module = Module::new(r#"(module
//!     (import "ic0" "time" (func $time (result i64)))
//!     (import "ic0" "msg_reply" (func $reply))
//!     (func (export "canister_query plain") (call $reply))
//!     (func (export "canister_query clock") (drop (call $time)) (call $reply)))"#)?;
//! let replica = Replica::new();
//! let canister = replica.install(&Install::new(&module))?;
//! let (plain, clock) = (Call::new(canister, "plain"), Call::new(canister, "clock"));
//! replica.query(&plain)?;
//! replica.query(&clock)?;
//!
//! replica.advance(Duration::from_secs(1))?;
//!
//! assert_eq!(replica.query(&plain)?.outcome(), Outcome::Hit);
//! assert_eq!(replica.query(&clock)?.outcome(), Outcome::Miss(Cause::Time));
//! # Ok::<(), host_runtime::Error>(())
//! ```
//!
//! A [`Replica`] is deterministic: the same settings and steps give the same answers, on any
//! machine and at any [`Tracking`] level. It has no clock of its own, so time moves only by
//! [`Replica::advance`].
//!
//! It needs a 64-bit Unix.

// Each module uses only those before it.
mod limits;
mod protocol;
mod text;
mod message;
mod engine;
mod ic;
mod caching;

pub use candid::Principal;
pub use replica_cache::{
    Answer, Cause, Cost, Key, LoadError, Options, Outcome, Policy, RefreshAhead, Scope, Selection,
    Stats, Time, Tracking, UnknownTracking, Watch,
};
pub use wasm_tracking::Frame;

pub use self::caching::inference::{HitCounts, InferredTags, TagInference, Traffic};
#[doc(hidden)]
pub use self::engine::memory::sys::acts_as_macos;
pub use self::ic::ic0::{Input, Pin, Read};
pub use self::ic::install::Install;
// The `replica` command shares these. They are no part of the stable API.
#[doc(hidden)]
pub use self::caching::query::read_certificate;
pub use self::caching::read_sets::{Ending, ReadSetReport};
pub use self::caching::replica::{
    Audit, BrokenPromise, Inspection, LongMessage, Replica, ReplicaBuilder, Sliced, Snapshot,
};
#[doc(hidden)]
pub use self::ic::interface::{Service, parse_candid};
pub use self::ic::module::{MethodKind, Module};
pub use self::ic::state::{Rules, TagRules};
pub use self::ic::step::Rehearsal;
pub use self::ic::tags::DeclaredTags;
#[doc(hidden)]
pub use self::ic::tags::Distrust;
pub use self::message::{
    Call, Error, Log, LogKind, Reject, RejectCode, Response, Ticket, Write, Writer,
};
#[doc(hidden)]
pub use self::protocol::Feature;
pub use self::protocol::Protocol;
// The other crates of this workspace share these. They are no part of the stable API.
#[doc(hidden)]
pub use self::{
    caching::inference::{ceiling, invent},
    ic::checkpoint::{Id, MAGIC as CHECKPOINT_START, read_array, read_version, unreadable},
    ic::interface::{install_arguments, is_of_framework, toml_key},
    text::clipped,
};
