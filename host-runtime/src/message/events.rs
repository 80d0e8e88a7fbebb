//! What the replica tells the embedder while it works.

use std::fmt;
use std::sync::Arc;

use candid::Principal;

use crate::text::quoted;

/// A line of a canister's log. A cache hit executes nothing, so it logs nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Log {
    /// The canister that logged.
    pub canister: Principal,
    /// What made the line.
    pub kind: LogKind,
    /// The text, which may hold control characters.
    pub text: String,
}

/// What made a line of a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogKind {
    /// `ic0.debug_print`.
    Print,
    /// A trap.
    Trap,
    /// A flaw in a canister's tags, or the loss of them.
    Warning,
}

/// A message that gave a canister a new state version.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Write {
    /// The canister that changed.
    pub canister: Principal,
    /// The message.
    pub by: Writer,
    /// Whether it is the callback for a call that was rejected.
    pub follows_reject: bool,
}

impl Write {
    pub(crate) fn new(canister: Principal, by: Writer) -> Self {
        Self { canister, by, follows_reject: false }
    }
}

/// A kind of message that changes a canister.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Writer {
    /// The method of this name, or one of its callbacks.
    Method(Arc<str>),
    /// The global timer, or one of its callbacks.
    Timer,
    /// The heartbeat, or one of its callbacks.
    Heartbeat,
    /// A change of code, settings or status, or the hook for low memory.
    System,
}

impl fmt::Display for Writer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Method(name) => write!(f, "update {}", quoted(name)),
            Self::Timer => f.write_str("the timer"),
            Self::Heartbeat => f.write_str("the heartbeat"),
            Self::System => f.write_str("the system"),
        }
    }
}

/// Names a call that was [submitted](crate::Replica::submit). It is the same on every replica that
/// has taken the same steps, and after a restore.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);
