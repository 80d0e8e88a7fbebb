//! A module, instrumented and compiled.

mod compile;
mod disk;

pub use self::compile::{Program, compile};
