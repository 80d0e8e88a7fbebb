//! The calls to a canister that one request for a page takes. Its queries all see one state.

use std::sync::Arc;

use axum::http::StatusCode;
use bytes::Bytes;
use candid::{CandidType, IDLArgs, IDLValue, Principal};
use host_runtime::{Answer, Call, Reject, RejectCode, Response};
use serde::de::DeserializeOwned;
use tokio::sync::OwnedSemaphorePermit;

use super::certification::Check;
use super::page::Page;
use super::protocol::{self, AnyValue, Chunk, HttpRequest, HttpResponse, StreamingStrategy};
use super::site::Site;
use crate::auth::MAX_EXPIRY;
use crate::clock;
use crate::http::answers::Source;
use crate::http::app::Chore;
use crate::http::call::{SAFE_TO_REPEAT, Submitted, submit_update, wait_for_response};
use crate::http::{App, Refusal};
use crate::limits::{PAGE_BYTES, PAGE_CALLS};
use crate::node::{Head, Id, Status, Update};
use crate::secret;

pub struct Visit<'a> {
    app: &'a Arc<App>,
    site: Site,
    pub head: Arc<Head>,
    pub source: Source,
    calls: usize,
    /// The bytes of the replies so far, and their share of the budget for bodies.
    gathered: (usize, Option<OwnedSemaphorePermit>),
}

pub fn bad_gateway(cause: impl Into<String>) -> Refusal {
    Refusal::new(StatusCode::BAD_GATEWAY, cause)
}

fn rejected(reject: &Reject) -> Refusal {
    let status = match reject.code() {
        RejectCode::DestinationInvalid => StatusCode::NOT_FOUND,
        _ => StatusCode::BAD_GATEWAY,
    };
    Refusal::new(status, format!("{} ({})", reject.message(), reject.error_code()))
}

impl<'a> Visit<'a> {
    pub fn new(app: &'a Arc<App>, site: Site, head: Arc<Head>) -> Self {
        let source = Source { is_hit: true, outlived_update: false };
        Self { app, site, head, source, calls: 0, gathered: (0, None) }
    }

    /// `body` is the request's. Without it, the canister may not upgrade the request to an update.
    pub async fn page(
        &mut self,
        request: &HttpRequest<'_>,
        body: Option<&Bytes>,
    ) -> Result<Arc<Page>, Refusal> {
        let Site { canister, is_raw } = self.site;
        let call = Call::new(canister, "http_request").arg(request.encode());
        let mut key = blake3::Hasher::new();
        // No request is the start of another, so the parts cannot run into each other.
        key.update(&[is_raw.into(), canister.len()]).update(canister.as_slice());
        let answer = self.query(&call, key.update(call.key().payload())).await?;
        let page = match self.app.pages.get(&key.finalize()) {
            Some(page) => page,
            None => Box::pin(self.make_page(request, body, answer, key)).await?,
        };
        page.check_age().map(|()| page)
    }

    async fn make_page(
        &mut self,
        request: &HttpRequest<'_>,
        body: Option<&Bytes>,
        answer: Answer<Response>,
        mut key: blake3::Hasher,
    ) -> Result<Arc<Page>, Refusal> {
        let mut response: HttpResponse = self.decode(answer).await?;
        let is_upgraded = response.upgrade == Some(true);
        if is_upgraded {
            let body =
                body.ok_or_else(|| bad_gateway("the canister upgrades a range to an update"))?;
            response = self.update(request, body.clone()).await?;
        }
        if let Some(StreamingStrategy::Callback { callback, token }) =
            response.streaming_strategy.take()
        {
            self.stream(callback, token, &mut response.body, &mut key).await?;
        }
        let key = (!is_upgraded).then(|| key.finalize());
        if let Some(page) = key.and_then(|key| self.app.pages.get(&key)) {
            return Ok(page);
        }

        // The response to an update has no certificate, since the update went through the log.
        let check = (!is_upgraded && !self.site.is_raw).then(|| Check {
            canister: self.site.canister,
            request: request.encode(),
            root_key: self.head.state.replica.root_key().to_vec(),
        });
        let page = Arc::new(self.work(move || Page::new(response, check)).await?);
        key.into_iter().for_each(|key| self.app.pages.put(key, Arc::clone(&page)));
        Ok(page)
    }

