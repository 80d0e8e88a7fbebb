//! What the host learns from the probes of one execution. `docs/tracking.md` has the argument.

mod movement;
mod ranges;
mod shadow;

pub use self::ranges::{FollowedInput, Handle, Operand, Ranges};
pub use self::shadow::Shadow;
