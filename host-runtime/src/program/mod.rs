//! A module, instrumented and compiled.

mod compile;
mod disk;
mod engine;
mod prologue;

pub use self::compile::{Program, compile};
