//! Warm instances, and running an entry point on one of them.

mod exports;
mod instance;
mod pool;
mod reserved;

pub use self::exports::EntryPoint;
pub use self::instance::Finished;
pub use self::pool::Pool;
pub use crate::engine::heap::Urgency;
