//! The levels of tracking.

use std::fmt;
use std::str::FromStr;

/// How much of what an execution read the cache takes into account.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Tracking {
    /// No cache: every query executes.
    Off,
    /// Any change of state, time or balance drops an entry.
    Untracked,
    /// A new state drops an entry. A new time or balance drops it only if its execution read that.
    /// If the execution [recorded its keys](crate::Recorder), only a write to one of them is a new state.
    #[default]
    Environment,
    /// A new time, height or balance drops an entry only outside the range that the execution gave.
    /// All callers share an entry whose execution did not read [the caller](crate::Reads::source).
    Full,
}

impl Tracking {
    /// Every level, from the least tracking to the most.
    pub const LEVELS: &'static [Self] =
        &[Self::Off, Self::Untracked, Self::Environment, Self::Full];

    /// The name in lower case, which `parse` accepts.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Untracked => "untracked",
            Self::Environment => "environment",
            Self::Full => "full",
        }
    }
}

impl fmt::Display for Tracking {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// A name that is not a [`Tracking`] level.
#[derive(Debug, thiserror::Error)]
#[error("unknown tracking level {0:?}; use off, untracked, environment or full")]
pub struct UnknownTracking(String);

impl FromStr for Tracking {
    type Err = UnknownTracking;

    fn from_str(name: &str) -> Result<Self, UnknownTracking> {
        let level = Self::LEVELS.iter().find(|level| level.as_str() == name);
        level.copied().ok_or_else(|| UnknownTracking(name.to_owned()))
    }
}
