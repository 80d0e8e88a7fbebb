//! The latest writes with declared tags, in which an audit looks for a broken promise.

use std::sync::Arc;

use crate::message::Write;
use crate::state::State;

/// How many of the latest declared writes an audit can look back on.
pub const JOURNAL_LENGTH: usize = 4096;

/// A write that declared tags let answers outlive.
#[derive(Clone)]
pub struct Record {
    pub before: State,
    pub write: Write,
    pub tags: Arc<[String]>,
}
