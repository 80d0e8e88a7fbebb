//! Compiling modules, and running their entry points on snapshots.

mod base;
mod compile;
mod disk;
mod heap;
mod image;
mod instance;
mod pool;
mod stack;

pub use self::compile::{Program, compile};
pub use self::image::Image;
pub use self::instance::{Entry, Finished};
pub use self::pool::Pool;
