//! Certified data.

use base64::prelude::*;
use candid::CandidType;
use host_runtime::{Answer, Cause, Outcome, Replica, Response, Tracking};
use ic_cbor::CertificateToCbor;
use ic_certificate_verification::VerifyCertificate;
use ic_certification::{Certificate, LookupResult};
use serde::Deserialize;

use crate::fixture::*;

const FIVE_MINUTES: u128 = 300_000_000_000;

#[derive(CandidType)]
pub struct HttpRequest {
    method: &'static str,
    url: &'static str,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
}

pub fn index_request() -> HttpRequest {
    HttpRequest { method: "GET", url: "/index.html", headers: Vec::new(), body: Vec::new() }
}

#[derive(CandidType, Deserialize)]
struct HttpResponse {
    headers: Vec<(String, String)>,
}

fn get_index(assets: Canister<'_>) -> Answer<Response> {
    assets.query_with("http_request", (index_request(),))
}

/// One field of the `IC-Certificate` header.
fn header_field(response: &Response, field: &str) -> Vec<u8> {
    let headers = response.decode::<HttpResponse>().unwrap().headers;
    let (_, header) =
        headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("ic-certificate")).unwrap();
    let (_, rest) = header.split_once(&format!("{field}=:")).unwrap();
    BASE64_STANDARD.decode(rest.split_once(':').unwrap().0).unwrap()
}

#[test]
fn a_client_library_accepts_the_certificate_under_this_replicas_key_alone() {
    let replica = Replica::new();
    let assets = Canister::named(&replica, "assets");
    let answer = get_index(assets);
    let certificate = Certificate::from_cbor(&header_field(&answer, "certificate")).unwrap();
    let verify = |key| certificate.verify(assets.id.as_slice(), key, &START.into(), &FIVE_MINUTES);

    verify(replica.root_key()).unwrap();
    verify(Replica::builder().seed([1; 32]).build().root_key()).unwrap_err();

    let witness = <ic_certification::HashTree as ic_cbor::HashTreeToCbor>::from_cbor(
        &header_field(&answer, "tree"),
    );
    let path = [b"canister", assets.id.as_slice(), b"certified_data"];
    assert_eq!(certificate.tree.lookup_path(path), LookupResult::Found(&witness.unwrap().digest()));
}

#[test]
fn an_asset_hits_until_the_next_minute_and_is_the_same_at_every_level() {
    let (cached, reference) = (Replica::new(), at(Tracking::Off));
    let canisters = [&cached, &reference].map(|replica| Canister::named(replica, "assets"));
    // The start is 20 seconds into a minute.
    let steps = [
        (NANOSECOND, Outcome::Miss(Cause::Cold)),
        (40 * SECOND - 2 * NANOSECOND, Outcome::Hit),
        (NANOSECOND, Outcome::Miss(Cause::Time)),
        (59 * SECOND, Outcome::Hit),
    ];
    for (pause, outcome) in steps {
        let [answer, expected] = canisters.map(|assets| {
            assets.replica.advance(pause).unwrap();
            get_index(assets)
        });
        assert_eq!((answer.outcome(), &*answer), (outcome, &*expected));
    }
}

#[test]
fn a_callee_and_a_replicated_query_have_no_certificate_and_share_no_entry_with_a_direct_query() {
    let replica = at(Tracking::Full);
    let [assets, relay] = ["assets", "relay"].map(|name| Canister::named(&replica, name));
    get_index(assets).reply().unwrap();

    let relayed =
        relay.query_with("forward_query", (assets.id, "http_request", encode((index_request(),))));

    assert_mentions(forwarded_reject(&relayed).message, "no data certificate");
    assert!(get_index(assets).reply().is_ok());
    assert_mentions(
        reject(&assets.update("http_request", (index_request(),))),
        "no data certificate",
    );
}
