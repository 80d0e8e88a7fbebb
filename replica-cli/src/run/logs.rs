//! Canister logs, on standard error as they come.

use std::collections::HashMap;
use std::sync::Arc;

use candid::Principal;
use host_runtime::{Log, LogKind};
use parking_lot::Mutex;
use replica_trace::Ran;
use replica_trace::steps::{Action, Effect};

use crate::terminal::{self, BOLD};

#[derive(Default)]
pub struct Logs(Arc<Mutex<Context>>);

#[derive(Default)]
struct Context {
    place: String,
    names: HashMap<Principal, String>,
    has_logged: bool,
}

impl Logs {
    pub fn listener(&self) -> impl Fn(Log) + Send + Sync + 'static {
        let context = Arc::clone(&self.0);
        move |log| context.lock().print(&log)
    }

    pub fn move_to(&self, place: &str) {
        place.clone_into(&mut self.0.lock().place);
    }

    pub fn learn_name(&self, ran: &Ran) {
        if let (Action::Install(code), Effect::Installed(id)) = (&ran.action, &ran.effect) {
            self.0.lock().names.insert(*id, code.name.clone());
        }
    }
}

impl Context {
    fn print(&mut self, log: &Log) {
        if log.kind != LogKind::Warning && !std::mem::replace(&mut self.has_logged, true) {
            terminal::note("a cache hit executes nothing, so it logs nothing");
        }
        let name = self.names.get(&log.canister).cloned().unwrap_or_else(|| log.canister.to_text());
        let label = match log.kind {
            LogKind::Trap => "trap",
            LogKind::Warning => "warning",
            _ => "log",
        };
        terminal::tell(BOLD, label, format_args!("{}: {name}: {}", self.place, log.text));
    }
}
