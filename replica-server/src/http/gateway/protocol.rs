//! The Candid types of the IC's HTTP gateway protocol.

use std::borrow::Cow;
use std::sync::LazyLock;

use axum::http::request::Parts;
use axum::http::{HeaderName, Method};
use candid::ser::ValueSerializer;
use candid::types::value::IDLValueVisitor;
use candid::types::{Serializer, Type, TypeInner};
use candid::{CandidType, DecoderConfig, IDLValue};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_bytes::{ByteBuf, Bytes};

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
            url: parts.uri.path_and_query().map_or("/", |url| url.as_str()),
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

#[derive(CandidType, Deserialize)]
pub struct HttpResponse {
    pub status_code: u16,
    pub headers: Vec<(String, String)>,
    pub body: ByteBuf,
    pub upgrade: Option<bool>,
    pub streaming_strategy: Option<StreamingStrategy>,
}

#[derive(CandidType, Deserialize)]
pub enum StreamingStrategy {
    Callback { callback: AnyValue, token: AnyValue },
}

/// What a streaming callback returns, with or without an `opt` around it.
#[derive(CandidType, Deserialize)]
pub struct Chunk {
    pub body: ByteBuf,
    pub token: Option<AnyValue>,
}

/// A value whose type the canister chooses. It is only ever decoded.
pub struct AnyValue(pub IDLValue);

impl CandidType for AnyValue {
    fn _ty() -> Type {
        TypeInner::Reserved.into()
    }

    fn idl_serialize<S: Serializer>(&self, serializer: S) -> Result<(), S::Error> {
        serializer.serialize_null(())
    }
}

impl<'de> Deserialize<'de> for AnyValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_ignored_any(IDLValueVisitor).map(Self)
    }
}

pub fn decode<T: CandidType + DeserializeOwned>(reply: &[u8]) -> Result<T, String> {
    // A few bytes of Candid can stand for billions of empty values. A token counts as skipped.
    let mut config = DecoderConfig::new();
    config.set_decoding_quota(reply.len() * 4 + 10_000_000).set_skipping_quota(100_000);
    candid::decode_one_with_config(reply, config.set_full_error_message(false))
        .map_err(|cause| format!("the canister's reply is not an HTTP response: {cause}"))
}
