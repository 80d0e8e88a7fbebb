//! What queries and updates share, beside the state.

use std::path::PathBuf;
use std::sync::Arc;

use candid::Principal;
use replica_cache::{Cache, Time, Tracking};

use crate::certificate::RootKey;
use crate::ic0::{Context, Trap};
use crate::instances::{EntryPoint, Finished, Pool};
use crate::message::{Error, Log, LogKind, Response, Ticket, Write};
use crate::module::Module;
use crate::program::{self, Program};
use crate::state::{Canister, Rules};
use crate::system_api::Execution;

type Listener<Event> = Option<Arc<dyn Fn(Event) + Send + Sync>>;

#[derive(Clone, Default)]
pub struct Listeners {
    pub log: Listener<Log>,
    pub write: Listener<Write>,
    pub response: Listener<(Ticket, Response)>,
}

impl Listeners {
    /// Passes on what an execution printed, and its trap.
    pub fn report(&self, execution: &mut Execution, trap: Option<&Trap>) {
        let Some(listener) = &self.log else { return };
        let canister = execution.canister.id;
        for text in execution.log.take_lines() {
            listener(Log { canister, kind: LogKind::Print, text });
        }
        if let Some(trap) = trap {
            listener(Log { canister, kind: LogKind::Trap, text: trap.to_string() });
        }
    }
}

#[derive(Clone)]
pub struct Runtime {
    pub rules: Rules,
    pub tracking: Tracking,
    pub module_cache: Option<PathBuf>,
    pub listeners: Listeners,
    pub root_key: Arc<RootKey>,
    pub pool: Arc<Pool>,
    /// At level `off`, for executions that the replica's cache must not see.
    pub uncached: Arc<Cache<Response>>,
}

impl Runtime {
    pub fn compile(&self, module: &Module) -> Result<Arc<Program>, Error> {
        program::compile(module, self.tracking == Tracking::Full, self.module_cache.as_deref())
    }

    pub fn execution(
        &self,
        canister: &Arc<Canister>,
        context: Context,
        time: Time,
        caller: Principal,
    ) -> Execution {
        let is_logged = self.listeners.log.is_some();
        Execution::new(&self.rules, &self.root_key, is_logged, canister, context, time, caller)
    }

    pub fn run(
        &self,
        program: &Arc<Program>,
        entry: EntryPoint,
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
