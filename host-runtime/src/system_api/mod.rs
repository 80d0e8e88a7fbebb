//! The `ic0` functions that canisters import, and the state of the message that they serve.

mod api;
mod calls;
mod canister;
mod context;
mod cycles;
mod execution;
mod link;
mod log;
mod message;
mod probes;
mod ranges;
mod stable;
mod table;
mod trap;

pub use self::api::{Handles, Host, Running};
pub use self::calls::{Closure, OutgoingCall};
pub use self::context::Context;
pub use self::execution::Execution;
pub use self::link::linker;
pub use self::ranges::{Ranges, Root};
pub use self::table::{Input, SystemFunction, find};
pub use self::trap::Trap;
