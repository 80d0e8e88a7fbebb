//! What a caller passes and what it is told.

mod key;
mod key_set;
mod options;
mod outcome;
mod policy;
mod tracking;
mod value;
mod view;
mod write_log;

pub(crate) use self::key_set::*;
pub use self::{
    key::*, options::*, outcome::*, policy::*, tracking::*, value::*, view::*, write_log::*,
};
