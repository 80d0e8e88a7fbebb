//! What queries and updates share, beside the state.

use std::path::PathBuf;
use std::sync::Arc;

use candid::Principal;
use replica_cache::{Cache, Time, Tracking, Version};

use crate::certificate::Root;
use crate::error::Error;
use crate::events::Listeners;
use crate::module::Module;
use crate::response::Response;
use crate::state::Canister;
use crate::system_api::{Context, Execution};
use crate::wasm::{self, Entry, Finished, Pool, Program};

/// The settings that can change an answer.
#[derive(Clone, Copy)]
pub struct Rules {
    pub seed: [u8; 32],
    pub start: Time,
    pub instruction_limit: u64,
    pub memory_limit: u64,
}

impl Rules {
    /// The start of every history. Another release may count or word things differently, so it
    /// shares no version with this one.
    pub fn genesis(&self) -> Version {
        let Self { seed, start, instruction_limit, memory_limit } = self;
        let mut hasher = blake3::Hasher::new_derive_key("replica history");
        hasher.update(env!("SOURCE_HASH").as_bytes()).update(seed);
        for number in [&start.0, instruction_limit, memory_limit] {
            hasher.update(&number.to_le_bytes());
        }
        Version(hasher.finalize().into())
    }
}

#[derive(Clone)]
pub struct Runtime {
    pub rules: Rules,
    pub tracking: Tracking,
    pub module_cache: Option<PathBuf>,
    pub listeners: Listeners,
    pub root: Arc<Root>,
    pub pool: Arc<Pool>,
    /// At level `off`, for executions that the replica's cache must not see.
    pub uncached: Arc<Cache<Response>>,
}

impl Runtime {
    pub fn compile(&self, module: &Module) -> Result<Arc<Program>, Error> {
        wasm::compile(module, self.tracking == Tracking::Full, self.module_cache.as_deref())
    }

    pub fn execution(
        &self,
        canister: &Arc<Canister>,
        context: Context,
        time: Time,
        caller: Principal,
    ) -> Execution {
        let is_logged = self.listeners.log.is_some();
        Execution::new(&self.rules, &self.root, is_logged, canister, context, time, caller)
    }

    pub fn run(
        &self,
        program: &Arc<Program>,
        entry: Entry,
        execution: Execution,
    ) -> Result<Finished, Error> {
        let mut finished = self.pool.run(program, entry, execution)?;
        self.listeners.report(&mut finished.execution, finished.result.as_ref().err());
        Ok(finished)
    }

    /// The same, but with nobody listening.
    pub fn silent(&self) -> Self {
        Self { listeners: Listeners::default(), ..self.clone() }
    }
}
