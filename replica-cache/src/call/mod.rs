//! What a caller passes and what it is told. All of it is plain data.

mod key;
mod options;
mod outcome;
mod policy;
mod tracking;
mod value;
mod view;

pub use self::{key::*, options::*, outcome::*, policy::*, tracking::*, value::*, view::*};
