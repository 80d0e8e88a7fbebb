//! The IC's routes for updates.

use std::pin::pin;
use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use host_runtime::Reject;
use ic_transport_types::TransportCallResponse;
use tokio::time::{sleep, timeout};

use super::answers::lane;
use super::permissions::Access;
use super::query::for_clients;
use super::request::Signed;
use super::state_tree::StateTree;
use super::{App, HEIGHT, Refusal};
use crate::auth::envelope::{Content, RequestType};
use crate::limits::{CALL_WAIT, REMEMBERED_CALLS, SHUTDOWN_CALL_WAIT};
use crate::node::{Head, Id, NodeState, RequestId, Status, Update};

pub const SAFE_TO_REPEAT: &str = ", and is safe to send again";

pub enum Submitted {
    Refused(Reject),
    /// It is in the log, at this height or before.
    Durable(RequestId, u64),
}

fn accepted(height: u64) -> Response {
    (StatusCode::ACCEPTED, [(HEIGHT, height)]).into_response()
}

/// The asynchronous route. The client polls for the response. It waits for that all the same, so that
/// the height which it gives shows the call's effect.
pub async fn accept(State(app): State<Arc<App>>, request: Signed) -> Result<Response, Refusal> {
    match submit(&app, request).await? {
        Submitted::Refused(reject) => app.respond_with_cbor(&for_clients(&reject)),
        Submitted::Durable(id, height) => {
            let head = wait_for_response(&app, &id, height).await?;
            Ok(accepted(head.map_or(height, |it| it.state.late_response_height.max(height))))
        }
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
    let head = wait_for_response(&app, &id, height).await?;
    let Some(head) = head else { return Ok(accepted(height)) };
    let (call, mut tree) = (head.state.calls.get(&id), StateTree::default());
    if call.is_some_and(|call| matches!(call.status, Status::Done)) {
        return Ok(accepted(height));
    }
    tree.reveal_call(&id, call);
    let certificate = app.certify(&head.state, tree).await?;
    let response = app.respond_with_cbor(&TransportCallResponse::Replied { certificate })?;
    Ok(([(HEIGHT, head.state.height)], response).into_response())
}

/// Ends when a call has waited long enough. That is soon, once the server is stopping.
async fn patience(app: &App) {
    let stopping = async {
        app.draining().await;
        sleep(SHUTDOWN_CALL_WAIT).await;
    };
    let _ = timeout(CALL_WAIT, stopping).await;
}

/// The first head at which the call has its response. `None` if that takes long.
pub async fn wait_for_response(
    app: &App,
    id: &RequestId,
    height: u64,
) -> Result<Option<Arc<Head>>, Refusal> {
    let (mut heights, mut patience) = (app.node.heights.subscribe(), pin!(patience(app)));
    loop {
        let head = app.head()?;
        match head.state.calls.get(id) {
            Some(call) if !matches!(call.status, Status::Processing) => return Ok(Some(head)),
            None if head.state.height >= height => {
                let cause = "the call had expired by the time of its block, and was not executed";
                return Err(Refusal::bad_request(cause));
            }
            _ => drop(head),
        }
        tokio::select! {
            _ = heights.changed() => {}
            () = &mut patience => return Ok(None),
        }
    }
}

async fn submit(app: &App, mut request: Signed) -> Result<Submitted, Refusal> {
    let Content { sender, ingress_expiry: expiry, .. } = request.verified.content;
    let id = *request.verified.id();
    let (canister, method, arg) = request.take(RequestType::Call)?;
    let update = Update { id, expiry, sender: Id(sender), canister: Id(canister), method, arg };

    let state = app.head_for(&request.headers).await?.state.clone();
    app.check_effective_id(&request, &state, &update.call()).await?;
    submit_update(app, app.access(&request.headers), state, update, request.body).await
}

/// Screens an update on `state`, and appends it to the log. `body` counts against the budget until then.
pub async fn submit_update(
    app: &App,
    access: Access,
    state: NodeState,
    update: Update,
    body: Bytes,
) -> Result<Submitted, Refusal> {
    app.check_update(access, &state.snapshot, &update)?;
    let Update { id, expiry, .. } = update;
    if state.calls.get(&id).is_some() {
        return Ok(Submitted::Durable(id, state.height));
    }
    if state.calls.len() >= REMEMBERED_CALLS {
        return Err(Refusal::unavailable(format!("{REMEMBERED_CALLS} calls have yet to expire")));
    }
    if expiry < state.snapshot.time().0 {
        let cause = "the time of blocks is ahead of the clock, and past the call's expiry";
        return Err(Refusal::unavailable(cause));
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
        app.unavailable(&format!("{cause}. The call may still execute{SAFE_TO_REPEAT}"))
    };
    let appended = tokio::select! {
        appended = app.node.propose(update, (place, body)) => appended.ok(),
        () = patience(app) => None,
    };
    match appended {
        Some(Ok(height)) => Ok(Submitted::Durable(id, height)),
        Some(Err(cause)) => Err(in_doubt(&cause.to_string())),
        None => Err(in_doubt("the log has not taken the call in time")),
    }
}
