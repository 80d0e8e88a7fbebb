//! Runs traces of calls to Internet Computer canisters, and reads and prints Candid text.
//!
//! A trace is JSON Lines, with one step a line. It gives the same answers on every machine and at
//! every tracking level, so it can be a test of a canister. `docs/developer/traces.md` has every step.
//!
//! ```
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! # std::fs::write("shop.wat", r#"(module (import "ic0" "msg_reply" (func $reply))
//! #     (func (export "canister_query prices") (call $reply)))"#)?;
//! std::fs::write("shop.jsonl", r#"
//!     {"install": "shop", "wasm": "shop.wat"}
//!     {"query": "shop", "method": "prices", "expect_cache": "miss"}
//!     {"advance": "1h"}
//!     {"query": "shop", "method": "prices", "expect_cache": "hit"}"#)?;
//!
//! let replica = host_runtime::Replica::new();
//! for ran in replica_trace::Runner::open("shop.jsonl", &replica)? {
//!     let ran = ran?;
//!     assert!(ran.failures.is_empty(), "{}: {:?}", ran.place, ran.failures);
//! }
//! assert_eq!(replica.stats().hits, 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`encode_arguments`] and [`print_reply`] translate Candid as a trace does. Warnings go to `log`.
//! The hidden modules serve the `replica` command, and are no part of the stable API.

mod error;
#[doc(hidden)]
pub mod interface;
#[doc(hidden)]
pub mod project;
#[doc(hidden)]
pub mod steps;
mod candid_text;
mod runner;

pub use self::candid_text::{encode_arguments, print_reply};
pub use self::error::Error;
pub use self::runner::{Ran, Runner};
#[doc(inline)]
pub use self::steps::Effect;
