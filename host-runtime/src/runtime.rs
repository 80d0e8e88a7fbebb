//! What queries and updates share, beside the state.

use std::collections::HashSet;
use std::sync::Arc;

use candid::Principal;
use parking_lot::Mutex;
use replica_cache::{Time, Tracking};

use crate::certificate::RootKey;
use crate::ic0::Context;
use crate::instances::{EntryPoint, Finished, Pool};
use crate::memory::Budget;
use crate::message::{Error, Log, LogKind, Response, Ticket, Write};
use crate::module::Module;
use crate::program::{self, CompileSettings, Program};
use crate::protocol::Protocol;
use crate::state::{Canister, Rules};
use crate::system_api::{Execution, ExecutionInput};
use crate::tags::Distrusted;
use crate::text::printed;

const STABLE_ACCESS_WARNING: &str = "the IC would trap this message: it lets a query touch 1 GiB of \
    stable memory, an update 2 GiB, and an install or upgrade 8 GiB";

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
    /// An earlier one while that release's log is replayed.
    pub protocol: Protocol,
    /// The warnings that have been logged.
    pub warned: Arc<Mutex<HashSet<&'static str>>>,
    pub distrusted: Arc<Distrusted>,
    pub compiling: CompileSettings,
    pub listeners: Listeners,
    pub root_key: Arc<RootKey>,
    pub pool: Arc<Pool>,
    /// What running queries share, and what rehearsals do. A query never waits for a long message.
    pub query_memory: Arc<Budget>,
    pub message_memory: Arc<Budget>,
}

impl Runtime {
    pub fn compile(&self, module: &Module) -> Result<Arc<Program>, Error> {
        program::compile(module, self.tracking == Tracking::Full, &self.compiling)
    }

    pub fn input(
        &self,
        canister: &Arc<Canister>,
        context: Context,
        time: Time,
        caller: Principal,
    ) -> ExecutionInput {
        let mut input =
            ExecutionInput::new(&self.rules, &self.root_key, canister, context, time, caller);
        input.protocol = self.protocol;
        input.is_logged = self.listeners.log.is_some();
        input
    }

    /// Runs an entry point, and [reports](Runtime::report) on it.
    pub fn run(
        &self,
        program: &Arc<Program>,
        entry: EntryPoint,
        input: ExecutionInput,
    ) -> Result<Finished, Error> {
        let id = input.canister.id;
        let finished = self.pool.run(program, entry, Execution::new(input))?;
        self.report(id, &finished);
        Ok(finished)
    }

    /// Passes what an execution printed, and its trap, on to the log's listener.
    pub fn report(&self, id: Principal, finished: &Finished) {
        for line in finished.output.log.lines.iter().filter(|_| self.listeners.log.is_some()) {
            self.listeners.log(id, LogKind::Print, printed(line));
        }
        if let Some(trap) = finished.result.as_ref().err().filter(|trap| trap.is_worth_logging()) {
            self.listeners.log(id, LogKind::Trap, trap);
        }
        if finished.output.exceeded_stable_access {
            self.warn_once(id, STABLE_ACCESS_WARNING);
        }
    }

    /// As [`Runtime::silent`], but executions still keep what they print, to be reported later.
    pub fn muted(&self) -> Self {
        let mut muted = self.silent();
        muted.listeners.log = self.listeners.log.as_ref().map(|_| Arc::new(drop) as _);
        // A warning that nobody has heard must not count as given.
        Self { warned: Arc::default(), ..muted }
    }

    /// Tells of something that works here and would not on the IC.
    pub fn warn_once(&self, canister: Principal, warning: &'static str) {
        if self.listeners.log.is_some() && self.warned.lock().insert(warning) {
            self.listeners.log(canister, LogKind::Warning, warning);
        }
    }

    /// The same, but with nobody listening.
    pub fn silent(&self) -> Self {
        Self { listeners: Listeners::default(), ..self.clone() }
    }
}
