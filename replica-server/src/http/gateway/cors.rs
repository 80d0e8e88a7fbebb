//! The CORS headers that the IC's gateways add where a canister sets none.

use axum::body::HttpBody;
use axum::http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
};
use axum::http::{HeaderName, HeaderValue, Method};
use axum::response::Response;

/// Beside this server's own header, it allows only what the IC's gateways do.
static PREFLIGHT: [(HeaderName, &str); 4] = [
    (ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
    (ACCESS_CONTROL_ALLOW_METHODS, "HEAD, GET, POST, PUT, DELETE, PATCH"),
    (
        ACCESS_CONTROL_ALLOW_HEADERS,
        "cache-control, content-type, cookie, dnt, if-modified-since, if-none-match, range, \
         user-agent, x-ic-canister-id, x-oc-api-key, x-oc-jwt, x-replica-min-height, x-requested-with",
    ),
    (ACCESS_CONTROL_MAX_AGE, "600"),
];
static OTHER: [(HeaderName, &str); 2] = [
    (ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
    (
        ACCESS_CONTROL_EXPOSE_HEADERS,
        "accept-ranges, content-length, content-range, x-replica-cache, x-replica-height, \
         x-replica-outlived-update",
    ),
];

/// `response` answers a request with this method. It may be an error.
pub fn complete(method: &Method, mut response: Response) -> Response {
    let is_preflight = method == Method::OPTIONS;
    if is_preflight && !answers_preflight(&response) {
        response = Response::default();
    }
    for (name, value) in if is_preflight { &PREFLIGHT[..] } else { &OTHER } {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

fn answers_preflight(response: &Response) -> bool {
    let has = |name: &HeaderName| response.headers().contains_key(name);
    response.status().is_success()
        && response.body().is_end_stream()
        && (PREFLIGHT.iter().any(|(name, _)| has(name)) || has(&ACCESS_CONTROL_ALLOW_CREDENTIALS))
}
