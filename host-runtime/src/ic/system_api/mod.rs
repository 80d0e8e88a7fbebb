//! The bodies of the `ic0` functions, and the state of the message that they serve.

mod api;
mod blobs;
mod calls;
mod canister;
mod cycles;
mod execution;
mod growth;
mod link;
mod log;
mod message;
mod stable;

pub use self::api::{Host, Running};
pub use self::calls::OutgoingCall;
pub use self::execution::{Execution, ExecutionInput, ExecutionOutput};
pub use self::growth::limiter;
pub use self::link::linker;
