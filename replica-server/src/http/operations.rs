//! The routes that say how the replica is.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::extract::State;
use axum::http::{HeaderMap, Version};
use axum::response::Response;
use serde::Serialize;

use super::permissions::is_proxied;
use super::refusal::plain_text;
use super::{App, Refusal, origin};
use crate::metrics::CONTENT_TYPE;
use crate::node::Concern;

#[derive(Serialize)]
struct Status<'a> {
    #[serde(with = "serde_bytes")]
    root_key: &'a [u8],
    impl_version: &'static str,
    replica_health_status: &'static str,
    certified_height: u64,
}

pub async fn status(State(app): State<Arc<App>>) -> Result<Response, Refusal> {
    let (state, is_ready) = (&app.node.head.load().state, app.node.health.causes().is_empty());
    app.respond_with_cbor(&Status {
        root_key: state.replica.root_key(),
        impl_version: env!("CARGO_PKG_VERSION"),
        replica_health_status: if is_ready { "healthy" } else { "certified_state_behind" },
        certified_height: state.height,
    })
}

/// Fails only if the process will not get better by itself.
pub async fn health(State(app): State<Arc<App>>) -> Result<Response, Refusal> {
    let halted = app.node.health.get(Concern::Halted);
    halted.map_or(Ok(plain_text("ok")), |it| Err(app.unavailable(&it)))
}

pub async fn ready(State(app): State<Arc<App>>) -> Result<Response, Refusal> {
    match app.node.health.causes() {
        causes if causes.is_empty() => Ok(plain_text("ready")),
        causes => Err(app.unavailable(&causes.join("\n"))),
    }
}

/// The counters show what callers ask. So on the main address they are only for this machine, and not
/// for a proxy, which shows by its headers or by speaking HTTP/1.0.
fn check_may_read_metrics(app: &App, version: Version, headers: &HeaderMap) -> Result<(), Refusal> {
    let settings = &app.node.settings;
    let (may_read, cause) = match settings.metrics_listen {
        Some(address) => (
            !address.ip().is_loopback() || origin::is_local(headers, "localhost"),
            "the metrics are on loopback, so only this machine may ask, by a loopback name",
        ),
        None => (
            settings.is_local()
                && origin::is_local(headers, "localhost")
                && !is_proxied(headers)
                && version > Version::HTTP_10,
            "the metrics are private; give them an address of their own with `--metrics-listen`",
        ),
    };
    may_read.then_some(()).ok_or_else(|| Refusal::forbidden(cause))
}

pub async fn metrics(
    State(app): State<Arc<App>>,
    version: Version,
    headers: HeaderMap,
) -> Result<Response, Refusal> {
    check_may_read_metrics(&app, version, &headers)?;
    let (node, state) = (&app.node, &app.node.head.load().state);
    let stats = state.replica.stats();
    let watchers = node.settings.watchers - app.watchers.available_permits();
    let busy = state.snapshot.long_messages().len();
    let largest = state.snapshot.largest_canister().map_or(0, |(bytes, _)| bytes);
    let gauges = [
        ("ready", "Whether the replica is ready", node.health.causes().is_empty().into()),
        ("height", "The height that queries are answered at", state.height),
        ("log_height", "The last height that the log is known to have", node.log_end.load(Relaxed)),
        ("canisters", "Canisters", state.snapshot.canisters().len() as u64),
        ("long_messages", "Canisters that are busy with a long message", busy as u64),
        ("memory_bytes", "What canisters and their messages hold", state.snapshot.memory_bytes()),
        ("memory_limit_bytes", "What they may hold", state.replica.rules().memory_limit),
        ("largest_canister_bytes", "What the largest canister holds", largest),
        ("remembered_calls", "Calls that have yet to expire", state.calls.len() as u64),
        ("cache_capacity_bytes", "The cache's capacity", stats.capacity as u64),
        ("watchers", "Open watches", watchers as u64),
        ("queued_executions", "Queries that wait or execute", app.executions.queue.len() as u64),
        ("queued_updates", "Updates that wait for the log", app.updates.len() as u64),
        ("queued_signatures", "Signatures and Candid texts in work", app.chores.queue.len() as u64),
    ];
    let dropped_lines = (node.settings.dropped_log_lines)();
    let text = node.metrics.render(&stats, dropped_lines, &gauges).map_err(Refusal::unavailable)?;
    app.respond(CONTENT_TYPE, text.into())
}
