//! What goes into a replica, and what comes out of it.

mod call;
mod error;
mod error_code;
mod events;
pub mod key_context;
mod reject;
mod reply;
mod response;

pub use self::call::Call;
pub(crate) use self::call::{NO_ARGUMENTS, check_argument};
pub use self::error::Error;
pub(crate) use self::error::{bail, refuse};
pub use self::error_code::ErrorCode;
pub use self::events::{Log, LogKind, Ticket, Write, Writer};
pub use self::reject::{Reject, RejectCode};
pub use self::response::Response;
