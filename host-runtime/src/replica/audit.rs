//! Checks cached answers against execution, and finds the update that broke a declaration.

use std::fmt;

use replica_cache::Answer;

use super::{Replica, Snapshot};
use crate::message::{Call, Error, Response, Write};
use crate::query::Query;
use crate::runtime::Runtime;
use crate::state::State;
use crate::step::Record;
use crate::text::quoted;

/// An answer, and whether it was right.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Audit {
    /// What [`Replica::query`] would have given.
    pub answer: Answer<Response>,
    /// Set if that is a hit, and executing gives something else.
    pub broken_promise: Option<BrokenPromise>,
}

/// A hit that differs from what executing gives. It displays as one line.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BrokenPromise {
    /// The query's method.
    pub query: String,
    /// The tags that it provides for this call.
    pub provides: Vec<String>,
    /// The write that changed the answer, if [the journal](crate::ReplicaBuilder::journal) has it.
    pub write: Option<Write>,
    /// The tags that this write invalidates.
    pub invalidates: Vec<String>,
    /// What executing gives.
    pub actual: Response,
}

impl fmt::Display for BrokenPromise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list =
            |tags: &[String]| tags.iter().map(|tag| quoted(tag)).collect::<Vec<_>>().join(", ");
        write!(
            f,
            "query {} provides [{}], and its answer was changed by ",
            quoted(&self.query),
            list(&self.provides)
        )?;
        match &self.write {
            Some(Write { canister, by }) => {
                write!(
                    f,
                    "{by} of canister {canister}, which invalidates only [{}]",
                    list(&self.invalidates)
                )
            }
            None => f.write_str("a write that is not in the journal"),
        }
    }
}

impl Replica {
    /// [`Replica::query`], and for a hit an execution on the same state to compare it with.
    ///
    /// # Errors
    ///
    /// [`Error::HostFault`].
    pub fn audit(&self, call: &Call<'_>) -> Result<Audit, Error> {
        let snapshot = self.snapshot();
        let answer = snapshot.query(call)?;
        let broken_promise =
            if answer.outcome().is_hit() { snapshot.audit(call, &answer)? } else { None };
        Ok(Audit { answer, broken_promise })
    }
}

impl Snapshot {
    /// Executes a query, unseen by the cache and the log, and says how `cached` differs, if it does.
    ///
    /// # Errors
    ///
    /// [`Error::HostFault`].
    pub fn audit(
        &self,
        call: &Call<'_>,
        cached: &Response,
    ) -> Result<Option<BrokenPromise>, Error> {
        let (runtime, state) = (self.shared.runtime.silent(), &*self.state);
        let actual = execute(&runtime, state, call)?;
        if actual == *cached {
            return Ok(None);
        }

        let code = state.get(call.canister).and_then(|canister| canister.code.as_ref());
        let provided = code
            .and_then(|code| code.tags.as_ref()?.provided(&call.method, call.caller, &call.arg));
        let culprit = self.find_culprit(&runtime, call, cached)?;
        Ok(Some(BrokenPromise {
            query: call.method.to_string(),
            provides: provided.map(|provided| provided.tags).unwrap_or_default(),
            invalidates: culprit.as_ref().map(|record| record.tags.to_vec()).unwrap_or_default(),
            write: culprit.map(|record| record.write),
            actual,
        }))
    }

    /// The latest write before which the cached answer was still right.
    fn find_culprit(
        &self,
        runtime: &Runtime,
        call: &Call<'_>,
        cached: &Response,
    ) -> Result<Option<Record>, Error> {
        let state = &*self.state;
        let journal =
            self.shared.journal.as_ref().map(|journal| journal.lock().clone()).unwrap_or_default();
        for mut record in
            journal.into_iter().rev().filter(|record| record.before.height <= state.height)
        {
            record.before.time = state.time;
            if execute(runtime, &record.before, call)? == *cached {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }
}

fn execute(runtime: &Runtime, state: &State, call: &Call<'_>) -> Result<Response, Error> {
    let answer = Query::new(runtime, state, None).execute_uncached(call.key())?;
    Ok(Response::clone(&answer))
}
