//! The IC's routes for updates.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::{FORWARDED, VIA};
use axum::response::{IntoResponse, Response};
use candid::Principal;
use host_runtime::Reject;
use ic_transport_types::{EnvelopeContent, TransportCallResponse};
use tokio::time::timeout;

use super::answers::lane;
use super::query::for_clients;
use super::request::{Signed, wrong_type};
use super::state_tree::StateTree;
use super::{App, HEIGHT, Refusal};
use crate::Creators;
use crate::limits::{CALL_WAIT, REMEMBERED_CALLS};
use crate::node::{Head, Id, RequestId, Status, Update};

enum Submitted {
    Refused(Reject),
    /// It is in the log, at this height or before.
    Durable(RequestId, u64),
}

fn accepted(height: u64) -> Response {
    (StatusCode::ACCEPTED, [(HEIGHT, height)]).into_response()
}

/// The asynchronous route. The client polls for the response.
pub async fn accept(State(app): State<Arc<App>>, request: Signed) -> Result<Response, Refusal> {
    match submit(&app, request).await? {
        Submitted::Refused(reject) => app.respond_with_cbor(&for_clients(&reject)),
        Submitted::Durable(_, height) => Ok(accepted(height)),
    }
}

/// The synchronous route. If the response takes long, the client is left to poll.
pub async fn answer(State(app): State<Arc<App>>, request: Signed) -> Result<Response, Refusal> {
    let (id, height) = match submit(&app, request).await? {
        Submitted::Refused(reject) => {
            let refusal = TransportCallResponse::NonReplicatedRejection(for_clients(&reject));
            return app.respond_with_cbor(&refusal);
        }
        Submitted::Durable(id, height) => (id, height),
    };
    let Ok(head) = timeout(CALL_WAIT, until_answered(&app, &id, height)).await else {
        return Ok(accepted(height));
    };
    let (head, mut tree) = (head?, StateTree::default());
    tree.reveal_call(&id, head.state.calls.get(&id));
    let certificate = app.certify(&head.state, tree).await?;
    let response = app.respond_with_cbor(&TransportCallResponse::Replied { certificate })?;
    Ok(([(HEIGHT, head.state.height)], response).into_response())
}

async fn until_answered(app: &App, id: &RequestId, height: u64) -> Result<Arc<Head>, Refusal> {
    let mut heights = app.node.heights.subscribe();
    loop {
        let head = app.head()?;
        match head.state.calls.get(id).map(|call| &call.status) {
            Some(Status::Replied(_) | Status::Rejected { .. }) => return Ok(head),
            None if head.state.height >= height => {
                let cause = "the call had expired by the time of its block, and was not executed";
                return Err(Refusal::bad_request(cause));
            }
            Some(Status::Done) => {
                let cause = "the call has been executed, and its response is no longer kept";
                return Err(Refusal::new(StatusCode::GONE, cause));
            }
            Some(Status::Processing) | None => drop(head),
        }
        heights.changed().await.map_err(Refusal::unavailable)?;
    }
}

async fn submit(app: &App, mut request: Signed) -> Result<Submitted, Refusal> {
    let id = *request.verified.content.to_request_id();
    let EnvelopeContent::Call { ingress_expiry, sender, canister_id, method_name, arg, .. } =
        &mut request.verified.content
    else {
        return Err(wrong_type("call"));
    };
    let (method, arg) = (std::mem::take(method_name), std::mem::take(arg));
    let (expiry, sender, canister) = (*ingress_expiry, Id(*sender), Id(*canister_id));
    let update = Update { id, expiry, sender, canister, method, arg };
    request.check_destination(canister.0)?;
    check_permission(app, &request, &update)?;

    let state = app.head_for(&request.headers).await?.state.clone();
    if state.calls.get(&id).is_some() {
        return Ok(Submitted::Durable(id, state.height));
    }
    if state.calls.len() >= REMEMBERED_CALLS {
        return Err(Refusal::unavailable(format!("{REMEMBERED_CALLS} calls have yet to expire")));
    }
    let lane = lane(&state, &update.call());
    let place = app.updates.enter(lane).map_err(Refusal::overload("updates for this canister"))?;
    let screen = move || (state.snapshot.screen(&update.call()), update);
    let screened = app.executions.run(lane, screen).await;
    let (reject, update) = screened.map_err(Refusal::overload("queries for this canister"))?;
    if let Some(reject) = reject.map_err(Refusal::unavailable)? {
        return Ok(Submitted::Refused(reject));
    }

    let in_doubt = |cause: &str| {
        Refusal::unavailable(format!(
            "{cause}. The call may still execute, and is safe to send again"
        ))
    };
    match timeout(CALL_WAIT, app.node.propose(update, (place, request.body))).await {
        Ok(Ok(Ok(height))) => Ok(Submitted::Durable(id, height)),
        Ok(Ok(Err(cause))) => Err(in_doubt(&cause.to_string())),
        Ok(Err(_)) | Err(_) => Err(in_doubt("the log has not taken the call in time")),
    }
}

/// The host lets only controllers manage a canister. It is for the server to say who may make one, and
/// whether the anonymous principal, which is everybody, counts as a controller.
fn check_permission(app: &App, request: &Signed, update: &Update) -> Result<(), Refusal> {
    let (sender, headers) = (update.sender.0, &request.headers);
    if update.canister.0 != Principal::management_canister() {
        return Ok(());
    }
    // Behind a proxy, loopback is the whole world.
    let is_proxied = headers.contains_key(FORWARDED)
        || headers.contains_key(VIA)
        || headers.contains_key("x-forwarded-for")
        || headers.contains_key("x-real-ip");
    match &app.creators {
        Creators::Anyone if !is_proxied => Ok(()),
        _ if sender == Principal::anonymous() => {
            Err(Refusal::forbidden("this replica lets no anonymous caller manage canisters"))
        }
        Creators::Only(creators) if creators.contains(&sender) => Ok(()),
        _ if update.method.starts_with("provisional_") => Err(Refusal::forbidden(format!(
            "{sender} is not among those who may create canisters on this replica"
        ))),
        _ => Ok(()),
    }
}
