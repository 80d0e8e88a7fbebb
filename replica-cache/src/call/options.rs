//! What one call may ask of the cache.

use super::policy::Policy;

/// What an execution cost. As a budget, it is the most that a call may cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cost {
    /// What the execution and its sub-calls [charged](crate::Reads::charge).
    pub work: u64,
    /// How many levels of sub-calls it had below it.
    pub depth: u32,
}

impl Cost {
    pub(crate) const UNLIMITED: Self = Self::new(u64::MAX, u32::MAX);

    /// A cost of `work`, with `depth` levels of sub-calls.
    pub const fn new(work: u64, depth: u32) -> Self {
        Self { work, depth }
    }

    /// The cost of two parts of one execution.
    pub(crate) fn plus(self, other: Self) -> Self {
        Self::new(self.work.saturating_add(other.work), self.depth.max(other.depth))
    }

    #[inline]
    pub(crate) fn fits(self, budget: Self) -> bool {
        self.work <= budget.work && self.depth <= budget.depth
    }
}

/// Why a [sub-call](crate::Recorder::sub_call) gave no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OverBudget {
    /// It takes more work than was left.
    #[error("the call takes more work than is left")]
    Work,
    /// No level of calls was left.
    #[error("the calls are nested too deeply")]
    Depth,
}

/// Settings for one call. The default follows the cache's policies and has no budget.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub(crate) policy: Option<Policy>,
    pub(crate) budget: Cost,
    pub(crate) force: bool,
    /// Another execution makes this call. It takes no stale answer, and none that outlived an update:
    /// tags promise that an answer stays the same, but not its cost, which counts for the caller.
    pub(crate) is_sub_call: bool,
}

impl Options {
    /// The default.
    pub const fn new() -> Self {
        Self { policy: None, budget: Cost::UNLIMITED, force: false, is_sub_call: false }
    }

    /// Overrides the policy of the canister or method.
    #[must_use]
    pub const fn policy(mut self, policy: Policy) -> Self {
        self.policy = Some(policy);
        self
    }

    /// Executes now, and replaces the entry.
    #[must_use]
    pub const fn force(mut self) -> Self {
        self.force = true;
        self
    }

    /// Executes now, and neither reads nor writes the cache. Short for [`Policy::no_cache`].
    #[must_use]
    pub const fn bypass(self) -> Self {
        self.policy(Policy::no_cache())
    }

    /// Refuses an entry that cost more than `budget`, because executing it now would run out. The
    /// execution must [charge](crate::Reads::charge) its work. If that takes the whole budget, it may
    /// have run out, so its answer is not stored.
    #[must_use]
    pub const fn budget(mut self, budget: Cost) -> Self {
        self.budget = budget;
        self
    }

    /// Whether the call may be answered from an entry. If not, its sub-calls should execute too.
    #[inline]
    pub fn wants_lookup(&self) -> bool {
        !self.force && self.policy.is_none_or(|policy| policy.caches)
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}
