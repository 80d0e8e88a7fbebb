//! Where in its code a canister read an input.

use candid::Principal;

use super::Input;

pub const MAX_READS: usize = 256;
pub const MAX_FRAMES: usize = 128;

/// One call to a System API function that an answer depends on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Read {
    /// The canister that called it.
    pub canister: Principal,
    /// What it shows.
    pub input: Input,
    /// Its name in `ic0`.
    pub function: &'static str,
    /// The innermost 128 frames, innermost first.
    pub stack: Vec<Frame>,
    /// For a read of the time at level `full`: what kept the answer from lasting, if anything did.
    pub pin: Option<Pin>,
}

/// A use of the time that level `full` cannot follow. The answer then lasts only while the value
/// that was used stays the same.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Pin {
    /// An instruction such as `i64.mul`, a System API function, or a few words on a limit.
    pub cause: String,
    /// The innermost 128 frames, with that instruction first. It is empty if there is no such place.
    pub stack: Vec<Frame>,
}

/// An instruction in [`Module::bytes`](crate::Module::bytes).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Frame {
    /// The index of the function that holds it.
    pub function_index: u32,
    /// Where it is in the module.
    pub module_offset: usize,
}
