//! From a line of text to a change of a replica or an answer.
//!
//! A [`Reader`] gives lines, and a [`Session`] resolves the names, files and Candid of each into an
//! [`Action`], which can be applied again to any replica that has had the same earlier steps.

mod action;
mod expect;
mod fields;
mod files;
mod given;
mod names;
mod reader;
mod session;
mod step;

pub use self::action::{Action, Code, Effect, Pace, Query, Target};
pub use self::expect::{Expected, JsonResponse, Served};
pub use self::files::{Files, is_named_as_module};
pub use self::given::SetIfGiven;
pub use self::names::{caller, named};
pub use self::reader::{Reader, Source};
pub use self::session::Session;
pub use self::step::{Step, request_of};
pub use crate::error::suggestion;
