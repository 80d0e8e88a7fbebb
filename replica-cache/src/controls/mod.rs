//! The optional methods of a cache. Nothing else in the crate calls them.

mod audit;
mod invalidate;
mod persist;
mod refresh;

pub use self::{audit::*, persist::*};