    /// Adds the reply to `key`.
    async fn query(
        &mut self,
        call: &Call<'static>,
        key: &mut blake3::Hasher,
    ) -> Result<Answer<Response>, Refusal> {
        self.calls += 1;
        if self.calls > PAGE_CALLS {
            return Err(bad_gateway(format!("the page takes more than {PAGE_CALLS} calls")));
        }
        let answer = self.app.answer(&self.head, call).await?;
        self.source.is_hit &= answer.outcome().is_hit();
        self.source.outlived_update |= answer.outlived_update();

        let bytes = self.gathered.0 + answer.reply().map_err(rejected)?.len();
        if bytes > PAGE_BYTES {
            return Err(bad_gateway(format!("the page has more than {PAGE_BYTES} bytes")));
        }
        self.gathered.1 = None;
        self.gathered = (bytes, self.app.responses.take(bytes)?);
        key.update(&answer.reply_sha256().unwrap_or_default());
        Ok(answer)
    }

    async fn stream(
        &mut self,
        callback: AnyValue,
        token: AnyValue,
        body: &mut Vec<u8>,
        key: &mut blake3::Hasher,
    ) -> Result<(), Refusal> {
        let method = match callback.0 {
            IDLValue::Func(canister, method) if canister == self.site.canister => method,
            _ => {
                return Err(bad_gateway("the streaming callback is not a method of this canister"));
            }
        };
        let mut next = Some(token);
        while let Some(AnyValue(token)) = next {
            let encode = move || {
                IDLArgs { args: vec![token] }
                    .to_bytes()
                    .map_err(|cause| format!("the streaming token cannot be sent back: {cause}"))
            };
            let call = Call::new(self.site.canister, method.clone()).arg(self.work(encode).await?);
            let answer = self.query(&call, key).await?;
            let chunk = self.decode::<Option<Chunk>>(answer).await?;
            let chunk =
                chunk.ok_or_else(|| bad_gateway("the streaming callback returns no chunk"))?;
            body.extend_from_slice(&chunk.body);
            next = chunk.token;
        }
        body.shrink_to_fit();
        Ok(())
    }

    async fn update(
        &mut self,
        request: &HttpRequest<'_>,
        body: Bytes,
    ) -> Result<HttpResponse, Refusal> {
        let (canister, mut request) = (self.site.canister, request.clone());
        request.certificate_version = None;
        let update = Update {
            id: secret::random().map_err(Refusal::unavailable)?,
            expiry: clock::now() + (MAX_EXPIRY / 6).as_nanos() as u64,
            sender: Id(Principal::anonymous()),
            canister: Id(canister),
            method: "http_request_update".to_owned(),
            arg: request.encode(),
        };
        let state = self.head.state.clone();
        let (id, height) = match submit_update(self.app, state, update, canister, body).await {
            Ok(Submitted::Durable(id, height)) => (id, height),
            Ok(Submitted::Refused(reject)) => return Err(rejected(&reject)),
            // Each request gets a new id, so here it is not safe to send one again.
            Err(mut refusal) => {
                refusal.cause = refusal.cause.replace(SAFE_TO_REPEAT, "");
                return Err(refusal);
            }
        };
        let late = || Refusal::new(StatusCode::GATEWAY_TIMEOUT, "the update has no response yet");
        self.head = wait_for_response(self.app, &id, height).await?.ok_or_else(late)?;
        self.source.is_hit = false;
        match self.head.state.calls.get(&id).map(|call| call.status.clone()) {
            Some(Status::Replied(reply)) => self.work(move || protocol::decode(&reply)).await,
            Some(Status::Failed { message, error_code, .. }) => {
                Err(bad_gateway(format!("{message} ({error_code})")))
            }
            _ => Err(bad_gateway("the update has run, and its response was dropped to make room")),
        }
    }

    async fn decode<T>(&self, answer: Answer<Response>) -> Result<T, Refusal>
    where
        T: CandidType + DeserializeOwned + Send + 'static,
    {
        self.work(move || protocol::decode(answer.reply().unwrap_or_default())).await
    }

    /// Runs `job` off the threads that serve hits. Its error is the canister's fault.
    async fn work<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> Result<T, String> + Send + 'static,
    ) -> Result<T, Refusal> {
        let done = self.app.chores.run(Chore::Page, job).await;
        done.map_err(Refusal::overload("pages to verify"))?.map_err(bad_gateway)
    }
}
