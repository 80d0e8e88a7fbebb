//! A canister's Candid interface.

mod methods;
mod service;
mod signature;
mod text;

pub use self::methods::{install_arguments, is_of_framework, toml_key};
pub use self::service::Service;
pub use self::signature::{Signature, decode};
pub use self::text::parse_candid;
