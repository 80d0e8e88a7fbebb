//! Which canister a browser's request is for.

use axum::http::header::{HOST, REFERER};
use axum::http::{Request, Uri};
use candid::Principal;

use crate::builder::Settings;
use crate::http::Port;

#[derive(Clone, Copy)]
pub struct Site {
    pub canister: Principal,
    /// Whether its responses are passed on unverified.
    pub is_raw: bool,
}

impl Site {
    /// `None` for a request that the server answers itself.
    pub fn of<B>(request: &Request<B>, port: Port, settings: &Settings) -> Option<Self> {
        let is_dev_port = port == Port::Main && settings.is_dev;
        if !(is_dev_port || port == Port::Gateway) || is_ic_route(request.uri().path()) {
            return None;
        }
        let header = |name| request.headers().get(name)?.to_str().ok();
        let by_host = header(HOST).and_then(|host| Self::of_host(host, &settings.gateway_domain));
        // All canisters that are named this way share an origin, so it is only for development.
        by_host.or_else(|| Self::of_query(request.uri()).filter(|_| is_dev_port)).or_else(|| {
            // The scripts and images of such a page are asked for without the parameter.
            let path = request.uri().path();
            let is_ours =
                ["/health", "/ready", "/metrics"].contains(&path) || path.starts_with("/v1/");
            Self::of_query(&header(REFERER).filter(|_| is_dev_port && !is_ours)?.parse().ok()?)
        })
    }

    fn of_host(host: &str, domain: &str) -> Option<Self> {
        let name = host.split(':').next()?.trim_end_matches('.');
        let (id, rest) = name.split_once('.')?;
        let is_raw = !rest.eq_ignore_ascii_case(domain);
        if is_raw {
            let (label, rest) = rest.split_once('.')?;
            (label.eq_ignore_ascii_case("raw") && rest.eq_ignore_ascii_case(domain))
                .then_some(())?;
        }
        Some(Self { canister: Principal::from_text(id).ok()?, is_raw })
    }

    fn of_query(uri: &Uri) -> Option<Self> {
        let id = uri.query()?.split('&').find_map(|pair| pair.strip_prefix("canisterId="))?;
        Some(Self { canister: Principal::from_text(id).ok()?, is_raw: false })
    }
}

/// A page's agent calls the IC's interface at the page's own origin.
fn is_ic_route(path: &str) -> bool {
    let mut segments = path.split('/').skip(1);
    matches!(
        [segments.next(), segments.next(), segments.next()],
        [Some("api"), Some("v2" | "v3" | "v4"), Some("status" | "canister" | "subnet")]
    )
}
