//! What the host learns from the probes of one execution.

mod movement;
mod ranges;
mod rules;
mod big_numbers;
mod shadow;
mod tracker;

pub use self::ranges::Ranges;
pub use self::tracker::{Pin, Tracker};
