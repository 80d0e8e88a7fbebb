//! Which canister a browser's request is for.

use axum::http::header::{HOST, REFERER};
use axum::http::{HeaderMap, Method, Request, StatusCode, Uri};
use axum::response::{IntoResponse, Redirect, Response};
use candid::Principal;

use crate::dev;
use crate::http::{Port, Refusal};
use crate::node::Node;

/// Names the canister in the URL of a file that its page has loaded. The canister never sees it.
const MARK: &str = "replica-canister=";
/// The values of `Sec-Fetch-Dest` for files that can load others.
const LOADERS: [&str; 7] =
    ["document", "frame", "iframe", "script", "sharedworker", "style", "worker"];

#[derive(Clone, Copy)]
pub struct Site {
    pub canister: Principal,
    /// Whether its responses are passed on unverified.
    pub is_raw: bool,
    is_by_referrer: bool,
}

impl Site {
    /// `None` for a request that the server answers itself.
    pub fn of<B>(request: &Request<B>, port: Port, node: &Node) -> Option<Self> {
        let is_dev_port = port == Port::Main && node.settings.is_dev;
        if !(is_dev_port || port == Port::Gateway) || is_ic_route(request.uri().path()) {
            return None;
        }
        let header = |name| request.headers().get(name)?.to_str().ok();
        let by_host = Self::of_host(request.headers(), node);
        // All canisters that are named this way share an origin, so it is only for development.
        by_host.or_else(|| Self::of_query(request.uri()).filter(|_| is_dev_port)).or_else(|| {
            // The scripts and images of such a page are asked for without the parameter.
            let path = request.uri().path();
            let is_ours =
                ["/health", "/ready", "/metrics"].contains(&path) || path.starts_with("/v1/");
            let referrer = header(REFERER).filter(|_| is_dev_port && !is_ours)?.parse().ok()?;
            Some(Self { is_by_referrer: true, ..Self::of_query(&referrer)? })
        })
    }

    /// A script is the referrer of what it imports, so its own URL has to name the canister too.
    pub fn redirect<B>(self, request: &Request<B>) -> Option<Response> {
        if !self.is_by_referrer || request.method() != Method::GET {
            return None;
        }
        let kind = request.headers().get("sec-fetch-dest");
        let may_load = kind.is_none_or(|kind| LOADERS.iter().any(|loader| kind == loader));
        let query = request.uri().query().map(|query| format!("{query}&")).unwrap_or_default();
        // Without the path, which a browser could take for another host.
        let url = format!("?{query}{MARK}{}", self.canister);
        may_load.then(|| Redirect::temporary(&url).into_response())
    }

    fn of_host(headers: &HeaderMap, node: &Node) -> Option<Self> {
        let subdomain = subdomain(headers, node)?;
        let name = subdomain.strip_suffix(".raw").unwrap_or(&subdomain);
        // Any canister's controller can give it any name, so names are only for development.
        let by_name = || dev::canister_named(&node.head.load().state.snapshot, name);
        let canister =
            Principal::from_text(name).ok().or_else(|| node.settings.is_dev.then(by_name)?)?;
        Some(Self { canister, is_raw: name != subdomain, is_by_referrer: false })
    }

    fn of_query(uri: &Uri) -> Option<Self> {
        let canister = uri.query()?.split('&').find_map(|pair| {
            Principal::from_text(pair.strip_prefix("canisterId=").or(pair.strip_prefix(MARK))?).ok()
        })?;
        Some(Self { canister, is_raw: false, is_by_referrer: false })
    }
}

/// What the host has before the gateway's domain, in lower case.
fn subdomain(headers: &HeaderMap, node: &Node) -> Option<String> {
    let mut host = headers.get(HOST)?.to_str().ok()?.split(':').next()?.to_ascii_lowercase();
    let rest = host.trim_end_matches('.').strip_suffix(&node.settings.gateway_domain)?;
    host.truncate(rest.strip_suffix('.')?.len());
    Some(host)
}

/// For a request that has no route, if its host looks like that of a canister's page.
pub fn unknown_host(headers: &HeaderMap, node: &Node) -> Option<Refusal> {
    let name = subdomain(headers, node)?;
    let mut cause = format!("the host's first part, {name:?}, is not a canister's id");
    if node.settings.is_dev {
        cause += ", nor NAME.local for a canister that `icp deploy` has installed here";
    }
    Some(Refusal::new(StatusCode::NOT_FOUND, cause))
}

/// A path and query as they were before [`Site::redirect`].
pub fn unmarked(url: &str) -> &str {
    let Some((path, query)) = url.split_once('?') else { return url };
    let last = query.rsplit('&').next().filter(|pair| pair.starts_with(MARK));
    last.map_or(url, |mark| &url[..path.len() + query.len() - mark.len()])
}

/// A page's agent calls the IC's interface at the page's own origin.
fn is_ic_route(path: &str) -> bool {
    let mut segments = path.split('/').skip(1);
    matches!(
        [segments.next(), segments.next(), segments.next()],
        [Some("api"), Some("v2" | "v3" | "v4"), Some("status" | "canister" | "subnet")]
    )
}
