//! Checks an answer against an execution, to find a read that the host does not record.

use crate::call::{Key, Outcome, Value, View};
use crate::entry::{Answer, Reads, Selection};
use crate::lookup::Cache;

const MAX_SUSPECTS: usize = 100;

/// An answer that differs from what executing its query gives.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Mismatch<V> {
    /// What executing gives.
    pub actual: Answer<V>,
    /// Up to 100 `(canister, key)` pairs that were written since the wrong answer was made, the
    /// latest block's first. The execution probably read one of them without recording it. If not,
    /// look for a write that is missing from the log, or for an unrecorded time, height or caller.
    pub suspects: Vec<(Vec<u8>, Vec<u8>)>,
}

impl<V: Value + PartialEq> Cache<V> {
    /// Executes `key` again on `view`, and says so if the result differs from `answer`, which this
    /// cache gave on that view. Audit every answer in tests, and a sample in production. A stale
    /// answer is not compared.
    ///
    /// Sub-calls that `execute` makes through this cache, on this thread, execute too. They count
    /// as misses that bypassed the cache. After a mismatch, the entries of every canister that the
    /// answer read are removed, since the fault may be in a sub-call.
    ///
    /// # Errors
    ///
    /// Whatever `execute` fails with.
    pub fn audit<E>(
        &self,
        key: Key<'_>,
        view: &(impl View + ?Sized),
        answer: &Answer<V>,
        execute: impl FnOnce(&mut Reads<'_>) -> Result<V, E>,
    ) -> Result<Option<Mismatch<V>>, E> {
        if matches!(answer.outcome(), Outcome::Stale { .. }) {
            return Ok(None);
        }
        let actual = self.counters.local().auditing(|| Answer::uncached(key, view, execute))?;
        if *actual == **answer {
            return Ok(None);
        }
        let reads = answer.entry().reads.dependencies();
        for (id, _) in reads.all_canisters(key.receiver()) {
            self.remove(Selection::Receiver(id));
        }
        let now = view.canister(key.receiver()).zip(view.write_log());
        let suspects =
            now.map(|(now, log)| log.written(reads.receiver.version, now.version, MAX_SUSPECTS));
        Ok(Some(Mismatch { actual, suspects: suspects.unwrap_or_default() }))
    }
}
