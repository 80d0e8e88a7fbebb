//! Requests made by hand, for what an agent would hide or refuse to send.

use std::borrow::Cow;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use candid::Principal;
use ic_agent::identity::{AnonymousIdentity, BasicIdentity};
use ic_agent::{Agent, Identity};
use ic_transport_types::{Envelope, EnvelopeContent, QueryResponse};
use reqwest::RequestBuilder;
use reqwest::header::HeaderMap;
use serde_json::Value;

use super::{FIRST, assert_mentions, until};

pub const MINUTE: Duration = Duration::from_secs(60);

pub fn alice() -> BasicIdentity {
    BasicIdentity::from_raw_key(&[1; 32])
}

pub fn bob() -> BasicIdentity {
    BasicIdentity::from_raw_key(&[2; 32])
}

/// In nanoseconds since 1970.
pub fn from_now(time: Duration) -> u64 {
    (SystemTime::UNIX_EPOCH.elapsed().unwrap() + time).as_nanos() as u64
}

pub fn number(bytes: &[u8]) -> u64 {
    u64::from_le_bytes(bytes.try_into().unwrap())
}

pub fn query(sender: Principal, canister_id: Principal, method: &str, arg: u64) -> EnvelopeContent {
    let (method_name, arg) = (method.to_owned(), arg.to_le_bytes().to_vec());
    let (ingress_expiry, nonce, sender_info) = (from_now(4 * MINUTE), None, None);
    EnvelopeContent::Query {
        ingress_expiry,
        sender,
        canister_id,
        method_name,
        arg,
        nonce,
        sender_info,
    }
}

pub fn call(sender: Principal, canister_id: Principal, method: &str, arg: u64) -> EnvelopeContent {
    let (method_name, arg) = (method.to_owned(), arg.to_le_bytes().to_vec());
    let (ingress_expiry, nonce, sender_info) = (from_now(4 * MINUTE), None, None);
    EnvelopeContent::Call {
        ingress_expiry,
        sender,
        canister_id,
        method_name,
        arg,
        nonce,
        sender_info,
    }
}

pub fn signed(identity: &dyn Identity, content: EnvelopeContent) -> Envelope<'static> {
    let signature = identity.sign(&content).unwrap();
    Envelope {
        content: Cow::Owned(content),
        sender_pubkey: signature.public_key,
        sender_sig: signature.signature,
        sender_delegation: signature.delegations,
    }
}

pub fn anonymous(content: EnvelopeContent) -> Envelope<'static> {
    signed(&AnonymousIdentity, content)
}

/// Replaces the argument of a call or a query.
pub fn with_arg(mut content: EnvelopeContent, bytes: Vec<u8>) -> EnvelopeContent {
    if let EnvelopeContent::Call { arg, .. } | EnvelopeContent::Query { arg, .. } = &mut content {
        *arg = bytes;
    }
    content
}

pub fn read_state(sender: Principal, path: &[&[u8]]) -> EnvelopeContent {
    let paths = vec![path.iter().map(|label| label.to_vec().into()).collect()];
    EnvelopeContent::ReadState { ingress_expiry: from_now(MINUTE), sender, paths }
}

/// The first journal's `write`.
pub fn write(number: u64) -> Envelope<'static> {
    anonymous(call(Principal::anonymous(), FIRST, "write", number))
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    pub async fn try_of(request: RequestBuilder) -> reqwest::Result<Self> {
        let response = request.send().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Self { status, headers, body: response.bytes().await?.to_vec() })
    }

    pub async fn of(request: RequestBuilder) -> Self {
        Self::try_of(request).await.unwrap()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn height(&self) -> u64 {
        self.header("x-replica-height").unwrap().parse().unwrap()
    }

    pub fn cache(&self) -> Option<&str> {
        self.header("x-replica-cache")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn is(&self, status: u16) -> &Self {
        assert_eq!(self.status, status, "{}", self.text());
        self
    }

    #[track_caller]
    pub fn says(&self, part: &str) {
        assert_mentions(self.text(), part);
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.is(200).body).unwrap()
    }

    /// Of a query on the IC's route.
    #[track_caller]
    pub fn bytes(&self) -> Vec<u8> {
        match serde_cbor::from_slice(&self.is(200).body).unwrap() {
            QueryResponse::Replied { reply, .. } => reply.arg,
            rejected => panic!("{rejected:?}"),
        }
    }

    #[track_caller]
    pub fn number(&self) -> u64 {
        number(&self.bytes())
    }
}

