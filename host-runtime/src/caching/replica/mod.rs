//! The replica, which joins the state, the runtime and the cache.

mod audit;
mod builder;
mod controls;
mod distrust;
mod inspect;
mod restore;
mod sliced;
mod snapshot;
mod steps;
mod worker;

use std::fmt;
use std::sync::Arc;

use arc_swap::ArcSwap;
use candid::Principal;
use parking_lot::Mutex;
use replica_cache::{Answer, Cache, CacheBuilder, Key, Reads, Time, Tracking};

pub use self::audit::{Audit, BrokenPromise};
pub use self::builder::ReplicaBuilder;
pub use self::inspect::Inspection;
pub use self::sliced::{LongMessage, Sliced};
pub use self::snapshot::Snapshot;
use self::worker::Worker;
use crate::caching::following::Following;
use crate::caching::query::Query;
use crate::caching::read_sets::{ReadSets, StateView};
use crate::ic::module::Module;
use crate::ic::runtime::Runtime;
use crate::ic::state::{Rules, State};
use crate::ic::step::Journal;
use crate::message::{Call, Error, Response};

/// Canisters, and a cache for their queries.
///
/// Share it between threads by reference or in an `Arc`. Queries run in parallel, each on the latest
/// whole state, and never wait for a change. Changes take turns.
///
/// Whatever executes a canister, here or on a [`Snapshot`], can fail with [`Error::HostFault`]. A step
/// that takes a canister's id fails with [`Error::NoSuchCanister`] if there is none.
pub struct Replica {
    pub(crate) shared: Arc<Shared>,
}

/// What the background worker needs too.
pub(crate) struct Shared {
    pub runtime: Runtime,
    pub state: ArcSwap<State>,
    pub journal: Option<Mutex<Journal>>,
    cache: Arc<Cache<Response>>,
    read_sets: Option<Arc<ReadSets>>,
    following: Option<Following>,
    /// For forks.
    cache_settings: CacheSettings,
    /// Held for a whole step.
    writer: Mutex<()>,
    worker: Arc<Worker>,
}

#[derive(Clone)]
struct CacheSettings {
    builder: CacheBuilder,
    refreshes_ahead: bool,
    has_read_sets: bool,
    works_in_background: bool,
}

impl Shared {
    #[inline]
    fn view<'a>(&'a self, state: &'a State) -> StateView<'a> {
        StateView { state, runtime: &self.runtime, read_sets: self.read_sets.as_ref() }
    }

    #[inline]
    pub fn query(&self, state: &State, call: &Call<'_>) -> Result<Answer<Response>, Error> {
        self.cache.get_or_execute_with(call.key(), &self.view(state), &call.options, |reads| {
            self.execute(state, call, reads)
        })
    }

    fn execute(
        &self,
        state: &State,
        call: &Call<'_>,
        reads: &mut Reads<'_>,
    ) -> Result<Response, Error> {
        self.execute_key(state, call.key(), call.options.wants_lookup(), reads)
    }

    /// With `looks_up`, its sub-calls go through the cache.
    fn execute_key(
        &self,
        state: &State,
        key: Key<'_>,
        looks_up: bool,
        reads: &mut Reads<'_>,
    ) -> Result<Response, Error> {
        Query::new(&self.runtime, state, looks_up.then_some(&*self.cache))
            .following(self.following.as_ref())
            .recording(self.read_sets.as_ref(), reads)
            .execute(key, reads)
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.worker.close();
    }
}

impl Replica {
    /// A replica with no canisters and the default [settings](ReplicaBuilder).
    pub fn new() -> Self {
        Self::builder().build()
    }

    /// Starts from the default settings.
    pub fn builder() -> ReplicaBuilder {
        ReplicaBuilder::new()
    }

    fn assemble(
        runtime: Runtime,
        state: Arc<State>,
        cache_settings: CacheSettings,
        has_journal: bool,
        build_cache: impl FnOnce(CacheBuilder) -> Cache<Response>,
    ) -> Self {
        let shared = Arc::new_cyclic(|shared| {
            let worker = Arc::new(Worker::new(shared.clone(), cache_settings.refreshes_ahead));
            let waker = Arc::clone(&worker);
            let cache = build_cache(cache_settings.builder.clone().on_work(move || waker.wake()));
            let (cache, CacheSettings { has_read_sets, works_in_background, .. }) =
                (Arc::new(cache), cache_settings.clone());
            Shared {
                following: (runtime.tracking == Tracking::Full)
                    .then(|| Following::new(works_in_background)),
                runtime,
                state: ArcSwap::new(state),
                journal: has_journal.then(Mutex::default),
                read_sets: has_read_sets.then(|| ReadSets::new(&cache, works_in_background)),
                cache,
                cache_settings,
                writer: Mutex::default(),
                worker,
            }
        });
        Self { shared }
    }

    /// Answers a query: from the cache if an entry holds, or else by executing on this thread.
    ///
    /// A reject is an answer. Holding an answer holds no lock.
    #[inline]
    pub fn query(&self, call: &Call<'_>) -> Result<Answer<Response>, Error> {
        self.shared.query(&self.shared.state.load(), call)
    }

    /// [`Replica::query`] for any async runtime. Waiting for another call's execution blocks no
    /// thread; an execution of its own runs on the thread that polls.
    pub async fn query_async(&self, call: &Call<'_>) -> Result<Answer<Response>, Error> {
        let (shared, state) = (&*self.shared, self.shared.state.load_full());
        let execute = async |reads: &mut Reads<'_>| shared.execute(&state, call, reads);
        shared
            .cache
            .get_or_execute_async(call.key(), &shared.view(&state), &call.options, execute)
            .await
    }

    /// The time that canisters see. Only [`Replica::advance`] moves it.
    pub fn time(&self) -> Time {
        self.shared.state.load().time
    }

    /// A canister's cycles, if there is such a canister.
    pub fn balance(&self, canister: Principal) -> Option<u128> {
        Some(self.shared.state.load().get(canister)?.balance)
    }

    /// A canister's module, if it has one.
    pub fn module(&self, canister: Principal) -> Option<Module> {
        self.snapshot().module(canister).cloned()
    }

    /// The level that the replica was built with.
    pub fn tracking(&self) -> Tracking {
        self.shared.runtime.tracking
    }

    /// The public key, in DER, that certificates are signed under.
    pub fn root_key(&self) -> &[u8] {
        self.shared.runtime.root_key.public_key()
    }

    /// The root key's signature on a state tree with this root hash, for a certificate of your own.
    pub fn sign_tree(&self, root_hash: &[u8; 32]) -> Vec<u8> {
        self.shared.runtime.root_key.sign_tree(root_hash)
    }

    /// The rules that are in force.
    pub fn rules(&self) -> Rules {
        self.shared.state.load().rules
    }
}

impl Default for Replica {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Replica {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = self.shared.state.load();
        f.debug_struct("Replica")
            .field("time", &state.time)
            .field("canisters", &state.canisters().len())
            .field("cache", &self.shared.cache)
            .finish()
    }
}
