//! The first steps of a request: who sent it, and which state it may be answered from.

use std::sync::Arc;

use axum::extract::{FromRequest, Request};
use axum::http::HeaderMap;
use bytes::Bytes;
use candid::Principal;
use host_runtime::Call;

use super::app::Chore;
use super::{App, MIN_HEIGHT, Refusal};
use crate::auth::envelope::{Blob, RequestType};
use crate::auth::{Unverified, Verified};
use crate::clock;
use crate::limits::HEIGHT_WAIT;
use crate::node::Head;

/// A request in one of the IC's envelopes, from a sender who is genuine.
pub struct Signed {
    pub verified: Verified,
    pub headers: HeaderMap,
    /// The canister or subnet in the URL.
    pub destination: Principal,
    pub is_for_subnet: bool,
    pub is_v2: bool,
    /// It counts against the budget, for the copies that the request holds too.
    pub body: Bytes,
}

impl FromRequest<Arc<App>> for Signed {
    type Rejection = Refusal;

    async fn from_request(request: Request, app: &Arc<App>) -> Result<Self, Refusal> {
        let (parts, body) = request.into_parts();
        let mut segments = parts.uri.path().split('/');
        let kind = segments.find(|segment| ["canister", "subnet", "watch"].contains(segment));
        let is_for_subnet = kind == Some("subnet");
        let destination = principal(segments.next().unwrap_or_default())?;
        let is_v2 = parts.uri.path().starts_with("/api/v2/");
        let body = app.read_body(body).await?;
        let now = clock::now();
        let request = Unverified::parse(&body, now).map_err(Refusal::bad_request)?;
        let verified = if request.is_signed() {
            let verifier = Arc::clone(&app.verifier);
            app.chore(Chore::VERIFY, move || request.verify(now, &verifier)).await?
        } else {
            request.verify(now, &app.verifier)
        };
        let verified = verified.map_err(Refusal::bad_request)?;
        Ok(Self { verified, headers: parts.headers, destination, is_for_subnet, is_v2, body })
    }
}

impl Signed {
    /// Moves the canister, the method and the argument out of a request of this type.
    pub fn take(&mut self, wanted: RequestType) -> Result<(Principal, String, Vec<u8>), Refusal> {
        self.check_type(wanted)?;
        let content = &mut self.verified.content;
        let canister = content.canister_id.ok_or_else(|| missing("canister_id"))?;
        let method = content.method_name.take().ok_or_else(|| missing("method_name"))?;
        let Blob(arg) = content.arg.take().ok_or_else(|| missing("arg"))?;
        let is_about_another = self.is_for_subnet || canister == Principal::management_canister();
        if canister != self.destination && !is_about_another {
            return Err(Refusal::bad_request(format!(
                "the request is for canister {canister}, and the URL names {}",
                self.destination
            )));
        }
        Ok((canister, method, arg))
    }

    pub fn take_query(&mut self) -> Result<Call<'static>, Refusal> {
        let (canister, method, arg) = self.take(RequestType::Query)?;
        Ok(Call::new(canister, method).arg(arg).caller(self.verified.content.sender))
    }

    pub fn paths(&self) -> Result<&[Vec<Blob>], Refusal> {
        self.check_type(RequestType::ReadState)?;
        self.verified.content.paths.as_deref().ok_or_else(|| missing("paths"))
    }

    fn check_type(&self, wanted: RequestType) -> Result<(), Refusal> {
        let cause = || format!("this route takes the request_type `{}`", wanted.name());
        let is_wanted = self.verified.content.request_type == wanted;
        is_wanted.then_some(()).ok_or_else(|| Refusal::bad_request(cause()))
    }
}

fn missing(field: &str) -> Refusal {
    Refusal::bad_request(format!("the body is not a request's envelope: missing field `{field}`"))
}

pub fn principal(text: &str) -> Result<Principal, Refusal> {
    Principal::from_text(text)
        .map_err(|cause| Refusal::bad_request(format!("the URL's id is not a principal: {cause}")))
}

impl App {
    /// The latest state, once it has the height that the request asks for.
    pub async fn head_for(&self, headers: &HeaderMap) -> Result<Arc<Head>, Refusal> {
        if let Some(value) = headers.get(MIN_HEIGHT) {
            let wanted = value.to_str().ok().and_then(|digits| digits.parse::<u64>().ok());
            let wanted = wanted.ok_or_else(|| {
                Refusal::bad_request(format!("{MIN_HEIGHT} is not a whole number"))
            })?;
            let mut heights = self.node.heights.subscribe();
            let reached = heights.wait_for(|height| *height >= wanted);
            if tokio::time::timeout(HEIGHT_WAIT, reached).await.is_err() {
                return Err(Refusal::unavailable(format!(
                    "the replica is at height {}, and has not reached {wanted} in {HEIGHT_WAIT:?}",
                    self.node.height()
                )));
            }
        }
        self.head()
    }

    pub fn head(&self) -> Result<Arc<Head>, Refusal> {
        match self.node.health.refusal() {
            Some(cause) => Err(self.unavailable(&cause)),
            None => Ok(self.node.head.load_full()),
        }
    }
}
