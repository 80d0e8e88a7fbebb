//! The IC's query route.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use host_runtime::Reject;
use ic_transport_types::{NodeSignature, QueryResponse, RejectCode, RejectResponse, ReplyResponse};

use super::request::Signed;
use super::{App, Refusal};
use crate::clock;

pub async fn answer(State(app): State<Arc<App>>, mut request: Signed) -> Result<Response, Refusal> {
    let id = app.node.settings.signs_responses.then(|| request.verified.content.id());
    let call = request.take_query()?;
    let head = app.head_for(&request.headers).await?;
    let answer = app.answer(&head, &call).await?;

    let signatures = Vec::new();
    let mut body = match answer.reply() {
        Ok(reply) => {
            QueryResponse::Replied { reply: ReplyResponse { arg: reply.to_vec() }, signatures }
        }
        Err(reject) => QueryResponse::Rejected { reject: for_clients(reject), signatures },
    };
    if let Some(id) = id {
        let timestamp = clock::now();
        let signature = app.identity.key.sign(&body.signable(id, timestamp)).as_ref().to_vec();
        let (QueryResponse::Replied { signatures, .. }
        | QueryResponse::Rejected { signatures, .. }) = &mut body;
        signatures.push(NodeSignature { timestamp, signature, identity: app.identity.node });
    }
    let mut response = app.respond_with_cbor(&body)?;
    app.describe(&head, &answer, response.headers_mut());
    Ok(response)
}

pub fn for_clients(reject: &Reject) -> RejectResponse {
    // Only a canister's own call can end with a code that clients do not know.
    let code = RejectCode::try_from(u64::from(reject.code().number()));
    let reject_code = code.unwrap_or(RejectCode::SysTransient);
    // The field is optional, but its absence would be written as a null, which has no hash.
    let error_code = Some(format!("{reject_code:?}"));
    RejectResponse { reject_code, reject_message: reject.message().to_owned(), error_code }
}
