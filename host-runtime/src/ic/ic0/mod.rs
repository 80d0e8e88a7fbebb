//! The System API as data: its functions, who may call them, and what they read. Nothing here runs.

mod context;
mod read;
mod table;
mod trap;

pub use self::context::Context;
pub use self::read::{MAX_READS, Pin, Read};
pub(crate) use self::table::with_table;
pub use self::table::{Input, Inputs, SystemFunction, find, followed, rows};
pub use self::trap::Trap;
