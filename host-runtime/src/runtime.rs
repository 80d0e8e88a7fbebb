//! What queries and updates share, beside the state.

use std::path::PathBuf;
use std::sync::Arc;

use candid::Principal;
use replica_cache::{Cache, Time, Tracking};

use crate::certificate::RootKey;
use crate::ic0::Context;
use crate::instances::{EntryPoint, Finished, Pool};
use crate::message::{Error, Log, LogKind, Response, Ticket, Write};
use crate::module::Module;
use crate::program::{self, Program};
use crate::state::{Canister, Rules};
use crate::system_api::{Execution, ExecutionInput};

type Listener<Event> = Option<Arc<dyn Fn(Event) + Send + Sync>>;

#[derive(Clone, Default)]
pub struct Listeners {
    pub log: Listener<Log>,
    pub write: Listener<Write>,
    pub response: Listener<(Ticket, Response)>,
}

impl Listeners {
    pub fn log(&self, canister: Principal, kind: LogKind, text: impl ToString) {
        if let Some(listener) = &self.log {
            listener(Log { canister, kind, text: text.to_string() });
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

    pub fn input(
        &self,
        canister: &Arc<Canister>,
        context: Context,
        time: Time,
        caller: Principal,
    ) -> ExecutionInput {
        ExecutionInput::new(&self.rules, &self.root_key, canister, context, time, caller)
    }

    /// Runs an entry point, and passes what it printed and its trap on to the log's listener.
    pub fn run(
        &self,
        program: &Arc<Program>,
        entry: EntryPoint,
        mut input: ExecutionInput,
    ) -> Result<Finished, Error> {
        let id = input.canister.id;
        input.is_logged = self.listeners.log.is_some();
        let finished = self.pool.run(program, entry, Execution::new(input))?;
        for line in &finished.output.log.lines {
            self.listeners.log(id, LogKind::Print, line);
        }
        if let Err(trap) = &finished.result {
            self.listeners.log(id, LogKind::Trap, trap);
        }
        Ok(finished)
    }

    /// The same, but with nobody listening.
    pub fn silent(&self) -> Self {
        Self { listeners: Listeners::default(), ..self.clone() }
    }
}
