//! The IC's query route.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use ciborium_ll::{Encoder, Header};
use host_runtime::Reject;
use ic_transport_types::{
    NodeSignature, QueryResponse, RejectCode, RejectResponse, ReplyResponse, RequestId,
};
use serde::Serialize;

use super::bodies::to_cbor;
use super::request::Signed;
use super::{App, Refusal};
use crate::auth::hash::{self, Hash};
use crate::clock;

/// The reply comes last, so that its bytes can follow the rest without a copy.
#[derive(Serialize)]
struct Replied {
    status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    signatures: Option<[NodeSignature; 1]>,
    reply: ReplyResponse,
}

pub async fn answer(State(app): State<Arc<App>>, mut request: Signed) -> Result<Response, Refusal> {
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
    let hash = hash::of_map([
        ("status", Some(hash::of_bytes("replied"))),
        ("reply", Some(hash::of_map([("arg", Some(reply))]))),
        ("request_id", Some(hash::of_bytes(*id))),
        ("timestamp", Some(hash::of_number(timestamp))),
    ]);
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
