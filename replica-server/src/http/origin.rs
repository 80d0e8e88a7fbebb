//! Where a request comes from, as far as a browser says. A page cannot forge or hide that.

use std::net::IpAddr;

use axum::http::header::{HOST, ORIGIN, REFERER};
use axum::http::{HeaderMap, HeaderValue, Uri};

/// Whether the request is addressed to this machine, from a program or from one of the machine's pages.
/// The gateway's `domain` counts as this machine.
pub fn is_local(headers: &HeaderMap, domain: &str) -> bool {
    let is_local = |value: &HeaderValue| {
        let url = Uri::try_from(value.as_bytes());
        url.is_ok_and(|url| url.host().is_some_and(|host| is_local_name(host, domain)))
    };
    // A page's own name can resolve to loopback. Then only `Host` shows whose page it is.
    let all_are_local =
        [HOST, ORIGIN, REFERER].iter().flat_map(|name| headers.get_all(name)).all(is_local);
    // A link or an image sends no `Origin`, and its page can withhold `Referer`.
    let hides_its_page = headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site")
        && !(headers.contains_key(ORIGIN) || headers.contains_key(REFERER));
    all_are_local && !hides_its_page
}

fn is_local_name(host: &str, domain: &str) -> bool {
    if let Ok(address) = host.trim_matches(['[', ']']).parse::<IpAddr>() {
        return address.to_canonical().is_loopback();
    }
    let host = host.trim_end_matches('.').to_ascii_lowercase();
    let is_within = |domain: &&str| {
        host.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    };
    ["localhost", domain].iter().any(is_within)
}
