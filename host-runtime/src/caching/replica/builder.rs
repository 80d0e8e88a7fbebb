//! A replica's settings.

use std::fmt;
use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use candid::Principal;
use replica_cache::{CacheBuilder, RefreshAhead, Time, Tracking};

use super::{CacheSettings, Replica};
use crate::engine::compiler::CompileSettings;
use crate::engine::memory::MemoryBudget;
use crate::ic::certificate::RootKey;
use crate::ic::instances::Pool;
use crate::ic::runtime::{Listeners, OutcomesListener, Runtime};
use crate::ic::state::{ChosenRules, Genesis, Rules, State, TagRules};
use crate::limits;
use crate::message::{Error, Log, Response, Ticket, Write};

/// The settings of a [`Replica`].
#[derive(Clone)]
#[must_use]
pub struct ReplicaBuilder {
    genesis: Genesis,
    rules: ChosenRules,
    fresh_entropy: Option<[u8; 32]>,
    tracking: Tracking,
    cache: CacheSettings,
    compiling: CompileSettings,
    listeners: Listeners,
    has_journal: bool,
}

impl ReplicaBuilder {
    pub(super) fn new() -> Self {
        Self {
            genesis: Genesis {
                seed: [0; 32],
                start: Time(1_700_000_000_000_000_000),
                first_canister_index: 0,
            },
            rules: ChosenRules::default(),
            fresh_entropy: None,
            tracking: Tracking::default(),
            cache: CacheSettings {
                builder: CacheBuilder::new(256 * limits::MIB),
                refreshes_ahead: false,
                has_read_sets: false,
                works_in_background: false,
            },
            compiling: CompileSettings::default(),
            listeners: Listeners::default(),
            has_journal: false,
        }
    }

    fn cache(mut self, change: impl FnOnce(CacheBuilder) -> CacheBuilder) -> Self {
        self.cache.builder = change(self.cache.builder);
        self
    }

    /// Sets the level. The default is [`Tracking::Environment`].
    pub fn tracking(mut self, level: Tracking) -> Self {
        self.tracking = level;
        self.cache(|cache| cache.tracking(level))
    }

    /// Sets the cache's capacity in bytes. The default is 256 MiB.
    pub fn capacity(self, bytes: usize) -> Self {
        self.cache(|cache| cache.capacity(bytes))
    }

    /// Evicts in exact LRU order. Every hit then takes an exclusive lock.
    pub fn strict_lru(self) -> Self {
        self.cache(CacheBuilder::strict_lru)
    }

    /// Returns but does not store a response of more than `bytes`.
    pub fn entry_limit(self, bytes: usize) -> Self {
        self.cache(|cache| cache.entry_limit(bytes))
    }

    /// Frees entries that nobody has asked for in this long, by the replica's time.
    pub fn idle_expiry(self, idle: Duration) -> Self {
        self.cache(|cache| cache.idle_expiry(idle))
    }

    /// After each change, executes recently asked queries again on a background thread.
    pub fn refresh_ahead(mut self, refresh: RefreshAhead) -> Self {
        self.cache.refreshes_ahead = true;
        self.cache(|cache| cache.refresh_ahead(refresh))
    }

    /// Lets answers outlive the writes that change none of the bytes that they rest on. It works on
    /// unchanged Rust and Motoko, from [`Tracking::Environment`] up.
    ///
    /// Those bytes are found by a second execution, on scratch memory. An answer that rests on one
    /// [says so](crate::Answer::outlived_update), and [`Replica::audit`] can check it.
    pub fn read_sets(mut self) -> Self {
        self.cache.has_read_sets = true;
        self
    }

    /// Finds read sets, and compiles the builds that follow the time, beside the queries. No query then waits for
    /// a compile or a scratch execution. Each miss gets a plain answer, and the hits depend on timing.
    pub fn work_in_background(mut self) -> Self {
        self.cache.works_in_background = true;
        self
    }

    pub(crate) fn on_outcomes(mut self, canister: Principal, listener: OutcomesListener) -> Self {
        self.listeners.outcomes = Some((canister, listener));
        self
    }

    /// Sets the time at the start, in nanoseconds since 1970. The default is 1.7 × 10<sup>18</sup>.
    pub fn time(mut self, start: Time) -> Self {
        self.genesis.start = start;
        self
    }

    /// Sets what the root key and `raw_rand` come from. With the default, all zeros, anyone can
    /// forge a certificate and foresee the random bytes.
    pub fn seed(mut self, seed: [u8; 32]) -> Self {
        self.genesis.seed = seed;
        self
    }

    /// Lowers the IC's limits on the instructions of one query, message or install to this.
    pub fn instruction_limit(mut self, instructions: u64) -> Self {
        self.rules.instruction_limit = Some(instructions);
        self
    }

    /// Sets the bytes that all canisters and their messages may hold. A message that would take them
    /// past it traps, and no heap grows past it. A canister, with those that it has created, may hold
    /// three times what it leaves free.
    ///
    /// Idle instances may take as much again, and so may running queries. The default is 8 GiB.
    pub fn memory_limit(mut self, bytes: u64) -> Self {
        self.rules.memory_limit = Some(bytes);
        self
    }

