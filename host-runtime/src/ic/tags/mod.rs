//! Declared tags: an author's word on which updates affect which queries.

mod bind;
mod check;
mod declared;
mod distrusted;
mod file;
mod path;
pub mod scalar;
mod section;
mod template;
mod tried;
mod unmatched;
mod versions;

use std::sync::Arc;

pub use self::declared::DeclaredTags;
pub use self::distrusted::{Distrust, Distrusted};
pub use self::file::MAX_TAGS_PER_METHOD;
pub use self::path::{Segment, decoding_cost, is_in_name};
pub use self::section::SECTION;
pub use self::tried::Tried;
pub use self::versions::{TagName, TagSlot, TagVersions};

/// The declared queries that a message invalidates. Undeclared ones die with any.
#[derive(Clone)]
pub enum Invalidates {
    Everything,
    Tags(Arc<[String]>),
}
