//! Where in its code a query reads what makes it miss.

use std::cell::RefCell;

use super::{Replica, Snapshot};
use crate::caching::query::Query;
use crate::ic::ic0::Read;
use crate::message::{Call, Error, Response};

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

impl Replica {
    /// Executes a query, and reports where it read the time, the balance, the caller and the like.
    /// The cache and the log see nothing of it.
    pub fn inspect(&self, call: &Call<'_>) -> Result<Inspection, Error> {
        self.snapshot().inspect(call)
    }
}

impl Snapshot {
    /// [`Replica::inspect`] on this state.
    pub fn inspect(&self, call: &Call<'_>) -> Result<Inspection, Error> {
        let (runtime, state) = (self.shared.runtime.silent(), &*self.state);
        let trace = RefCell::default();
        let query = Query::new(&runtime, state, None).traced(&trace);
        let answer = query.execute_uncached(call.key())?;
        Ok(Inspection {
            response: Response::clone(&answer),
            instructions: answer.cost().work,
            reads: trace.into_inner(),
        })
    }
}
