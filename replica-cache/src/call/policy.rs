//! How long entries live, and when they may be served stale.

use std::time::Duration;

use super::view::Time;

/// The caching rules for a canister, a method or one call. An entry's age is the view's time minus
/// the time of the view that the entry was executed on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    pub(crate) caches: bool,
    pub(crate) max_age: MaxAge,
    pub(crate) while_revalidating: Option<Duration>,
    pub(crate) on_error: Option<Duration>,
}

impl Policy {
    /// Serves an entry for as long as its reads hold, and never after. The default.
    pub const fn exact() -> Self {
        Self { caches: true, max_age: MaxAge::NONE, while_revalidating: None, on_error: None }
    }

    /// Always executes, and stores nothing.
    pub const fn no_cache() -> Self {
        Self { caches: false, ..Self::exact() }
    }

    /// Executes again once an entry is older than `age`, even though its reads hold.
    #[must_use]
    pub fn max_age(mut self, age: Duration) -> Self {
        self.max_age = MaxAge(u64::try_from(age.as_nanos() + 1).unwrap_or(u64::MAX));
        self
    }

    /// Answers at once from an entry that no longer holds, if it is at most `age` old. The key is
    /// then queued for [`Cache::catch_up`](crate::Cache::catch_up).
    #[must_use]
    pub const fn stale_while_revalidate(mut self, age: Duration) -> Self {
        self.while_revalidating = Some(age);
        self
    }

    /// Answers from an entry that no longer holds, if it is at most `age` old and executing fails.
    #[must_use]
    pub const fn stale_on_error(mut self, age: Duration) -> Self {
        self.on_error = Some(age);
        self
    }

    pub(crate) fn allows_stale(&self) -> bool {
        self.while_revalidating.is_some() || self.on_error.is_some()
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self::exact()
    }
}

/// The lowest age, in nanoseconds, at which an entry is too old.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MaxAge(pub u64);

impl MaxAge {
    pub const NONE: Self = Self(u64::MAX);
    /// Too old at any age, so only a call with a policy of its own can use the entry.
    pub const UNSERVED: Self = Self(0);

    #[inline]
    pub fn has_passed(self, made_at: Time, now: Time) -> bool {
        now.0.saturating_sub(made_at.0) >= self.0
    }
}

/// What a policy is set for. Only the policy of the narrowest scope applies.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Scope<'a> {
    /// Every query.
    All,
    /// The queries to one canister.
    Receiver(&'a [u8]),
    /// The queries to one canister's method: the receiver, then the method.
    Method(&'a [u8], &'a [u8]),
}
