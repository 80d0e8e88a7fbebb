//! Warm instances, and running an entry point on one of them.

mod exports;
mod heap;
mod instance;
mod pool;
mod reserved;
mod shared_heap;
mod stack;

pub use self::exports::EntryPoint;
pub use self::heap::Urgency;
pub use self::instance::Finished;
pub use self::pool::Pool;
