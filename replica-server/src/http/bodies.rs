//! Bounds the memory that bodies take, in both directions.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::http::HeaderValue;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::Response;
use bytes::Bytes;
use http_body_util::BodyExt;
use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout_at;

use super::pace::Pace;
use super::{App, Refusal};
use crate::limits::{BODY_BUDGET_BYTES, BODY_BYTES, MIN_BYTES_PER_SECOND, SMALL_BODY_BYTES};

const CBOR: &str = "application/cbor";
/// The tag that marks bytes as CBOR.
const SELF_DESCRIBED: u64 = 55_799;

/// Bytes for large bodies. Small ones are bounded by the number of connections, and never wait on it.
pub struct BodyBudget(Arc<Semaphore>);

struct Held<B> {
    bytes: B,
    share: Option<OwnedSemaphorePermit>,
}

impl<B: AsRef<[u8]>> AsRef<[u8]> for Held<B> {
    fn as_ref(&self) -> &[u8] {
        self.bytes.as_ref()
    }
}

/// The bytes of a reply, where the cache has them.
struct Reply(host_runtime::Response);

impl AsRef<[u8]> for Reply {
    fn as_ref(&self) -> &[u8] {
        self.0.reply().unwrap_or_default()
    }
}

impl BodyBudget {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(BODY_BUDGET_BYTES)))
    }

    pub fn take(&self, bytes: usize) -> Result<Option<OwnedSemaphorePermit>, Refusal> {
        (bytes > SMALL_BODY_BYTES).then(|| self.charge(bytes)).transpose()
    }

    /// For a part of a large body, which counts even if it is small.
    pub fn charge(&self, bytes: usize) -> Result<OwnedSemaphorePermit, Refusal> {
        let share =
            Arc::clone(&self.0).try_acquire_many_owned(bytes.try_into().unwrap_or(u32::MAX));
        share.map_err(|_| Refusal::unavailable("too many large bodies are under way"))
    }

    /// The bytes count until the last clone is dropped.
    pub fn hold(&self, bytes: impl Into<Bytes>) -> Result<Bytes, Refusal> {
        let bytes = bytes.into();
        Ok(match self.take(bytes.len())? {
            None => bytes,
            share => Bytes::from_owner(Held { bytes, share }),
        })
    }
}

pub fn to_cbor(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(256);
    let described = ciborium::tag::Required::<_, SELF_DESCRIBED>(value);
    ciborium::into_writer(&described, &mut bytes).expect("a vector takes any bytes");
    bytes
}

fn with_type(content_type: &'static str, body: Body) -> Response {
    let mut response = Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

impl App {
    pub fn respond(&self, content_type: &'static str, body: Vec<u8>) -> Result<Response, Refusal> {
        Ok(with_type(content_type, self.responses.hold(body)?.into()))
    }

    /// Responds with CBOR that is `start` and then the reply. A large reply is not copied.
    pub fn respond_with_reply(
        &self,
        mut start: Vec<u8>,
        answer: &host_runtime::Response,
    ) -> Result<Response, Refusal> {
        let reply = answer.reply().unwrap_or_default();
        if reply.len() <= SMALL_BODY_BYTES {
            start.extend_from_slice(reply);
            return self.respond(CBOR, start);
        }
        // The cache may drop the entry while a slow client holds on to it, so the bytes still count.
        let lent = Held { share: self.responses.take(reply.len())?, bytes: Reply(answer.clone()) };
        let length = start.len() + reply.len();
        let parts = [start.into(), Bytes::from_owner(lent)].map(Ok::<_, Infallible>);
        let mut response = with_type(CBOR, Body::from_stream(futures_lite::stream::iter(parts)));
        response.headers_mut().insert(CONTENT_LENGTH, length.into());
        Ok(response)
    }

    pub fn respond_with_cbor(&self, value: &impl Serialize) -> Result<Response, Refusal> {
        self.respond(CBOR, to_cbor(value))
    }

    pub async fn read_body(&self, mut body: Body) -> Result<Bytes, Refusal> {
        if body.is_end_stream() {
            return Ok(Bytes::new());
        }
        let too_large = || {
            Refusal::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body has more than {BODY_BYTES} bytes"),
            )
        };
        let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        if announced > BODY_BYTES {
            return Err(too_large());
        }
        let mut held =
            Held { share: self.requests.take(announced)?, bytes: Vec::with_capacity(announced) };
        let too_slow = |_| {
            let cause =
                format!("the body comes at less than {MIN_BYTES_PER_SECOND} bytes a second");
            Refusal::new(StatusCode::REQUEST_TIMEOUT, cause)
        };
        let mut pace = Pace::new(self.node.settings.client_deadline);
        while let Some(frame) = timeout_at(pace.deadline, body.frame()).await.map_err(too_slow)? {
            let frame = frame.map_err(|_| Refusal::bad_request("the body is cut short"))?;
            let part = frame.data_ref().map_or(&[][..], |part| part);
            let length = held.bytes.len() + part.len();
            if length > BODY_BYTES {
                return Err(too_large());
            }
            // It comes in chunks, with no length announced.
            if length > SMALL_BODY_BYTES && held.share.is_none() {
                held.share = self.requests.take(BODY_BYTES)?;
            }
            held.bytes.extend_from_slice(part);
            pace.advance(part.len());
        }
        if let Some(share) = &mut held.share {
            drop(share.split(share.num_permits().saturating_sub(held.bytes.len())));
        }
        Ok(Bytes::from_owner(held))
    }
}
