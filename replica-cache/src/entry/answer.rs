//! What a call gets back.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use super::dependencies::Named;
use super::reads::{Executed, Reads};
use super::{Entry, EntryGuard};
use crate::call::{Cause, Cost, Key, Outcome, SizedView, Time, Tracking, Value, View};

/// The canister and the key whose write ended an entry.
pub(crate) type ChangedKey = Arc<Named<Box<[u8]>>>;

/// A query's value, and where it came from. It dereferences to the value.
// The order of the fields is fixed. With the guard in another place, copying a new answer can read
// across two recent writes, which stalls the processor.
#[repr(C)]
pub struct Answer<V> {
    entry: EntryGuard<V>,
    pub(crate) changed_key: Option<ChangedKey>,
    outcome: Outcome,
    outlived_update: bool,
}

impl<V> Answer<V> {
    #[inline]
    pub(crate) fn new(entry: EntryGuard<V>, outcome: Outcome, outlived_update: bool) -> Self {
        Self { entry, changed_key: None, outcome, outlived_update }
    }

    pub(crate) fn entry(&self) -> &Entry<V> {
        &self.entry
    }

    /// Whether the query was executed, and why.
    pub fn outcome(&self) -> Outcome {
        self.outcome
    }

    /// Whether the answer was made before an update. It is then right only if its
    /// [tags](crate::Reads::trust_tags) were declared correctly.
    pub fn outlived_update(&self) -> bool {
        self.outlived_update
    }

    /// After a miss for [`Cause::Key`], the canister and the key that were written.
    pub fn changed_key(&self) -> Option<(&[u8], &[u8])> {
        self.changed_key.as_deref().map(|(id, key)| (&**id, &**key))
    }

    /// Whether the execution, or one of its sub-calls, [read this tag](Reads::tag).
    pub fn has_read_tag(&self, name: &[u8]) -> bool {
        self.entry.reads.dependencies().tags().iter().any(|(read, _)| **read == *name)
    }

    /// What the execution cost, whether it ran for this call or an earlier one.
    pub fn cost(&self) -> Cost {
        self.entry.reads.cost()
    }

    /// The time of the view that the query was executed on.
    pub fn made_at(&self) -> Time {
        self.entry.reads.made_at()
    }
}

impl<V: Value> Answer<V> {
    /// Executes a query with no cache.
    pub fn uncached<E>(
        key: Key<'_>,
        view: &(impl View + ?Sized),
        execute: impl FnOnce(&mut Reads<'_>) -> Result<V, E>,
    ) -> Result<Self, E> {
        let view = SizedView(view);
        let mut reads = Reads::new(&view, key, Tracking::Off);
        let value = execute(&mut reads)?;
        Ok(reads.finish(value, Cost::UNLIMITED).into_answer())
    }
}

impl<V> Executed<V> {
    /// The answer of an execution that no cache has seen.
    pub fn into_answer(self) -> Answer<V> {
        let entry = Entry::new(&[], self.value, self.reads, None).into();
        Answer::new(entry, Outcome::Miss(Cause::Bypass), self.outlived_update)
    }
}

impl<V> Deref for Answer<V> {
    type Target = V;

    #[inline]
    fn deref(&self) -> &V {
        &self.entry.value
    }
}

impl<V> Clone for Answer<V> {
    fn clone(&self) -> Self {
        Self { entry: self.entry().clone().into(), changed_key: self.changed_key.clone(), ..*self }
    }
}

impl<V: fmt::Debug> fmt::Debug for Answer<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Answer")
            .field("value", &self.entry.value)
            .field("outcome", &self.outcome)
            .field("outlived_update", &self.outlived_update)
            .finish()
    }
}
