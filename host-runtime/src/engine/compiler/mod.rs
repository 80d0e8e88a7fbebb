//! A module, instrumented and compiled.

mod build;
mod code;
mod compile;
mod disk;
mod engine;
mod prologue;
mod shadow;

pub use self::build::Build;
pub use self::compile::{Program, compile};
pub use self::engine::{CompileSettings, runner};
