//! The calls to a canister that one request for a page takes. Its queries all see one state.

use std::sync::Arc;

use axum::http::StatusCode;
use bytes::Bytes;
use candid::Principal;
use host_runtime::{Call, Reject, RejectCode};

use super::certification::Check;
use super::page::{Page, length};
use super::protocol::{Chunk, HttpRequest, HttpResponse, Stream};
use super::site::Site;
use crate::auth::MAX_EXPIRY;
use crate::clock;
use crate::http::answers::Source;
use crate::http::app::Chore;
use crate::http::call::{SAFE_TO_REPEAT, Submitted, submit_update, wait_for_response};
use crate::http::permissions::Access;
use crate::http::{App, Refusal};
use crate::limits::{PAGE_BYTES, PAGE_CALLS, SMALL_BODY_BYTES};
use crate::node::{Head, Id, Status, Update};
use crate::secret;

pub struct Visit<'a> {
    app: &'a Arc<App>,
    site: Site,
    access: Access,
    pub head: Arc<Head>,
    pub source: Source,
    calls: usize,
    /// The bytes of the replies so far.
    gathered: usize,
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
    pub fn new(app: &'a Arc<App>, site: Site, access: Access, head: Arc<Head>) -> Self {
        let source = Source { is_hit: true, outlived_update: false };
        Self { app, site, access, head, source, calls: 0, gathered: 0 }
    }

    /// The page, and the parts of its body. `body` is the request's. Without it, the canister may not
    /// upgrade the request to an update.
    pub async fn page(
        &mut self,
        request: &HttpRequest<'_>,
        body: Option<&Bytes>,
    ) -> Result<(Arc<Page>, Vec<Bytes>), Refusal> {
        let Site { canister, is_raw, .. } = self.site;
        let call = Call::new(canister, "http_request").arg(request.encode());
        let mut key = blake3::Hasher::new();
        // No request is the start of another, so the parts cannot run into each other.
        key.update(&[is_raw.into(), canister.len()]).update(canister.as_slice());
        let reply = self.query(&call, key.update(call.key().payload())).await?;
        let (page, parts) = match self.app.pages.get(&key.finalize()) {
            Some(page) => (Arc::clone(&page), vec![reply.slice(page.start.clone())]),
            None => Box::pin(self.make_page(request, body, reply, key)).await?,
        };
        page.check_age().map(|()| (page, parts))
    }

    async fn make_page(
        &mut self,
        request: &HttpRequest<'_>,
        body: Option<&Bytes>,
        mut reply: Bytes,
        mut key: blake3::Hasher,
    ) -> Result<(Arc<Page>, Vec<Bytes>), Refusal> {
        let mut response = self.decode(reply.clone()).await?;
        let is_upgraded = response.is_upgrade;
        if is_upgraded {
            let body =
                body.ok_or_else(|| bad_gateway("the canister upgrades a range to an update"))?;
            reply = self.update(request, body.clone()).await?;
            response = self.decode(reply.clone()).await?;
        }
        let mut parts = vec![response.body.clone()];
        if let Some(stream) = response.stream.take() {
            self.follow(stream, &mut parts, &mut key).await?;
        }
        let key = (!is_upgraded).then(|| key.finalize());
        let remembered = || key.and_then(|key| self.app.pages.get(&key));
        if let Some(page) = remembered() {
            return Ok((page, parts));
        }

        // The response to an update has no certificate, since the update went through the log.
        let check = (!is_upgraded && !self.site.is_raw).then(|| Check {
            canister: self.site.canister,
            request: request.encode(),
            root_key: self.head.state.replica.root_key().to_vec(),
        });
        // The verifier needs a copy of the body in one piece. Only work holds this room, never a client.
        let copied = Some(length(&parts)).filter(|it| check.is_some() && *it > SMALL_BODY_BYTES);
        let room = Arc::clone(&self.app.verifying).acquire_many_owned(copied.unwrap_or(0) as u32);
        let room = room.await.expect("no semaphore is closed");
        if let Some(page) = remembered() {
            return Ok((page, parts));
        }
        let make = move || {
            let _room = room;
            Ok((Arc::new(Page::new(&reply, response, &parts, check)?), parts))
        };
        let (page, parts) = self.work(make).await?;
        key.into_iter().for_each(|key| self.app.pages.put(key, Arc::clone(&page)));
        Ok((page, parts))
    }

    /// Returns the reply, and adds it to `key`.
    async fn query(
        &mut self,
        call: &Call<'static>,
        key: &mut blake3::Hasher,
    ) -> Result<Bytes, Refusal> {
        self.calls += 1;
        if self.calls > PAGE_CALLS {
            return Err(bad_gateway(format!("the page takes more than {PAGE_CALLS} calls")));
        }
        let answer = self.app.answer(&self.head, call).await?;
        self.source.is_hit &= answer.outcome().is_hit();
        self.source.outlived_update |= answer.outlived_update();

        let reply = answer.reply().map_err(rejected)?;
        self.gathered += reply.len();
        if self.gathered > PAGE_BYTES {
            return Err(bad_gateway(format!("the page has more than {PAGE_BYTES} bytes")));
        }
        let hash = answer.reply_sha256().unwrap_or_default();
        key.update(&hash);
        match self.gathered > SMALL_BODY_BYTES {
            true => self.app.lender.lend(&answer, hash, &self.app.responses),
            false => Ok(Bytes::copy_from_slice(reply)),
        }
    }

    async fn follow(
        &mut self,
        Stream { method, token }: Stream,
        parts: &mut Vec<Bytes>,
        key: &mut blake3::Hasher,
    ) -> Result<(), Refusal> {
        let mut next = Some(token);
        while let Some(token) = next {
            let call = Call::new(self.site.canister, method.clone()).arg(token);
            let reply = self.query(&call, key).await?;
            let chunk = self.work(move || Chunk::decode(&reply)).await?;
            parts.push(chunk.body);
            next = chunk.token;
        }
        Ok(())
    }

    /// Returns the reply.
    async fn update(&mut self, request: &HttpRequest<'_>, body: Bytes) -> Result<Bytes, Refusal> {
        let (canister, mut request) = (self.site.canister, request.clone());
        request.certificate_version = None;
        let update = Update {
            id: secret::random().map_err(Refusal::unavailable)?,
            expiry: clock::now() + (MAX_EXPIRY / 5).as_nanos() as u64,
            sender: Id(Principal::anonymous()),
            canister: Id(canister),
            method: "http_request_update".to_owned(),
            arg: request.encode(),
        };
        let state = self.head.state.clone();
        let (id, height) = match submit_update(self.app, self.access, state, update, body).await {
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
            Some(Status::Replied(reply)) => self.app.responses.hold(Bytes::from_owner(reply)),
            Some(Status::Failed { message, error_code, .. }) => {
                Err(bad_gateway(format!("{message} ({error_code})")))
            }
            _ => Err(bad_gateway("the update has run, and its response was dropped to make room")),
        }
    }

    async fn decode(&self, reply: Bytes) -> Result<HttpResponse, Refusal> {
        let canister = self.site.canister;
        self.work(move || HttpResponse::decode(&reply, canister)).await
    }

    /// Runs `job` off the threads that serve hits. Its error is the canister's fault.
    async fn work<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> Result<T, String> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.app.chore(Chore::PAGE, job).await?.map_err(bad_gateway)
    }
}
