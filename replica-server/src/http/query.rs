//! The IC's query route.

use std::convert::Infallible;
use std::sync::{Arc, LazyLock};

use axum::extract::{FromRequest, Request};
use axum::http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS};
use axum::http::{HeaderValue, Method};
use axum::response::{IntoResponse, Response};
use ciborium_ll::{Encoder, Header};
use host_runtime::Reject;
use ic_transport_types::{
    NodeSignature, QueryResponse, RejectCode, RejectResponse, ReplyResponse, RequestId,
};
use serde::Serialize;

use super::bodies::to_cbor;
use super::request::Signed;
use super::{App, Refusal};
use crate::auth::hash::{self, Fields, Hash};
use crate::clock;

/// The reply comes last, so that its bytes can follow the rest without a copy.
#[derive(Serialize)]
struct Replied {
    status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    signatures: Option<[NodeSignature; 1]>,
    reply: ReplyResponse,
}

/// Whether the request is for this route. The router's own work would be a tenth of a hit's.
pub fn is_for_route<B>(request: &Request<B>) -> bool {
    let path =
        request.uri().path().strip_suffix("/query").filter(|_| request.method() == Method::POST);
    let id = path.and_then(|it| {
        it.strip_prefix("/api/v3/canister/").or(it.strip_prefix("/api/v2/canister/"))
    });
    id.is_some_and(|id| !id.is_empty() && !id.contains('/'))
}

/// It has the headers that the router adds for pages of other origins.
pub async fn answer(app: Arc<App>, request: Request) -> Result<Response, Infallible> {
    let answered = async { answer_signed(&app, Signed::from_request(request, &app).await?).await };
    let mut response = answered.await.into_response();
    for name in [ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS] {
        response.headers_mut().insert(name, HeaderValue::from_static("*"));
    }
    Ok(response)
}

async fn answer_signed(app: &Arc<App>, mut request: Signed) -> Result<Response, Refusal> {
    let id = app.node.settings.signs_responses.then(|| request.verified.id());
    let call = request.take_query()?;
    let head = app.head_for(&request.headers).await?;
    app.check_effective_id(&request, &head.state, &call).await?;
    app.check_query(app.access(&request.headers), &head.state.snapshot, &call).await?;
    let answer = app.answer(&head, &call).await?;

    let mut response = match answer.reply() {
        Ok(reply) => {
            let signed = id.and_then(|id| Some((id, answer.reply_sha256()?)));
            let signature = signed.map(|(id, hash)| app.sign(|now| signable_reply(id, hash, now)));
            app.respond_with_reply(before_reply(signature, reply.len()), &answer)?
        }
        Err(reject) => {
            let body =
                |signatures| QueryResponse::Rejected { reject: for_clients(reject), signatures };
            let signature = id.map(|id| app.sign(|now| body(Vec::new()).signable(id, now)));
            app.respond_with_cbor(&body(signature.into_iter().collect()))?
        }
    };
    app.describe(&head, &answer, response.headers_mut());
    Ok(response)
}

impl App {
    /// `message` is given the signature's timestamp.
    fn sign(&self, message: impl FnOnce(u64) -> Vec<u8>) -> NodeSignature {
        let timestamp = clock::now();
        let signature = self.identity.key.sign(&message(timestamp)).as_ref().to_vec();
        NodeSignature { timestamp, signature, identity: self.identity.node }
    }
}

fn signable_reply(id: RequestId, reply: Hash, timestamp: u64) -> Vec<u8> {
    static REPLY: LazyLock<Fields<1>> = LazyLock::new(|| Fields::new(["arg"]));
    static RESPONSE: LazyLock<Fields<4>> =
        LazyLock::new(|| Fields::new(["status", "reply", "request_id", "timestamp"]));
    let values = [
        hash::of_bytes("replied"),
        REPLY.hash([Some(reply)]),
        hash::of_bytes(*id),
        hash::of_number(timestamp),
    ];
    let hash = RESPONSE.hash(values.map(Some));
    [b"\x0bic-response".as_slice(), &hash].concat()
}

/// The CBOR of a response, up to the bytes of its reply.
fn before_reply(signature: Option<NodeSignature>, length: usize) -> Vec<u8> {
    let (signatures, reply) = (signature.map(|it| [it]), ReplyResponse { arg: Vec::new() });
    let mut cbor = to_cbor(&Replied { status: "replied", signatures, reply });
    // The last byte is the header of the empty reply.
    cbor.pop();
    Encoder::from(&mut cbor).push(Header::Bytes(Some(length))).expect("a vector takes any bytes");
    cbor
}

pub fn for_clients(reject: &Reject) -> RejectResponse {
    // Only a canister's own call can end with a code that clients do not know.
    let code = RejectCode::try_from(u64::from(reject.code().number()));
    let reject_code = code.unwrap_or(RejectCode::SysTransient);
    let error_code = Some(reject.error_code());
    RejectResponse { reject_code, reject_message: reject.message().to_owned(), error_code }
}
