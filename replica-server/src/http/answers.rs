//! The way of a query, on any route: a hit at once, or else an execution when there is a worker.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use axum::http::{HeaderMap, HeaderValue};
use candid::Principal;
use host_runtime::{Answer, Call, Error, Outcome, Response, Selection, Tracking};

use super::{App, CACHE, HEIGHT, OUTLIVED_UPDATE, Refusal};
use crate::audit::Due;
use crate::node::{Head, Node, NodeState};

type Execute<'a> = &'a mut dyn FnMut() -> Result<Response, Error>;

/// The lane of a call's canister. Those that do not exist share one.
pub fn lane(state: &NodeState, call: &Call<'_>) -> Principal {
    let canister = Principal::from_slice(call.key().receiver());
    match state.snapshot.controllers(canister) {
        Some(_) => canister,
        None => Principal::management_canister(),
    }
}

impl App {
    pub async fn answer(
        self: &Arc<Self>,
        head: &Head,
        call: &Call<'static>,
    ) -> Result<Answer<Response>, Refusal> {
        let snapshot = &head.state.snapshot;
        let answer = snapshot.query_on(call, self.worker(&head.state, call)).await?;
        if let Some(recording) = &head.recording {
            recording.query(call, &answer);
        }
        if answer.outcome() == Outcome::Hit {
            self.silent_hits.note_hit(call);
        }
        if answer.outcome().is_hit() {
            self.consider_audit(&head.state, call, &answer, self.is_sampled());
        }
        Ok(answer)
    }

    /// Has a hit executed again in the background, if it is due or has been sampled.
    pub fn consider_audit(
        self: &Arc<Self>,
        state: &NodeState,
        call: &Call<'static>,
        answer: &Answer<Response>,
        is_sampled: bool,
    ) {
        let rests_on_tags = answer.outlived_update() && self.node.settings.audit_rate != Some(0.0);
        let due = rests_on_tags.then(|| self.node.audits.note_hit(&state.snapshot, call)).flatten();
        if due.is_some() || is_sampled {
            tokio::spawn(Arc::clone(self).audit(state.clone(), call.clone(), answer.clone(), due));
        }
    }

    /// Waits for a worker's turn, and returns a function that runs one execution in that turn.
    async fn worker(
        &self,
        state: &NodeState,
        call: &Call<'_>,
    ) -> Result<impl FnOnce(Execute<'_>) -> Result<Response, Refusal>, Refusal> {
        let overload = || Refusal::overload("queries for this canister");
        let turn = self.executions.turn(lane(state, call)).await.map_err(overload())?;
        Ok(move |execute: Execute<'_>| {
            let began = Instant::now();
            let response = turn.run(|| self.silent_hits.observe(call, execute));
            let response = response.map_err(overload())?.map_err(Refusal::unavailable)?;
            self.node.metrics.execution_seconds.observe(began.elapsed().as_secs_f64());
            Ok(response)
        })
    }

    /// Steps of the golden ratio spread evenly, and fall in with no pattern of the traffic.
    pub fn is_sampled(&self) -> bool {
        const GOLDEN_STEP: u64 = 0x9e37_79b9_7f4a_7c15;
        let rate = self.node.settings.audit_rate.unwrap_or(0.0);
        rate > 0.0
            && self.hits_seen.fetch_add(GOLDEN_STEP, Relaxed) as f64 <= rate * u64::MAX as f64
    }

    async fn audit(
        self: Arc<Self>,
        state: NodeState,
        call: Call<'static>,
        answer: Answer<Response>,
        due: Option<Due>,
    ) {
        let (lane, node) = (lane(&state, &call), Arc::clone(&self.node));
        // The argument outlives its request.
        let result = match self.requests.take(call.key().payload().len()) {
            Ok(_share) => {
                self.audits.run(lane, move || check(&node, &state, &call, &answer)).await.ok()
            }
            Err(_) => None,
        };
        let (metrics, has_passed) = (&self.node.metrics, result.and_then(Result::ok));
        due.inspect(|due| self.node.audits.note_result(*due, has_passed == Some(true)));
        metrics.audit_differences.inc_by((has_passed == Some(false)).into());
        if has_passed.is_some() { &metrics.audits } else { &metrics.audits_skipped }.inc();
    }

    /// Says where a response came from.
    pub fn describe(&self, head: &Head, source: impl Into<Source>, headers: &mut HeaderMap) {
        let (Source { is_hit, outlived_update }, settings) = (source.into(), &self.node.settings);
        headers.insert(HEIGHT, head.state.height.into());
        if head.state.replica.tracking() != Tracking::Full
            || settings.reveals_shared_hits
            || settings.is_dev
        {
            headers.insert(CACHE, HeaderValue::from_static(if is_hit { "hit" } else { "miss" }));
        }
        if outlived_update {
            headers.insert(OUTLIVED_UPDATE, HeaderValue::from_static("true"));
        }
    }
}

/// Returns whether a hit was right. If not, it is gone, and so are the tags or read sets that kept it.
fn check(
    node: &Node,
    state: &NodeState,
    call: &Call<'_>,
    hit: &Answer<Response>,
) -> Result<bool, Error> {
    let (actual, called) = state.snapshot.execute_listing(call)?;
    if actual == **hit {
        return Ok(true);
    }
    let mut switched_off: Vec<_> = (called.into_iter().filter(|_| hit.outlived_update()))
        .filter_map(|(canister, query)| state.snapshot.declaration(canister, query))
        .collect();
    switched_off.retain(|distrust| state.snapshot.distrust(distrust));
    state.replica.remove(Selection::Key(call.key()));

    // This comes last, since finding the write can take many executions.
    if let Some(broken) = state.snapshot.audit(call, hit)? {
        let (canister, height) = (lane(state, call), state.height);
        tracing::error!("audit: canister {canister} had a wrong hit at height {height}: {broken}");
    }
    switched_off.into_iter().for_each(|distrust| node.spread_distrust(distrust, "audit"));
    Ok(false)
}

/// Where the answers in one response came from.
#[derive(Clone, Copy)]
pub struct Source {
    pub is_hit: bool,
    pub outlived_update: bool,
}

impl From<&Answer<Response>> for Source {
    fn from(answer: &Answer<Response>) -> Self {
        Self { is_hit: answer.outcome().is_hit(), outlived_update: answer.outlived_update() }
    }
}
