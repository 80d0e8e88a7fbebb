//! Canisters' web pages.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use candid::{CandidType, Encode, Principal};
use reqwest::RequestBuilder;
use serde_bytes::ByteBuf;

use super::client::{Client, Reply, alice};
use super::process::{FIRST, SECOND, Served};
use crate::folder::Folder;

const ASSETS: Principal = FIRST;
const PUPPET: Principal = SECOND;
const QUERY: u8 = 0;
const UPDATE: u8 = 1;

#[derive(CandidType, Clone, Default)]
struct HttpResponse {
    status_code: u16,
    headers: Vec<(String, String)>,
    body: ByteBuf,
    upgrade: Option<bool>,
    streaming_strategy: Option<Strategy>,
}

#[derive(CandidType, Clone)]
enum Strategy {
    Callback { callback: Callback, token: Token },
}

/// Candid puts `slot` last.
#[derive(CandidType, Clone)]
struct Token {
    key: Option<String>,
    slot: u8,
}

#[derive(CandidType)]
struct Chunk {
    body: ByteBuf,
    token: Option<Token>,
}

candid::define_function!(Callback : (Token) -> (Chunk) query);

fn ok(body: &str) -> HttpResponse {
    HttpResponse { status_code: 200, body: ByteBuf::from(body), ..HttpResponse::default() }
}

fn with_headers(response: HttpResponse, headers: &[(&str, &str)]) -> HttpResponse {
    let headers = headers.iter().map(|(name, value)| (name.to_string(), value.to_string()));
    HttpResponse { headers: headers.collect(), ..response }
}

fn streaming(canister: Principal, slot: u8) -> HttpResponse {
    let (callback, token) =
        (Callback::new(canister, "chunk".to_owned()), Token { key: None, slot });
    HttpResponse { streaming_strategy: Some(Strategy::Callback { callback, token }), ..ok("one ") }
}

fn chunk(body: impl Into<Vec<u8>>, next: Option<u8>) -> Chunk {
    Chunk {
        body: ByteBuf::from(body),
        token: next.map(|slot| Token { key: Some("k".into()), slot }),
    }
}

struct Web {
    served: Served,
    gateway: Client,
    _folder: Folder,
}

