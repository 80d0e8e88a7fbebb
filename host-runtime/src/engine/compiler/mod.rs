//! Rewrites and compiles modules.

mod disk;
mod settings;
mod code;
mod prologue;
mod build;
mod shadow;

pub use self::build::Build;
pub use self::settings::{CompileSettings, runner};
pub use self::shadow::ShadowBuild;