#[derive(Clone)]
pub struct Client {
    pub url: String,
    pub http: reqwest::Client,
}

impl Client {
    pub fn new(url: &str) -> Self {
        // A pool would outlive the runtime of the test that filled it, and a new client for each
        // server would read the system's certificates each time.
        static HTTP: LazyLock<reqwest::Client> = LazyLock::new(|| {
            reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0).build().unwrap()
        });
        Self { url: url.to_owned(), http: HTTP.clone() }
    }

    /// At its default settings.
    pub async fn agent(&self, identity: impl Identity + 'static) -> Agent {
        let agent = Agent::builder().with_url(&self.url).with_identity(identity).build().unwrap();
        agent.fetch_root_key().await.unwrap();
        agent
    }

    pub fn address(&self) -> &str {
        self.url.trim_start_matches("http://")
    }

    pub fn to(&self, path: &str) -> RequestBuilder {
        self.http.get(format!("{}{path}", self.url))
    }

    pub async fn get(&self, path: &str) -> Reply {
        Reply::of(self.to(path)).await
    }

    pub fn post(&self, path: &str, body: Vec<u8>) -> RequestBuilder {
        self.http
            .post(format!("{}{path}", self.url))
            .header("content-type", "application/cbor")
            .body(body)
    }

    /// A call goes to the asynchronous route.
    pub fn request(&self, envelope: &Envelope<'_>) -> RequestBuilder {
        let path = match &*envelope.content {
            EnvelopeContent::Query { canister_id, .. } => {
                format!("v3/canister/{canister_id}/query")
            }
            EnvelopeContent::Call { canister_id, .. } => format!("v2/canister/{canister_id}/call"),
            EnvelopeContent::ReadState { .. } => format!("v3/canister/{FIRST}/read_state"),
        };
        self.post(&format!("/api/{path}"), envelope.encode_bytes())
    }

    pub async fn send(&self, envelope: &Envelope<'_>) -> Reply {
        Reply::of(self.request(envelope)).await
    }

    pub fn asking(&self, canister: Principal, method: &str, arg: u64) -> RequestBuilder {
        self.request(&anonymous(query(Principal::anonymous(), canister, method, arg)))
    }

    /// Asks the first journal.
    pub async fn ask(&self, method: &str) -> Reply {
        Reply::of(self.asking(FIRST, method, 0)).await
    }

    pub async fn ask_at(&self, height: u64, method: &str, arg: u64) -> Reply {
        Reply::of(self.asking(FIRST, method, arg).header("x-replica-min-height", height)).await
    }

    /// Returns the height, once the first journal has been written to.
    pub async fn write(&self, number: u64) -> u64 {
        let height = self.send(&write(number)).await.is(202).height();
        self.reach(height).await;
        height
    }

    pub async fn reach(&self, height: u64) {
        until("the height was reached", async || self.get("/health").await.height() >= height)
            .await;
    }

    pub async fn metric(&self, name: &str) -> f64 {
        let text = self.get("/metrics").await.is(200).text();
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("{name} is not in:\n{text}")).parse().unwrap()
    }

    pub async fn until_unready(&self, cause: &str) {
        until(&format!("readiness said {cause:?}"), async || {
            let ready = self.get("/ready").await;
            ready.status == 503 && ready.text().contains(cause)
        })
        .await;
    }

    pub async fn until_ready(&self) {
        until("it was ready", async || self.get("/ready").await.status == 200).await;
    }
}

/// A stream of server-sent events.
pub struct Events(reqwest::Response, String);

impl Events {
    pub async fn open(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Self(response, String::new())
    }

    /// The data of the next event.
    pub async fn next(&mut self) -> Option<Value> {
        loop {
            let Some(end) = self.1.find("\n\n") else {
                self.1 += str::from_utf8(&self.0.chunk().await.unwrap()?).unwrap();
                continue;
            };
            let event: String = self.1.drain(..end + 2).collect();
            if let Some(data) = event.lines().find_map(|line| line.strip_prefix("data: ")) {
                return Some(serde_json::from_str(data).unwrap());
            }
        }
    }
}
