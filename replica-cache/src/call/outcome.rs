//! Where an answer came from, and why a call missed.

use std::fmt;
use std::time::Duration;

/// Where an answer came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// An entry whose reads still hold: the view gives the values that its execution saw.
    Hit,
    /// Another call's execution, which this call waited for. Its reads hold for this call too.
    Joined,
    /// An execution for this call.
    Miss(Cause),
    /// An entry that no longer holds, served because a [`Policy`](crate::Policy) allows it.
    #[non_exhaustive]
    Stale {
        /// How long ago it was made, by the view's time.
        age: Duration,
        /// Why it no longer holds.
        cause: Cause,
    },
}

impl Outcome {
    /// Whether the answer is current and this call did not execute.
    pub fn is_hit(self) -> bool {
        matches!(self, Self::Hit | Self::Joined)
    }
}

/// Why no entry could answer. If several causes apply, the first in this list is given. But
/// `Key` ranks with `State`, and `Height` with `Time`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// The call or its policy asked not to use the cache.
    Bypass,
    /// The call asked for an execution.
    Forced,
    /// There was no entry.
    Cold,
    /// A canister that the entry read has changed, or is gone.
    State,
    /// A tag that the entry read has been bumped.
    Tag,
    /// The entry read the time, and the time has changed.
    Time,
    /// The entry read a balance, and the balance has changed.
    Balance,
    /// The entry was invalidated by hand.
    Invalidated,
    /// The entry is older than the policy's maximum age.
    Expired,
    /// The entry cost more than this call's budget.
    Budget,
    /// A storage key that the entry read has been written. See
    /// [`Answer::changed_key`](crate::Answer::changed_key).
    Key,
    /// The entry read the block height, and the height has changed.
    Height,
}

impl Cause {
    /// Every cause with its name, in the order of the variants.
    pub(crate) const ALL: [(Self, &str); 12] = [
        (Self::Bypass, "bypass"),
        (Self::Forced, "forced"),
        (Self::Cold, "cold"),
        (Self::State, "state"),
        (Self::Tag, "tag"),
        (Self::Time, "time"),
        (Self::Balance, "balance"),
        (Self::Invalidated, "invalidated"),
        (Self::Expired, "expired"),
        (Self::Budget, "budget"),
        (Self::Key, "key"),
        (Self::Height, "height"),
    ];

    /// The name in lower case, for logs and metric labels.
    pub fn as_str(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
