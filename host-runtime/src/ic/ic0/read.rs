//! Where in its code a canister read an input.

use candid::Principal;
use wasm_tracking::Frame;

use super::Input;

pub const MAX_READS: usize = 256;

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

impl Pin {
    /// `name` gives the name of the instruction at an offset. `reads` are those of the execution.
    pub(crate) fn new(
        pin: wasm_tracking::Pin,
        reads: &[Read],
        name: impl Fn(usize) -> Option<String>,
    ) -> Self {
        use wasm_tracking::Pin::*;
        const UNCLAIMED: &str = "a call that is not followed";
        let (cause, stack) = match pin {
            Instruction(stack) => (stack.first().and_then(|it| name(it.module_offset)), stack),
            Limit(cause, stack) => (Some(cause.to_owned()), stack),
            KeptMemory => (Some("memory that is kept for a callback".to_owned()), Vec::new()),
            Unclaimed(count) => {
                let read =
                    reads.iter().filter(|it| it.input == Input::Time).nth(count.wrapping_sub(1));
                (None, read.map(|read| read.stack.clone()).unwrap_or_default())
            }
        };
        Self { cause: cause.unwrap_or_else(|| UNCLAIMED.to_owned()), stack }
    }
}
