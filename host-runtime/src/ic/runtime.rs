//! What queries and updates share, beside the state.

use std::io::Read;
use std::sync::Arc;

use candid::Principal;
use replica_cache::Tracking;

use crate::engine::compiler::CompileSettings;
use crate::engine::memory::MemoryBudget;
use crate::ic::certificate::RootKey;
use crate::ic::ic0::Context;
use crate::ic::instances::{EntryPoint, Finished, Pool};
use crate::ic::module::Module;
use crate::ic::program::{self, Program};
use crate::ic::state::{Canister, ChosenRules, Genesis, State};
use crate::ic::system_api::{Execution, ExecutionInput, ExecutionOutput};
use crate::ic::tags::Distrusted;
use crate::message::{Error, Log, LogKind, Response, Ticket, Write, Writer};
use crate::text::printed;

type Listener<Event> = Option<Arc<dyn Fn(Event) + Send + Sync>>;
type RestoreListener = Arc<dyn Fn(&mut dyn Read) -> Result<(), Error> + Send + Sync>;
pub type OutcomesListener = Arc<dyn Fn(&Writer, &ExecutionOutput) + Send + Sync>;

#[derive(Clone, Default)]
pub struct Listeners {
    pub log: Listener<Log>,
    pub write: Listener<Write>,
    pub response: Listener<(Ticket, Response)>,
    pub restore: Option<RestoreListener>,
    /// For each message of this canister that has not trapped.
    pub outcomes: Option<(Principal, OutcomesListener)>,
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
    pub genesis: Genesis,
    pub chosen_rules: ChosenRules,
    /// What takes the place of a checkpoint's entropy.
    pub fresh_entropy: Option<[u8; 32]>,
    pub tracking: Tracking,
    pub distrusted: Arc<Distrusted>,
    pub compiling: CompileSettings,
    pub listeners: Listeners,
    pub root_key: Arc<RootKey>,
    pub pool: Arc<Pool>,
    /// What running queries share, and what rehearsals do. A query never waits for a long message.
    pub query_memory: Arc<MemoryBudget>,
    pub message_memory: Arc<MemoryBudget>,
}

impl Runtime {
    pub fn compile(&self, module: &Module) -> Result<Arc<Program>, Error> {
        program::compile(module, self.tracking == Tracking::Full, &self.compiling)
    }

    /// Sizes what executions may take beside the state.
    pub fn set_memory_limit(&self, bytes: u64) {
        self.pool.resize(bytes);
        self.query_memory.resize(bytes);
        self.message_memory.resize(bytes);
    }

    pub fn input(
        &self,
        canister: &Arc<Canister>,
        context: Context,
        state: &State,
        caller: Principal,
    ) -> ExecutionInput {
        let mut input = ExecutionInput::new(
            &state.rules,
            &self.root_key,
            canister,
            context,
            state.time,
            caller,
        );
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
    }

    /// As [`Runtime::silent`], but executions still keep what they print, to be reported later.
    pub fn muted(&self) -> Self {
        let mut muted = self.silent();
        muted.listeners.log = self.listeners.log.as_ref().map(|_| Arc::new(drop) as _);
        muted
    }

    /// The same, but with nobody listening.
    pub fn silent(&self) -> Self {
        Self { listeners: Listeners::default(), ..self.clone() }
    }
}
