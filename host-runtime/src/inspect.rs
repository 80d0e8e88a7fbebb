//! Where in its code a query reads what makes it miss.

use std::cell::RefCell;

use candid::Principal;

use crate::call::Call;
use crate::error::Error;
use crate::query::Query;
use crate::replica::{Replica, Snapshot};
use crate::response::Response;
use crate::system_api::Input;

pub(crate) const MAX_READS: usize = 256;
pub(crate) const MAX_FRAMES: usize = 128;

/// One execution of a query, seen from inside.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Inspection {
    /// The answer.
    pub response: Response,
    /// What it cost, sub-calls included.
    pub instructions: u64,
    /// Its first 256 reads of anything but the state, in order, sub-calls included.
    pub reads: Vec<Read>,
}

/// One call to a System API function that an answer depends on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Read {
    /// The canister that called it.
    pub canister: Principal,
    /// What it shows.
    pub input: Input,
    /// Its name in `ic0`.
    pub function: &'static str,
    /// The innermost 128 frames, innermost first.
    pub stack: Vec<Frame>,
}

/// A call instruction in [`Module::bytes`](crate::Module::bytes).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Frame {
    /// The index of the function that holds it.
    pub function_index: u32,
    /// Where it is in the module.
    pub module_offset: usize,
}

impl Replica {
    /// Executes a query, and reports where it read the time, the balance, the caller and the like.
    /// The cache and the log see nothing of it.
    ///
    /// # Errors
    ///
    /// [`Error::HostFault`].
    pub fn inspect(&self, call: &Call<'_>) -> Result<Inspection, Error> {
        self.snapshot().inspect(call)
    }
}

impl Snapshot {
    /// [`Replica::inspect`] on this state.
    ///
    /// # Errors
    ///
    /// [`Error::HostFault`].
    pub fn inspect(&self, call: &Call<'_>) -> Result<Inspection, Error> {
        let (runtime, state) = (self.shared.runtime.silent(), &*self.state);
        let trace = RefCell::default();
        let query = Query::new(&runtime, state, None).traced(&trace);
        let answer = runtime
            .uncached
            .get_or_execute(call.key(), state, |reads| query.execute(call.key(), reads))?;
        Ok(Inspection {
            response: Response::clone(&answer),
            instructions: answer.cost().work,
            reads: trace.into_inner(),
        })
    }
}
