//! A query's answer as server-sent events: the first, and then each whose bytes differ. An answer is
//! also sent again, marked, when it first comes to rest on tags.
//!
//! A watch looks at the latest state only when its connection can take an event. So a slow client skips
//! to the latest answer, and holds nobody up.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use host_runtime::ceiling::{Digest, answer_digest};
use host_runtime::{Answer, Call};
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::answers::lane;
use super::json::Argument;
use super::permissions::Access;
use super::request::Signed;
use super::{App, Refusal};
use crate::clock;
use crate::limits::SMALL_BODY_BYTES;

/// Proxies close a silent connection, and only a write shows that a client has gone.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// However fast blocks come, a watch costs no more than this many queries a second.
const MIN_INTERVAL: Duration = Duration::from_millis(20);
const AFTER_OVERLOAD: Duration = Duration::from_millis(250);

pub async fn anonymous(
    State(app): State<Arc<App>>,
    Path((canister, method)): Path<(String, String)>,
    Query(argument): Query<Argument>,
    headers: HeaderMap,
) -> Result<Response, Refusal> {
    let snapshot = app.head_for(&headers).await?.state.snapshot.clone();
    let call = app.anonymous_call(&snapshot, &canister, method, argument).await?;
    let access = app.access(&headers);
    app.check_query(access, &snapshot, &call).await?;
    begin(app, access, call, None)
}

pub async fn signed(State(app): State<Arc<App>>, mut request: Signed) -> Result<Response, Refusal> {
    let call = request.take_query()?;
    let (access, head) = (app.access(&request.headers), app.head_for(&request.headers).await?);
    app.check_query(access, &head.state.snapshot, &call).await?;
    begin(app, access, call, request.verified.valid_until)
}

struct Watch {
    app: Arc<App>,
    access: Access,
    call: Call<'static>,
    valid_until: Option<u64>,
    heights: watch::Receiver<u64>,
    /// A hash of the answer that was sent last, and whether it was marked as resting on tags.
    sent: Option<(Digest, bool)>,
    _place: OwnedSemaphorePermit,
}

fn begin(
    app: Arc<App>,
    access: Access,
    call: Call<'static>,
    valid_until: Option<u64>,
) -> Result<Response, Refusal> {
    // A watch has no deadline, so it may hold nothing of the budget for large bodies.
    if call.key().payload().len() > SMALL_BODY_BYTES {
        let cause = format!("a watch's argument may have at most {SMALL_BODY_BYTES} bytes");
        return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, cause));
    }
    let place = Arc::clone(&app.watchers).try_acquire_owned();
    let place = place.map_err(|_| Refusal::unavailable("too many watches are open"))?;
    let mut heights = app.node.heights.subscribe();
    heights.mark_changed();
    let watch = Watch { app, access, call, valid_until, heights, sent: None, _place: place };
    let events = futures_lite::stream::unfold(Some(watch), async |watch| {
        let mut watch = watch?;
        Some(match watch.next_event().await {
            Ok(event) => (Ok::<_, Infallible>(event), Some(watch)),
            Err(cause) => {
                let data = serde_json::json!({ "cause": cause });
                (Ok(format!("event: end\ndata: {data}\n\n").into()), None)
            }
        })
    });
    let headers = [(CONTENT_TYPE, "text/event-stream"), (CACHE_CONTROL, "no-cache")];
    Ok((headers, Body::from_stream(events)).into_response())
}

impl Watch {
    /// An error is why the watch ends.
    async fn next_event(&mut self) -> Result<Bytes, String> {
        let (app, silent_until) = (Arc::clone(&self.app), Instant::now() + KEEP_ALIVE);
        loop {
            let time_left = self.time_left()?;
            tokio::select! {
                biased;
                () = app.draining() => return Err("the server is stopping".to_owned()),
                () = sleep_until(silent_until) => return Ok(Bytes::from_static(b":\n\n")),
                () = sleep(time_left.min(KEEP_ALIVE)) => continue,
                _ = self.heights.changed() => {}
            }
            if self.sent.is_some() {
                sleep(MIN_INTERVAL).await;
            }
            app.head().map_err(|refusal| refusal.cause)?;
            match self.look().await {
                Ok(Some(event)) => return self.time_left().map(|_| event),
                Ok(None) => {}
                Err(refusal) if refusal.status == StatusCode::FORBIDDEN => {
                    return Err(refusal.cause);
                }
                Err(_) => {
                    sleep(AFTER_OVERLOAD).await;
                    self.heights.mark_changed();
                }
            }
        }
    }

    fn time_left(&self) -> Result<Duration, String> {
        let nanoseconds = self.valid_until.unwrap_or(u64::MAX).checked_sub(clock::now());
        nanoseconds.map(Duration::from_nanos).ok_or_else(|| "the delegation has expired".to_owned())
    }

    async fn look(&mut self) -> Result<Option<Bytes>, Refusal> {
        let lane = lane(&self.app.head()?.state, &self.call);
        let place = self.app.looks.enter(lane).map_err(Refusal::overload("watches"))?;
        let _turn = place.turn().await;
        self.heights.mark_unchanged();
        let head = self.app.head()?;
        let snapshot = &head.state.snapshot;
        // The canister's controllers and code can change while the watch is open.
        self.app.check_query(self.access, snapshot, &self.call).await?;
        // A look that finds nothing new is no query, and counts as none.
        if let Some(answer) = snapshot.peek(&self.call).filter(|answer| !self.is_news(answer)) {
            let is_sampled = answer.outlived_update() && self.app.is_sampled();
            self.app.consider_audit(&head.state, &self.call, &answer, is_sampled);
            return Ok(None);
        }
        let answer = self.app.answer(&head, &self.call).await?;
        if !self.is_news(&answer) {
            return Ok(None);
        }
        let mut json = self.app.to_json(snapshot, &self.call, &answer).await?;
        json.outlived_update = answer.outlived_update();
        let event = format!("id: {}\ndata: {}\n", head.state.height, json.to_line());
        let event = self.app.responses.hold(event)?;
        self.sent = Some((answer_digest(&answer), answer.outlived_update()));
        Ok(Some(event))
    }

    fn is_news(&self, answer: &Answer<host_runtime::Response>) -> bool {
        self.sent.is_none_or(|(sent, was_marked)| {
            sent != answer_digest(answer) || answer.outlived_update() && !was_marked
        })
    }
}
