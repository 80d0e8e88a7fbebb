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

mod audit;
mod block;
mod call;
mod certificate;
mod checkpoint;
mod error;
mod events;
mod inspect;
mod install;
mod instrument;
mod limits;
mod memory;
mod module;
mod query;
mod replica;
mod response;
mod runtime;
mod state;
mod system_api;
mod tags;
mod text;
mod wasm;

pub use candid::Principal;
pub use replica_cache::{
    Answer, Cause, Cost, Key, LoadError, Options, Outcome, Policy, RefreshAhead, Scope, Selection,
    Stats, Time, Tracking, UnknownTracking, Watch,
};

pub use self::audit::{Audit, BrokenPromise};
pub use self::call::Call;
pub use self::error::Error;
pub use self::events::{Log, LogKind, Ticket, Write, Writer};
pub use self::inspect::{Frame, Inspection, Read};
pub use self::install::Install;
pub use self::module::{MethodKind, Module};
pub use self::replica::{Replica, ReplicaBuilder, Snapshot};
pub use self::response::{Reject, RejectCode, Response};
pub use self::system_api::Input;
pub use self::tags::DeclaredTags;
