//! A durable replica for Internet Computer canisters, which the IC's own clients can talk to.
//!
//! ```
//! use replica_server::{Creators, Server};
//!
//! let address = "127.0.0.1:0".parse()?;
//! let server = Server::builder().listen(address).creators(Creators::Anyone).start()?;
//! println!("point an agent at http://{}", server.address());
//! server.stop()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Updates and time enter as an ordered log of blocks, and the state is a pure function of that log.
//! The log is in memory, in [a folder](ServerBuilder::data), or [on NATS](ServerBuilder::nats), where
//! any number of replicas can follow it. The server logs through `tracing`.

mod limits;
mod clock;
mod memory;
mod error;
mod folder;
mod leftovers;
mod secret;
mod acknowledged;
mod log;
mod genesis;

mod builder;
mod dev;
mod canister_log;
mod auth;
mod queue;
mod metrics;
mod audit;
mod node;
mod http;
mod server;

pub use self::builder::{Creators, ServerBuilder, SystemCanister};
pub use self::error::Error;
pub use self::log::Nats;
pub use self::server::Server;