    /// Sets the bytes that one canister may hold, even if that is more than its share of the
    /// [memory limit](ReplicaBuilder::memory_limit). A message that would take it past this traps,
    /// and no heap grows past it.
    pub fn canister_memory_limit(mut self, bytes: u64) -> Self {
        self.rules.canister_memory_limit = Some(bytes);
        self
    }

    /// Numbers new canisters from this index on, also after a [restore](Replica::restore). The default
    /// is 0, so the first canisters get the ids that the IC's system canisters have there.
    pub fn first_canister_index(mut self, index: u32) -> Self {
        self.genesis.first_canister_index = index.into();
        self
    }

    /// Keeps up to 1 GiB of compiled modules in this folder, so that later runs start at once.
    ///
    /// The files are machine code that this process will run, so only those whom you trust with the
    /// process may be able to write there. A damaged file or an unusable folder only costs time.
    pub fn module_cache(mut self, folder: impl Into<PathBuf>) -> Self {
        self.compiling.folder = Some(folder.into());
        self
    }

    /// Calls `listener` when a module has to be compiled, which can take seconds, and drops its
    /// result when that is done. An install compiles, and so can a query at [`Tracking::Full`].
    pub fn on_compile<Guard: 'static>(
        mut self,
        listener: impl Fn() -> Guard + Send + Sync + 'static,
    ) -> Self {
        self.compiling.listener = Some(Arc::new(move || Box::new(listener())));
        self
    }

    /// Calls `listener` with what canisters print, and with their traps. A hit executes nothing, so
    /// it logs nothing. The listener runs on the executing thread, and must not change the replica.
    pub fn on_log(mut self, listener: impl Fn(Log) + Send + Sync + 'static) -> Self {
        self.listeners.log = Some(Arc::new(listener));
        self
    }

    /// Calls `listener` for each message that changes a canister, before queries see the change,
    /// and even if a host fault then undoes it. It must not change the replica.
    pub fn on_write(mut self, listener: impl Fn(Write) + Send + Sync + 'static) -> Self {
        self.listeners.write = Some(Arc::new(listener));
        self
    }

    /// Calls `listener` with the response to each [submitted](Replica::submit) call, at the end of the
    /// step that brings it. Responses to other updates come too. It must not change the replica.
    pub fn on_response(
        mut self,
        listener: impl Fn(Ticket, Response) + Send + Sync + 'static,
    ) -> Self {
        self.listeners.response = Some(Arc::new(move |(ticket, it)| listener(ticket, it)));
        self
    }

    /// Keeps the states before the latest 4,096 writes with declared tags, so that [`Replica::audit`]
    /// can name the one that broke a promise. They take at most a sixteenth of the memory limit.
    pub fn journal(mut self) -> Self {
        self.has_journal = true;
        self
    }

    /// Sets where installs take tags from. A checkpoint adds what its own rules allow.
    pub fn tag_rules(mut self, rules: TagRules) -> Self {
        self.rules.tags = rules;
        self
    }

    /// `rules`, but with each that has been set here.
    #[doc(hidden)]
    pub fn rules_over(&self, rules: Rules) -> Rules {
        self.rules.over(rules)
    }

    /// Sets the entropy of the first state, also if that comes from a checkpoint.
    #[doc(hidden)]
    pub fn entropy(mut self, entropy: [u8; 32]) -> Self {
        self.fresh_entropy = Some(entropy);
        self
    }

    /// Lets `listener` read what follows a checkpoint.
    #[doc(hidden)]
    pub fn on_restore(
        mut self,
        listener: impl Fn(&mut dyn Read) -> Result<(), Error> + Send + Sync + 'static,
    ) -> Self {
        self.listeners.restore = Some(Arc::new(listener));
        self
    }

    /// Makes a replica with no canisters.
    pub fn build(self) -> Replica {
        let mut state = State::new(&self.genesis);
        state.set_rules(self.rules.over(Rules::default()));
        self.fresh_entropy.into_iter().for_each(|entropy| state.set_entropy(entropy));
        let memory_limit = state.rules.memory_limit;
        let runtime = Runtime {
            genesis: self.genesis,
            chosen_rules: self.rules,
            fresh_entropy: self.fresh_entropy,
            tracking: self.tracking,
            distrusted: Arc::default(),
            compiling: self.compiling,
            listeners: self.listeners,
            root_key: Arc::new(RootKey::new(&self.genesis.seed)),
            pool: Arc::new(Pool::new(memory_limit)),
            query_memory: MemoryBudget::new(memory_limit),
            message_memory: MemoryBudget::new(memory_limit),
        };
        Replica::assemble(runtime, state.into(), self.cache, self.has_journal, CacheBuilder::build)
    }
}

impl fmt::Debug for ReplicaBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReplicaBuilder").field("cache", &self.cache.builder).finish_non_exhaustive()
    }
}
