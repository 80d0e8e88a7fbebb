//! The third pass: runs the traffic with the inferred tags, audits every hit, and counts.

use std::collections::BTreeMap;
use std::sync::Arc;

use candid::Principal;
use replica_cache::{Answer, Version};

use super::ceiling::{LatestAnswers, Recent, key_digest};
use super::subject::Subject;
use crate::caching::replica::{Replica, Snapshot};
use crate::ic::tags::DeclaredTags;
use crate::message::{Call, Error, Response};

/// A key that has been forgotten counts as new.
const REMEMBERED_KEYS: usize = 200_000;
/// After this many steps, one query that the trace may never ask is audited too.
const SENTINEL_PERIOD: u64 = 16;

/// Counts of the queries in the part of the traffic that was not learned from.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct HitCounts {
    /// All queries to the canister.
    pub queries: u64,
    /// Those that hit with no tags.
    pub without_tags: u64,
    /// Those that hit with the inferred tags.
    pub with_tags: u64,
    /// Those whose answer equals that of the previous query with the same caller and argument.
    pub ceiling: u64,
}

/// How one declared query fared.
#[derive(Default)]
pub struct QueryResult {
    hits: HitCounts,
    pub wrong_hits: u64,
}

pub struct Trial {
    canister: Principal,
    tags: DeclaredTags,
    /// The traffic runs at level `full`. This lends its states a cache at `environment`, where hits are counted.
    environment: Replica,
    latest: LatestAnswers,
    /// The canister's version when each key was last asked.
    versions: Recent<Version>,
    sentinels: Vec<Call<'static>>,
    /// Undeclared queries count under the empty name.
    pub results: BTreeMap<String, QueryResult>,
    pub audited_hits: u64,
}

impl Trial {
    pub fn new(
        subject: &Subject,
        tags: DeclaredTags,
        declared: impl Iterator<Item = usize>,
        environment: Replica,
    ) -> Self {
        let (mut sentinels, mut results) = (Vec::new(), BTreeMap::new());
        for query in declared.map(|position| &subject.queries[position]) {
            let plain = (!query.has_arguments).then(|| Call::new(subject.id, query.name.clone()));
            let samples = query.samples.items.iter().take(if plain.is_some() { 0 } else { 2 });
            let samples = samples.filter_map(|it| it.to_call(subject.id, &query.name, None));
            // The tag gives them keys of their own, so they warm no entry for the trace.
            sentinels.extend(samples.chain(plain).map(|call| call.tag("sentinel")));
            results.insert(query.name.clone(), QueryResult::default());
        }
        let (canister, latest) = (subject.id, LatestAnswers::new(REMEMBERED_KEYS));
        let versions = Recent::new(REMEMBERED_KEYS);
        Self { canister, tags, environment, latest, versions, sentinels, results, audited_hits: 0 }
    }

    /// Gives the canister the tags, unless it has them. An upgrade may have dropped them.
    pub fn prepare(&mut self, replica: &Replica, step: u64) -> Result<(), Error> {
        let snapshot = replica.snapshot();
        let has_tags =
            snapshot.tags(self.canister).is_some_and(|it| Arc::ptr_eq(&it.text, &self.tags.text));
        if !has_tags && snapshot.module(self.canister).is_some() {
            replica.set_tags(self.canister, Some(self.tags.clone()))?;
        }
        if step.is_multiple_of(SENTINEL_PERIOD) && !self.sentinels.is_empty() {
            let turn = (step / SENTINEL_PERIOD) as usize % self.sentinels.len();
            self.audit(replica, &self.sentinels[turn].clone())?;
        }
        Ok(())
    }

    pub fn query(
        &mut self,
        replica: &Replica,
        call: &Call<'_>,
        is_measured: bool,
    ) -> Result<(), Error> {
        // Without the call's own options, such as a stale policy.
        let plain = Call::new(call.canister, &*call.method).arg(&*call.arg).caller(call.caller);
        let (truth, is_hit) = self.audit(replica, &plain)?;
        let Some(version) = replica.snapshot().state.get(self.canister).map(|it| it.version) else {
            return Ok(());
        };
        let repeats = self.latest.observe(plain.key(), &truth);
        let previous = self.versions.put(key_digest(plain.key()), version);
        if is_measured {
            let hits = &mut self.result(&call.method).hits;
            hits.queries += 1;
            hits.with_tags += u64::from(is_hit);
            hits.without_tags += u64::from(is_hit && previous == Some(version));
            hits.ceiling += u64::from(repeats.could_hit());
        }
        Ok(())
    }

    fn result(&mut self, method: &str) -> &mut QueryResult {
        let name = if self.results.contains_key(method) { method } else { "" };
        self.results.entry(name.to_owned()).or_default()
    }

    /// The true answer, and whether the query hit.
    fn audit(&mut self, replica: &Replica, call: &Call<'_>) -> Result<(Response, bool), Error> {
        let full = replica.snapshot();
        let environment =
            Snapshot { state: Arc::clone(&full.state), ..self.environment.snapshot() };
        let answers = [environment.query(call)?, full.query(call)?];
        let mut truth = Response::clone(&answers[0]);
        if answers.iter().any(Answer::outlived_update) {
            self.audited_hits += 1;
            if answers.iter().all(Answer::outlived_update) {
                truth = full.execute_listing(call)?.0;
            } else if answers[0].outlived_update() {
                truth = Response::clone(&answers[1]);
            }
            self.result(&call.method).wrong_hits +=
                u64::from(answers.iter().any(|it| **it != truth));
        }
        Ok((truth, answers[0].outcome().is_hit()))
    }

    /// A query with a wrong hit loses its declaration, so it counts as it would without.
    pub fn total(&self) -> HitCounts {
        let mut total = HitCounts::default();
        for QueryResult { hits, wrong_hits } in self.results.values() {
            total.queries += hits.queries;
            total.without_tags += hits.without_tags;
            total.with_tags += if *wrong_hits == 0 { hits.with_tags } else { hits.without_tags };
            total.ceiling += hits.ceiling;
        }
        total
    }
}
