//! The cache's controls, through the replica.

use std::io;
use std::path::Path;

use replica_cache::{Answer, LoadError, Policy, Scope, Selection, Stats, Watch};

use super::Replica;
use crate::caching::read_sets::ReadSetReport;
use crate::message::{Call, Response};

impl Replica {
    /// The cache's counters. At [`Tracking::Full`](crate::Tracking::Full), sub-calls count too.
    pub fn stats(&self) -> Stats {
        self.shared.cache.stats()
    }

    /// The answer that a query would get at once, if there is one. It never executes or waits.
    pub fn peek(&self, call: &Call<'_>) -> Option<Answer<Response>> {
        self.shared.cache.peek(
            call.key(),
            &self.shared.view(&self.shared.state.load()),
            &call.options,
        )
    }

    /// Executes a query on a background thread, unless an entry holds. It never blocks. Returns
    /// false if the queue is full or there is no cache.
    pub fn prefetch(&self, call: &Call<'_>) -> bool {
        self.shared.cache.prefetch_with(call.key(), &call.options)
    }

    /// Subscribes to a query: its first answer, and then each whose bytes differ. A background
    /// thread executes it, and only when its reads no longer hold.
    pub fn watch(&self, call: &Call<'_>) -> Watch<Response> {
        self.shared.cache.watch(call.key())
    }

    /// Returns once the background work that is due now has been done: prefetches, revalidations,
    /// watches, refresh ahead, builds and read sets. It lets tests and traces give the same hits on every run.
    pub fn catch_up(&self) {
        self.shared.worker.work(&self.shared);
        self.shared.following.iter().for_each(|following| following.catch_up());
        self.shared.read_sets.iter().for_each(|read_sets| read_sets.catch_up());
    }

    /// How each query method that has missed fares with [read sets](crate::ReplicaBuilder::read_sets), for up
    /// to 4,096 of them.
    pub fn read_set_reports(&self) -> Vec<ReadSetReport> {
        let (shared, state) = (&*self.shared, self.shared.state.load());
        shared.read_sets.as_ref().map(|it| it.reports(&shared.runtime, &state)).unwrap_or_default()
    }

    /// Makes the selected entries miss, though a stale policy may still serve them. Returns how many
    /// there were.
    pub fn invalidate(&self, selection: Selection<'_>) -> usize {
        self.shared.cache.invalidate(selection)
    }

    /// Frees the selected entries. No execution in flight brings them back. Returns how many there
    /// were.
    pub fn remove(&self, selection: Selection<'_>) -> usize {
        self.shared.cache.remove(selection)
    }

    /// Sets the policy of all queries, of a canister's, or of a method's.
    pub fn set_policy(&self, scope: Scope<'_>, policy: Policy) {
        self.shared.cache.set_policy(scope, policy);
    }

    /// Takes back the policy of a scope, so that the next wider one applies.
    pub fn clear_policy(&self, scope: Scope<'_>) {
        self.shared.cache.clear_policy(scope);
    }

    /// A copy of the replica, in constant time, to try updates on. It is served those of this
    /// replica's entries that hold for it. Nothing done to it reaches this replica or its listeners.
    pub fn fork(&self) -> Self {
        self.snapshot().fork_with(self.shared.runtime.silent())
    }

    /// Writes the cache to a file, atomically. Returns how many entries it holds.
    ///
    /// # Errors
    ///
    /// If the file cannot be written. What was at `path` then stays.
    pub fn save_cache(&self, path: impl AsRef<Path>) -> io::Result<usize> {
        self.shared.cache.save(path)
    }

    /// Adds the entries of a saved cache, and returns how many. They answer only on the state that
    /// they were made on: the same steps, with the same settings and the same release. One with tags or a
    /// read set also answers where those hold.
    ///
    /// # Errors
    ///
    /// If the file is unreadable, foreign, cut or damaged. The cache is then as it was.
    pub fn load_cache(&self, path: impl AsRef<Path>) -> Result<usize, LoadError> {
        self.shared.cache.load(path)
    }
}
