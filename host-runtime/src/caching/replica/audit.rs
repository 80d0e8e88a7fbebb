//! Checks cached answers against execution, and finds the update that broke a declaration.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt;

use candid::Principal;
use replica_cache::{Answer, Version};

use super::{Replica, Snapshot};
use crate::caching::query::Query;
use crate::ic::module::MethodKind;
use crate::ic::runtime::Runtime;
use crate::ic::state::State;
use crate::ic::step::Record;
use crate::message::{Call, Error, Response, Write};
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
    /// Otherwise, the kinds of write that the answer may have outlived, as far as the journal knows.
    pub suspects: Vec<Write>,
    /// The tags that this write invalidates.
    pub invalidates: Vec<String>,
    /// Whether it was a read set that kept the answer, and no tags.
    pub by_read_set: bool,
    /// What executing gives.
    pub actual: Response,
}

impl fmt::Display for BrokenPromise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.by_read_set {
            return write!(
                f,
                "query {} has another answer, though its read set holds; it gets no more",
                quoted(&self.query)
            );
        }
        let list =
            |tags: &[String]| tags.iter().map(|tag| quoted(tag)).collect::<Vec<_>>().join(", ");
        write!(
            f,
            "query {} provides [{}], and its answer was changed by ",
            quoted(&self.query),
            list(&self.provides)
        )?;
        match &self.write {
            Some(Write { canister, by, .. }) => {
                write!(
                    f,
                    "{by} of canister {canister}, which invalidates only [{}]",
                    list(&self.invalidates)
                )
            }
            None if self.suspects.is_empty() => {
                f.write_str("a write that this replica did not see")
            }
            None => {
                let name =
                    |Write { canister, by, .. }: &Write| format!("{by} of canister {canister}");
                f.write_str(&self.suspects.iter().map(name).collect::<Vec<_>>().join(", or "))
            }
        }
    }
}

impl Replica {
    /// [`Replica::query`], and for a hit an execution on the same state to compare it with. A miss that rests
    /// on its read set is compared too. If a read set has kept a wrong answer, its method gets no more.
    pub fn audit(&self, call: &Call<'_>) -> Result<Audit, Error> {
        let snapshot = self.snapshot();
        let answer = snapshot.query(call)?;
        let is_cached = answer.outcome().is_hit() || answer.outlived_update();
        let broken_promise = if is_cached { snapshot.audit(call, &answer)? } else { None };
        if broken_promise.is_some() {
            for (canister, query) in snapshot.execute_listing(call)?.1 {
                let declaration = snapshot.declaration(canister, query);
                if let Some(it) = declaration.filter(|it| snapshot.is_for_tags(it) == Some(false)) {
                    snapshot.distrust(&it);
                }
            }
        }
        Ok(Audit { answer, broken_promise })
    }
}

impl Snapshot {
    /// Executes a query, unseen by the cache and the log, and says how `cached` differs, if it does.
    pub fn audit(
        &self,
        call: &Call<'_>,
        cached: &Response,
    ) -> Result<Option<BrokenPromise>, Error> {
        let (runtime, state) = (self.shared.runtime.silent(), &*self.state);
        let (actual, called) = self.execute_listing(call)?;
        if actual == *cached {
            return Ok(None);
        }

        let code = state.get(call.canister).and_then(|canister| canister.code.as_ref());
        let provided = code
            .and_then(|code| code.tags.as_ref()?.provided(&call.method, call.caller, &call.arg));
        let has_tags = |(id, query): &(_, String)| {
            self.declaration(*id, query.clone()).and_then(|it| self.is_for_tags(&it)) == Some(true)
        };
        let by_read_set = self.shared.read_sets.is_some() && !called.iter().any(has_tags);
        let canisters: BTreeSet<_> = called.into_iter().map(|(canister, _)| canister).collect();
        let (mut records, mut suspects) = (Vec::new(), Vec::new());
        if let Some(journal) = self.shared.journal.as_ref().map(|journal| journal.lock()) {
            let matters =
                |it: &&Record| it.height <= state.height && canisters.contains(&it.before.id);
            records.extend(journal.records().rev().filter(matters).cloned());
            for &canister in &canisters {
                suspects
                    .extend(journal.writers(canister).map(|by| Write::new(canister, by.clone())));
            }
        }
        let culprit = find_culprit(&runtime, state.clone(), records, call, cached)?;
        suspects.retain(|_| culprit.is_none());
        Ok(Some(BrokenPromise {
            query: call.method.to_string(),
            provides: provided.map(|provided| provided.tags).unwrap_or_default(),
            invalidates: culprit.as_ref().map(|record| record.tags.to_vec()).unwrap_or_default(),
            write: culprit.map(|record| Write::new(record.before.id, record.writer)),
            suspects,
            by_read_set,
            actual,
        }))
    }

    /// Executes a query, unseen by the cache and the log. Also gives each canister and method that ran.
    #[doc(hidden)]
    pub fn execute_listing(
        &self,
        call: &Call<'_>,
    ) -> Result<(Response, BTreeSet<(Principal, String)>), Error> {
        let (runtime, called) = (self.shared.runtime.silent(), RefCell::default());
        let query = Query::new(&runtime, &self.state, None).listing_methods(&called);
        let response = Response::clone(&*query.execute_uncached(call.key())?);
        Ok((response, called.take()))
    }

    /// What an audit of this query vouches for. The version names the state that it would run on. The
    /// number changes when its answers first outlive a kind of write.
    #[doc(hidden)]
    pub fn audit_scope(&self, call: &Call<'_>) -> (Version, u64) {
        let kind = self.module(call.canister).and_then(|module| module.method(&call.method));
        let alone = self.state.get(call.canister);
        let alone = alone.filter(|_| !matches!(kind, Some((MethodKind::CompositeQuery, _))));
        let journal = self.shared.journal.as_ref();
        let novelty = journal.map_or(0, |journal| journal.lock().novelty(alone.map(|it| it.id)));
        (alone.map_or(self.state.history, |canister| canister.version), novelty)
    }
}

/// Undoes one write after another, the latest first, until the cached answer is right again.
fn find_culprit(
    runtime: &Runtime,
    mut state: State,
    records: Vec<Record>,
    call: &Call<'_>,
    cached: &Response,
) -> Result<Option<Record>, Error> {
    for record in records {
        state.put(std::sync::Arc::clone(&record.before));
        if execute(runtime, &state, call)? == *cached {
            return Ok(Some(record));
        }
    }
    Ok(None)
}

fn execute(runtime: &Runtime, state: &State, call: &Call<'_>) -> Result<Response, Error> {
    let answer = Query::new(runtime, state, None).execute_uncached(call.key())?;
    Ok(Response::clone(&answer))
}
