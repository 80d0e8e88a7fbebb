//! One state of a replica, held still.

use std::sync::Arc;
use std::{fmt, io};

use candid::Principal;
use replica_cache::{Answer, Reads, Time};

use super::{Replica, Shared};
use crate::ic::checkpoint;
use crate::ic::module::Module;
use crate::ic::runtime::Runtime;
use crate::ic::state::{Message, Rules, State};
use crate::ic::step;
use crate::ic::tags::DeclaredTags;
use crate::message::{Call, Error, Reject, Response};

/// A replica's state at one moment, whatever steps follow. It shares the replica's cache.
///
/// Taking or cloning one takes constant time. While it lives, it holds the pages that later steps
/// replace.
///
/// ```
/// # use std::time::Duration;
/// # use host_runtime::Replica;
/// let replica = Replica::new();
/// let before = replica.snapshot();
/// replica.advance(Duration::from_secs(1))?;
///
/// let mut checkpoint = Vec::new();
/// before.write_checkpoint(&mut checkpoint)?;
/// let restored = Replica::new();
/// restored.restore(checkpoint.as_slice())?;
///
/// assert_eq!(restored.snapshot().hash(), before.hash());
/// assert_ne!(restored.time(), replica.time());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) shared: Arc<Shared>,
    pub(crate) state: Arc<State>,
}

impl Replica {
    /// The state after the latest step.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot { shared: Arc::clone(&self.shared), state: self.shared.state.load_full() }
    }
}

impl Snapshot {
    /// [`Replica::query`] on this state.
    pub fn query(&self, call: &Call<'_>) -> Result<Answer<Response>, Error> {
        self.shared.query(&self.state, call)
    }

    /// [`Snapshot::query`] for an async server that limits how many queries execute at once.
    ///
    /// `worker` is awaited only if this call has to execute. It gives a function, which is handed the
    /// execution to run. Identical calls wait for that execution, and need no worker or thread.
    ///
    /// # Errors
    ///
    /// Those of `worker` and of its function.
    pub async fn query_on<W, E>(
        &self,
        call: &Call<'_>,
        worker: impl Future<Output = Result<W, E>>,
    ) -> Result<Answer<Response>, E>
    where
        W: FnOnce(&mut dyn FnMut() -> Result<Response, Error>) -> Result<Response, E>,
    {
        let (shared, state) = (&*self.shared, &*self.state);
        let execute =
            async |reads: &mut Reads<'_>| worker.await?(&mut || shared.execute(state, call, reads));
        shared
            .cache
            .get_or_execute_async(call.key(), &shared.view(state), &call.options, execute)
            .await
    }

    /// The answer to a query, if that takes neither an execution nor a wait. It counts as a hit.
    /// `None` counts as nothing, so follow it with [`Snapshot::query`].
    pub fn get(&self, call: &Call<'_>) -> Option<Answer<Response>> {
        self.shared.cache.get(call.key(), &self.shared.view(&self.state), &call.options)
    }

    /// [`Replica::peek`] on this state.
    pub fn peek(&self, call: &Call<'_>) -> Option<Answer<Response>> {
        self.shared.cache.peek(call.key(), &self.shared.view(&self.state), &call.options)
    }

    /// The reject that an update would get at once: there is no such canister or method, the caller is
    /// no controller, or `inspect_message` does not accept it. Nothing changes.
    pub fn screen(&self, update: &Call<'_>) -> Result<Option<Reject>, Error> {
        step::screen(&self.shared.runtime, &self.state, update)
    }

    /// The time that canisters see.
    pub fn time(&self) -> Time {
        self.state.time
    }

    /// The ids of the canisters, in order.
    pub fn canisters(&self) -> impl ExactSizeIterator<Item = Principal> {
        self.state.canisters().map(|canister| canister.id)
    }

    /// The bytes that count against the [memory limit](crate::ReplicaBuilder::memory_limit): those of
    /// all canisters, of the versions of their tags, and of the messages that wait.
    pub fn memory_bytes(&self) -> u64 {
        let usage = self.state.usage();
        usage.bytes + usage.tag_bytes + self.state.messages().map(Message::bytes).sum::<u64>()
    }

    /// The size of the largest heap, which the memory limit must cover for its canister to run.
    #[doc(hidden)]
    pub fn largest_heap_bytes(&self) -> u64 {
        self.state.canisters().map(|canister| canister.image.heap_bytes).max().unwrap_or(0)
    }

    /// The bytes of the canister that holds most, and its id.
    pub fn largest_canister(&self) -> Option<(u64, Principal)> {
        self.state.index().largest()
    }

    /// A canister's controllers, if there is such a canister.
    pub fn controllers(&self, canister: Principal) -> Option<&[Principal]> {
        Some(&self.state.get(canister)?.settings.controllers)
    }

    /// A canister's environment variables, each as its name and its value.
    pub fn environment(&self, canister: Principal) -> impl Iterator<Item = (&str, &str)> {
        let variables = self.state.get(canister).into_iter().flat_map(|it| &it.settings.env);
        variables.map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// A canister's module, if it has one.
    pub fn module(&self, canister: Principal) -> Option<&Module> {
        Some(&self.state.code(canister)?.program.module)
    }

    /// A canister's declared tags, if it has any.
    pub fn tags(&self, canister: Principal) -> Option<&DeclaredTags> {
        self.state.code(canister)?.tags.as_ref()
    }

    /// The rules that are in force.
    pub fn rules(&self) -> Rules {
        self.state.rules
    }

    /// When a canister was created, unless that was under release 0.1.0.
    pub fn created_at(&self, canister: Principal) -> Option<Time> {
        self.state.get(canister)?.timestamps.created
    }

    /// When a canister got its code, if it has any and that was not under release 0.1.0.
    pub fn installed_at(&self, canister: Principal) -> Option<Time> {
        self.state.get(canister)?.timestamps.installed
    }

    /// A replica that starts from this state.
    pub(crate) fn fork_with(&self, mut runtime: Runtime) -> Replica {
        runtime.distrusted = Arc::new(runtime.distrusted.copy());
        let (shared, state) = (&*self.shared, Arc::clone(&self.state));
        let (settings, has_journal) = (shared.cache_settings.clone(), shared.journal.is_some());
        Replica::assemble(runtime, state, settings, has_journal, |it| shared.cache.fork(it))
    }

    /// A blake3 hash of all that later steps and queries depend on, less the replica's settings.
    /// It reads each canister's record, and only the memory that has changed since the last one.
    pub fn hash(&self) -> [u8; 32] {
        checkpoint::hash(&self.state)
    }

    /// Writes the whole state for [`Replica::restore`], canisters' secrets included, but nothing that
    /// reveals the seed or foretells `raw_rand`.
    ///
    /// # Errors
    ///
    /// Those of `out`.
    pub fn write_checkpoint(&self, mut out: impl io::Write) -> io::Result<()> {
        checkpoint::write(&self.shared.runtime.genesis, &self.state, &mut out)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("time", &self.time()).finish_non_exhaustive()
    }
}
