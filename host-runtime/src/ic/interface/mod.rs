//! A canister's Candid interface.

mod service;
mod signature;
mod text;

pub use self::service::Service;
pub use self::signature::{Signature, decode};
pub use self::text::parse_candid;