impl Web {
    fn new(flags: &[&str]) -> Self {
        let folder = Folder::new();
        let install = |name, wasm| format!(r#"{{"install": "{name}", "wasm": "{wasm}"}}"#);
        let trace = [install("assets", "assets.wasm"), install("puppet", "puppet.wat")];
        folder.with_canister("assets").write("start.jsonl", trace.join("\n"));
        let served =
            folder.serve(&[&["start.jsonl", "--gateway-listen", "127.0.0.1:0"], flags].concat());
        Self { gateway: served.gateway.clone().unwrap(), served, _folder: folder }
    }

    fn to(&self, host: &str, path: &str) -> RequestBuilder {
        self.gateway.to(path).header("host", format!("{host}:8000"))
    }

    async fn get(&self, canister: Principal, path: &str) -> Reply {
        Reply::of(self.to(&format!("{canister}.localhost"), path)).await
    }

    fn to_raw(&self) -> RequestBuilder {
        self.to(&format!("{PUPPET}.raw.localhost"), "/")
    }

    async fn raw(&self) -> Reply {
        Reply::of(self.to_raw()).await
    }

    async fn update(&self, canister: Principal, method: &str, arg: Vec<u8>) {
        self.served.agent(alice()).await.update(&canister, method).with_arg(arg).await.unwrap();
    }

    async fn set(&self, slot: u8, reply: impl CandidType) {
        self.update(PUPPET, "set", [vec![slot], Encode!(&reply).unwrap()].concat()).await;
    }

    async fn upload(&self, path: &str, content: &[u8]) {
        self.update(ASSETS, "upload", Encode!(&path, &ByteBuf::from(content)).unwrap()).await;
    }

    /// A certificate lasts until the minute is over, so one repeat may miss.
    async fn hit(&self, path: &str) -> Reply {
        let reply = self.get(ASSETS, path).await;
        if reply.cache() == Some("hit") { reply } else { self.get(ASSETS, path).await }
    }
}

#[tokio::test]
async fn a_certified_page_hits_until_an_update_changes_it() {
    let web = Web::new(&[]);

    let (first, second) = (web.get(ASSETS, "/").await, web.hit("/").await);
    web.upload("/index.html", b"new").await;
    let third = web.get(ASSETS, "/").await;

    first.is(200).says("Hello from a canister");
    assert_eq!(first.header("content-type"), Some("text/html"));
    assert_eq!([first.cache(), second.cache(), third.cache()], ["miss", "hit", "miss"].map(Some));
    assert_eq!((second.body, &*third.body), (first.body, &b"new"[..]));
}

#[tokio::test]
async fn a_large_file_is_put_together_from_its_certified_ranges() {
    let web = Web::new(&[]);
    let content: Vec<u8> = (0..2_050_000_u32).map(|n| (n % 251) as u8).collect();
    web.upload("/film", &content).await;

    let whole = web.get(ASSETS, "/film").await;
    let end = web.to(&format!("{ASSETS}.localhost"), "/film").header("range", "bytes=2000000-");

    assert!(whole.is(200).body == content && whole.header("content-range").is_none());
    assert!(Reply::of(end).await.is(206).body == content[2_000_000..]);
    assert_eq!(web.hit("/film").await.cache(), Some("hit"));
}

#[tokio::test]
async fn outside_raw_a_response_must_be_certified_by_its_own_canister() {
    let web = Web::new(&[]);
    let genuine = web.get(ASSETS, "/").await;
    let headers: Vec<_> =
        genuine.headers.iter().map(|(name, it)| (name.as_str(), it.to_str().unwrap())).collect();
    let field = |cbor: &[u8]| format!("certificate=:{}:, tree=:gQA=:", STANDARD.encode(cbor));
    let (huge_map, deep) = (field(&[0xbb, 0, 0, 1, 0, 0, 0, 0, 0]), field(&[0x81; 40_000]));
    let certificate = ("ic-certificate", genuine.header("ic-certificate").unwrap());
    let brackets = "[".repeat(50_000);

    for (headers, cause) in [
        (&[][..], "no certificate"),
        (&headers, "fails verification"),
        (&[("IC-Certificate", &*huge_map)], "cut short"),
        (&[("ic-certificate", &*deep)], "nested"),
        (&[certificate, ("ic-certificateexpression", &brackets)], "nested"),
    ] {
        web.set(QUERY, with_headers(ok(&genuine.text()), headers)).await;
        // Passing it on unverified must not make it count as verified.
        assert_eq!(web.raw().await.is(200).body, genuine.body);
        web.get(PUPPET, "/").await.is(502).says(cause);
    }
    web.get(ASSETS, "/absent").await.is(502).says("`.raw`");
}

#[tokio::test]
async fn a_header_is_in_the_key_or_else_hidden_from_the_canister() {
    let web = Web::new(&[]);
    let ask = async |name, value| Reply::of(web.to_raw().header(name, value)).await;

    assert_eq!(web.raw().await.cache(), None, "its trap shows its argument");
    ask("cookie", "a-secret").await.is(502).says("a-secret");
    assert!(!ask("x-request-id", "a-secret").await.is(502).text().contains("a-secret"));

    web.set(QUERY, ok("page")).await;
    assert_eq!(web.raw().await.cache(), Some("miss"));
    assert_eq!(ask("cache-control", "max-age=0").await.cache(), Some("hit"));
    assert_eq!(ask("x-request-id", "7").await.cache(), Some("hit"));
    assert_eq!(ask("cookie", "user=2").await.cache(), Some("miss"));
}

#[tokio::test]
async fn a_stream_is_followed_through_the_cache_and_within_limits() {
    let web = Web::new(&[]);
    web.set(QUERY, streaming(PUPPET, 2)).await;
    web.set(2, chunk("two ", Some(3))).await;
    web.set(3, Some(chunk("three", None))).await;

    assert_eq!(web.raw().await.is(200).text(), "one two three");
    assert_eq!(web.raw().await.cache(), Some("hit"));
    web.set(3, chunk("four", None)).await;
    assert_eq!(web.raw().await.text(), "one two four");

    web.set(3, chunk("", Some(3))).await;
    web.raw().await.is(502).says("more than 1000 calls");
    web.set(3, chunk(vec![0; 2_000_000], Some(3))).await;
    web.raw().await.is(502).says("more than 67108864 bytes");
    web.set(3, "no chunk").await;
    web.raw().await.is(502).says("no chunk");
    web.set(QUERY, streaming(ASSETS, 2)).await;
    web.raw().await.is(502).says("not a method of this canister");
}

#[tokio::test]
async fn a_request_that_is_upgraded_runs_as_an_update_each_time() {
    let web = Web::new(&[]);
    web.set(QUERY, HttpResponse { upgrade: Some(true), ..ok("ignored") }).await;
    let post = web
        .gateway
        .post("/form", b"the body".to_vec())
        .header("host", format!("{PUPPET}.localhost"));
    Reply::of(post).await.is(502).says("the body");
    web.set(UPDATE, HttpResponse { status_code: 201, ..ok("done") }).await;
    let updates = web.served.metric("replica_updates_total").await;

    for _ in 0..2 {
        let reply = web.get(PUPPET, "/").await;
        assert_eq!((&*reply.is(201).text(), reply.cache()), ("done", Some("miss")));
    }
    assert_eq!(web.served.metric("replica_updates_total").await, updates + 2.0);
}

#[tokio::test]
async fn a_canister_cannot_break_the_framing_or_speak_for_the_server() {
    let web = Web::new(&[]);
    let ours = [
        ("content-length", "1"),
        ("transfer-encoding", "chunked"),
        ("x-replica-outlived-update", "true"),
    ];
    web.set(QUERY, with_headers(ok("whole"), &ours)).await;
    let reply = web.raw().await;
    assert_eq!((&*reply.text(), reply.header("x-replica-outlived-update")), ("whole", None));

    let partial = HttpResponse { status_code: 206, ..ok("ab") };
    for (response, cause) in [
        (with_headers(ok(""), &[("a", "b\r\nset-cookie: c")]), "not valid in HTTP"),
        (with_headers(ok(""), &[("a", "b"); 257]), "more than 256 headers"),
        (HttpResponse { status_code: 101, ..ok("") }, "status 101"),
        (with_headers(partial.clone(), &[("content-range", "bytes 0-9/20")]), "from byte 0"),
        (with_headers(partial, &[("content-range", "bytes 0-1/20")]), "from byte 2"),
    ] {
        web.set(QUERY, response).await;
        web.raw().await.is(502).says(cause);
    }
    web.set(QUERY, 7_u8).await;
    web.raw().await.is(502).says("not an HTTP response");
    web.get(Principal::from_slice(b"absent"), "/").await.is(404).says("IC0301");
}

#[tokio::test]
async fn a_page_shares_its_origin_with_the_ics_interface_and_nothing_else() {
    let web = Web::new(&["--gateway-domain", "Example.org"]);
    web.set(QUERY, ok("the canister's")).await;
    let (host, by_query) = (format!("{PUPPET}.RAW.example.org"), format!("/?canisterId={ASSETS}"));

    Reply::of(web.to(&host, "/metrics")).await.is(200).says("the canister's");
    Reply::of(web.to(&host, "/api/v2/status")).await.is(200).says("root_key");
    web.gateway.get("/metrics").await.is(404);
    web.gateway.get(&by_query).await.is(404);
    web.get(ASSETS, "/").await.is(404);
    web.served.get(&by_query).await.is(404);
    Reply::of(web.served.to("/").header("host", host)).await.is(404);
}
