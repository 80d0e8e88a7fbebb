//! Warm instances, and running an entry point on one of them.

mod heap;
mod instance;
mod pool;
mod reserved;
mod shared_heap;
mod stack;

pub use self::heap::Urgency;
pub use self::instance::{EntryPoint, Finished};
pub use self::pool::Pool;
