//! The HTTP interface.

mod answers;
mod app;
mod bodies;
mod call;
mod connections;
mod effective_id;
mod gateway;
mod json;
mod operations;
mod origin;
mod pace;
mod permissions;
mod query;
mod read_state;
mod refusal;
mod request;
mod socket;
mod state_tree;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, HeaderName};
use axum::routing::{get, post};
use tower_http::cors::CorsLayer;

pub use self::app::App;
pub use self::connections::serve;
use self::refusal::Refusal;

const HEIGHT: HeaderName = HeaderName::from_static("x-replica-height");
const MIN_HEIGHT: HeaderName = HeaderName::from_static("x-replica-min-height");
const CACHE: HeaderName = HeaderName::from_static("x-replica-cache");
const OUTLIVED_UPDATE: HeaderName = HeaderName::from_static("x-replica-outlived-update");

/// One of the addresses that a server listens on.
#[derive(Clone, Copy, PartialEq)]
pub enum Port {
    Main,
    Metrics,
    Gateway,
}

fn router(app: &Arc<App>, port: Port) -> Router {
    let probes = Router::new()
        .route("/health", get(operations::health))
        .route("/ready", get(operations::ready));
    let mut metrics = Router::new();
    if let (Port::Metrics, _) | (Port::Main, None) = (port, app.node.settings.metrics_listen) {
        metrics = metrics.route("/metrics", get(operations::metrics));
    }
    if port == Port::Metrics {
        return probes.merge(metrics).with_state(Arc::clone(app));
    }

    let mut router = probes
        .route("/api/v2/status", get(operations::status))
        .route("/api/v2/canister/{id}/call", post(call::accept))
        .route("/v1/query/{id}/{method}", get(json::query))
        .route("/v1/watch/{id}/{method}", get(watch::anonymous))
        .route("/v1/watch/{id}", post(watch::signed));
    for version in ["v2", "v3"] {
        router = router
            .route(
                &format!("/api/{version}/canister/{{id}}/query"),
                post(|State(app), request| query::answer(app, request)),
            )
            .route(&format!("/api/{version}/canister/{{id}}/read_state"), post(read_state::answer))
            .route(&format!("/api/{version}/subnet/{{id}}/read_state"), post(read_state::answer));
    }
    for path in
        ["/api/v3/canister/{id}/call", "/api/v4/canister/{id}/call", "/api/v4/subnet/{id}/call"]
    {
        router = router.route(path, post(call::answer));
    }
    // No request is authenticated by a cookie, so any page may call. None may read the metrics.
    let cors = CorsLayer::permissive().vary([]).max_age(Duration::from_secs(600));
    let has_pages = port == Port::Gateway || app.node.settings.is_dev;
    let not_found = async move |State(app): State<Arc<App>>, headers: HeaderMap| {
        let of_host = gateway::unknown_host(&headers, &app.node).filter(|_| has_pages);
        of_host.unwrap_or_else(Refusal::no_such_route)
    };
    let router = router.fallback(not_found).layer(cors);
    router.merge(metrics).with_state(Arc::clone(app))
}

/// A label for metrics.
fn route_name(path: &str) -> &'static str {
    match (path.get(..5), path.rsplit('/').next()) {
        (Some("/api/"), Some("query")) => "query",
        (Some("/api/"), Some("call")) => "call",
        (Some("/api/"), Some("read_state")) => "read_state",
        (Some("/api/"), Some("status")) => "status",
        (Some("/v1/q"), _) => "json",
        (Some("/v1/w"), _) => "watch",
        _ => "other",
    }
}
