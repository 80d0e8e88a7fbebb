//! The Candid types of the IC's HTTP gateway protocol.

use std::borrow::Cow;
use std::sync::LazyLock;

use axum::http::request::Parts;
use axum::http::{HeaderName, Method};
use candid::ser::ValueSerializer;
use candid::{CandidType, DecoderConfig, Principal, Reserved};
use serde::Deserialize;
use serde_bytes::Bytes;

use super::site::unmarked;
use super::wire::Cursor;
use crate::http::Refusal;

/// These describe one connection, in either direction.
pub const HOP_BY_HOP: [&str; 7] = [
    "connection",
    "keep-alive",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];
/// These differ with each request, so no answer would ever be used twice.
const TRACING: [&str; 4] = ["traceparent", "tracestate", "x-request-id", "x-replica-min-height"];
/// A browser adds these when it reloads. They speak to caches that may hold a stale copy.
const RELOADING: [&str; 2] = ["cache-control", "pragma"];

#[derive(CandidType, Clone)]
pub struct HttpRequest<'a> {
    method: &'a str,
    url: &'a str,
    pub headers: Vec<(&'a str, Cow<'a, str>)>,
    body: &'a Bytes,
    pub certificate_version: Option<u16>,
}

impl<'a> HttpRequest<'a> {
    /// The request is the query's argument. So a header is either part of the cache's key, or hidden
    /// from the canister.
    pub fn new(parts: &'a Parts, body: &'a [u8]) -> Result<Self, Refusal> {
        let only_reads = matches!(parts.method, Method::GET | Method::HEAD);
        let is_passed_on = |name: &HeaderName| {
            let name = &name.as_str();
            !(HOP_BY_HOP.contains(name)
                || TRACING.contains(name)
                || only_reads && RELOADING.contains(name))
        };
        let mut headers = Vec::with_capacity(parts.headers.len());
        for (name, value) in parts.headers.iter().filter(|(name, _)| is_passed_on(name)) {
            let value = str::from_utf8(value.as_bytes())
                .map_err(|_| Refusal::bad_request(format!("the header {name} is not UTF-8")))?;
            // Asset canisters rely on gateways to name the encoding that every client takes.
            let lacks_identity = name == "accept-encoding" && !value.contains("identity");
            let value =
                if lacks_identity { format!("{value}, identity").into() } else { value.into() };
            headers.push((name.as_str(), value));
        }
        // Browsers vary the order, which means nothing between different names.
        headers.sort_by_key(|(name, _)| *name);
        Ok(Self {
            method: parts.method.as_str(),
            url: parts.uri.path_and_query().map_or("/", |url| unmarked(url.as_str())),
            headers,
            body: Bytes::new(body),
            certificate_version: Some(ic_response_verification::MAX_VERIFICATION_VERSION.into()),
        })
    }

    /// The table of types is made once, since making it takes longer than all the rest of a hit.
    pub fn encode(&self) -> Vec<u8> {
        static TYPES: LazyLock<Vec<u8>> = LazyLock::new(|| {
            let (headers, body) = (Vec::new(), Bytes::new(&[]));
            let empty =
                HttpRequest { method: "", url: "", headers, body, certificate_version: None };
            let mut bytes = candid::encode_one(&empty).expect("a vector takes any bytes");
            bytes.truncate(bytes.len() - empty.encode_after(&[]).len());
            bytes
        });
        self.encode_after(&TYPES)
    }

    fn encode_after(&self, types: &[u8]) -> Vec<u8> {
        let mut values = ValueSerializer::new();
        self.idl_serialize(&mut values).expect("a vector takes any bytes");
        [types, values.get_result()].concat()
    }
}

/// A canister's response. Its body is a slice of the reply.
pub struct HttpResponse {
    pub status_code: u16,
    pub headers: Vec<(String, String)>,
    pub body: bytes::Bytes,
    pub is_upgrade: bool,
    pub stream: Option<Stream>,
}

/// The query that gives the rest of a body.
pub struct Stream {
    pub method: String,
    /// The argument of its first call.
    pub token: Vec<u8>,
}

impl HttpResponse {
    pub fn decode(reply: &bytes::Bytes, canister: Principal) -> Result<Self, String> {
        #[derive(CandidType, Deserialize)]
        struct Fields<'a> {
            status_code: u16,
            headers: Vec<(String, String)>,
            #[serde(borrow)]
            body: &'a Bytes,
            upgrade: Option<bool>,
            streaming_strategy: Option<Strategy>,
        }
        #[derive(CandidType, Deserialize)]
        enum Strategy {
            Callback { callback: Reserved, token: Reserved },
        }
        let Fields { status_code, headers, body, upgrade, streaming_strategy } = decode(reply)?;
        let is_upgrade = upgrade == Some(true);
        let stream = streaming_strategy.map(|_| Stream::find(reply, canister)).transpose()?;
        Ok(Self { status_code, headers, body: reply.slice_ref(body), is_upgrade, stream })
    }
}

impl Stream {
    fn find(reply: &[u8], canister: Principal) -> Result<Self, String> {
        let field = |name| {
            let strategy = Cursor::new(reply)?.member("streaming_strategy")?.some()?;
            strategy.member("Callback")?.member(name)
        };
        let callback = field("callback").and_then(Cursor::func);
        let (_, method) = (callback.filter(|(id, _)| *id == canister.as_slice()))
            .ok_or("the streaming callback is not a method of this canister")?;
        let token = field("token").and_then(|token| token.to_message()).ok_or(BAD_TOKEN)?;
        Ok(Self { method: method.to_owned(), token })
    }
}

const BAD_TOKEN: &str = "the streaming token is nested too deeply";

/// What a streaming callback returns, with or without an `opt` around it.
pub struct Chunk {
    pub body: bytes::Bytes,
    /// The argument of the next call.
    pub token: Option<Vec<u8>>,
}

impl Chunk {
    pub fn decode(reply: &bytes::Bytes) -> Result<Self, String> {
        #[derive(CandidType, Deserialize)]
        struct Fields<'a> {
            #[serde(borrow)]
            body: &'a Bytes,
        }
        let fields: Option<Fields<'_>> = decode(reply)?;
        let body = reply.slice_ref(fields.ok_or("the streaming callback returns no chunk")?.body);
        let token = Cursor::new(reply).and_then(|it| it.some()?.member("token")?.some());
        Ok(Self { body, token: token.map(|it| it.to_message().ok_or(BAD_TOKEN)).transpose()? })
    }
}

fn decode<'a, T: CandidType + Deserialize<'a>>(reply: &'a [u8]) -> Result<T, String> {
    // A few bytes of Candid can stand for billions of empty values. A token is skipped, which the
    // decoder counts fifty-fold.
    let (mut config, skipping) = (DecoderConfig::new(), reply.len() * 4 + 100_000);
    config.set_skipping_quota(skipping).set_decoding_quota(skipping * 50 + 5_000_000);
    candid::decode_one_with_config(reply, config.set_full_error_message(false))
        .map_err(|cause| format!("the canister's reply is not an HTTP response: {cause}"))
}
