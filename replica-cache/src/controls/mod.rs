//! The optional methods of a cache. Nothing else in the crate calls them.

mod invalidate;
mod persist;
mod refresh;

pub use self::persist::*;
