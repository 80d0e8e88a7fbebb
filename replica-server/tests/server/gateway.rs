//! Canisters' web pages.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use candid::{CandidType, Encode, Int, Principal, Reserved};
use replica_server::ServerBuilder;
use reqwest::{Method, RequestBuilder};
use serde_bytes::ByteBuf;

use crate::served::{Served, free_port};
use crate::support::client::{Client, Reply, alice};
use crate::support::{FIRST, Folder, SECOND, until};

const ASSETS: Principal = FIRST;
const PUPPET: Principal = SECOND;
const QUERY: u8 = 0;
const UPDATE: u8 = 1;

#[derive(CandidType, Clone)]
struct HttpResponse<S = Strategy> {
    status_code: u16,
    headers: Vec<(String, String)>,
    body: ByteBuf,
    upgrade: Option<bool>,
    streaming_strategy: Option<S>,
}

#[derive(CandidType, Clone)]
enum Strategy<T = Token> {
    Callback { callback: Callback, token: T },
}

/// Candid puts `slot` last.
#[derive(CandidType, Clone)]
struct Token {
    key: Option<String>,
    slot: u8,
}

#[derive(CandidType)]
struct Chunk<T = Token> {
    body: ByteBuf,
    token: Option<T>,
}

candid::define_function!(Callback : (Token) -> (Chunk) query);

fn ok(body: &str) -> HttpResponse {
    response(body, None)
}

fn response<S>(body: &str, streaming_strategy: Option<S>) -> HttpResponse<S> {
    let (headers, body) = (Vec::new(), ByteBuf::from(body));
    HttpResponse { status_code: 200, headers, body, upgrade: None, streaming_strategy }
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
    fn new() -> Self {
        Self::with(|settings| settings)
    }

    fn with(set: fn(ServerBuilder) -> ServerBuilder) -> Self {
        // A slot takes 33 pages.
        Self::with_puppet(("(memory 256)", "(memory 1200)"), set)
    }

    /// Replaces one text in the puppet's source with another.
    fn with_puppet((old, new): (&str, &str), set: fn(ServerBuilder) -> ServerBuilder) -> Self {
        let folder = Folder::new();
        folder.write("puppet.wat", folder.read("puppet.wat").replace(old, new));
        let install = |name, wasm| format!(r#"{{"install": "{name}", "wasm": "{wasm}"}}"#);
        let trace = [install("assets", "assets.wasm"), install("puppet", "puppet.wat")];
        folder.with_canister("assets").write("start.jsonl", trace.join("\n"));
        let served = folder.serve_with(|it| set(it.gateway_listen(free_port())));
        Self { gateway: served.gateway(), served, _folder: folder }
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

    /// Makes the puppet stream "one " and then `part`, `times` times over.
    async fn stream(&self, part: &[u8], times: u8) {
        self.set(QUERY, streaming(PUPPET, 2)).await;
        for slot in 2..times + 2 {
            self.set(slot, chunk(part, (slot <= times).then_some(slot + 1))).await;
        }
    }

    /// A certificate lasts until the minute is over, so one repeat may miss.
    async fn hit(&self, path: &str) -> Reply {
        let reply = self.get(ASSETS, path).await;
        if reply.cache() == Some("hit") { reply } else { self.get(ASSETS, path).await }
    }
}

#[tokio::test]
async fn a_certified_page_hits_until_an_update_changes_it() {
    let web = Web::new();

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
    let web = Web::new();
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
    let web = Web::new();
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
    let web = Web::new();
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
    let web = Web::new();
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
    let web = Web::new();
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
    let web = Web::new();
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
    let web = Web::with(|it| it.gateway_domain("Example.org"));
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

#[tokio::test]
async fn a_preflight_is_the_canisters_if_that_is_valid_and_else_the_gateways() {
    let web = Web::new();
    let preflight = async || {
        let request = web.gateway.http.request(Method::OPTIONS, &web.gateway.url);
        let reply = Reply::of(request.header("host", format!("{PUPPET}.raw.localhost"))).await;
        assert!(reply.body.is_empty());
        assert!(reply.header("access-control-allow-headers").unwrap().contains("content-type"));
        (reply.status, reply.header("access-control-allow-origin").unwrap().to_owned())
    };
    let allowing =
        |response| with_headers(response, &[("access-control-allow-origin", "http://a")]);

    assert_eq!(preflight().await, (200, "*".into()), "it traps");
    for invalid in
        [ok(""), allowing(ok("body")), allowing(HttpResponse { status_code: 404, ..ok("") })]
    {
        web.set(QUERY, invalid).await;
        assert_eq!(preflight().await, (200, "*".into()));
    }
    web.set(QUERY, allowing(HttpResponse { status_code: 204, ..ok("") })).await;
    assert_eq!(preflight().await, (204, "http://a".into()));
}

#[tokio::test]
async fn a_page_on_another_origin_can_read_an_error() {
    let web = Web::new();
    for (canister, status) in [(ASSETS, 200), (PUPPET, 502), (Principal::from_slice(b"no"), 404)] {
        let reply = web.get(canister, "/").await;
        assert_eq!(reply.is(status).header("access-control-allow-origin"), Some("*"));
        assert!(reply.header("access-control-expose-headers").unwrap().contains("content-range"));
    }
}

#[tokio::test]
async fn a_headers_value_may_be_any_text() {
    let web = Web::new();
    web.set(QUERY, with_headers(ok(""), &[("x-title", "Grüße, 世界")])).await;
    assert_eq!(web.raw().await.is(200).headers["x-title"].as_bytes(), "Grüße, 世界".as_bytes());
}

/// Its callback's chunk has the callback's argument as its body, so a page shows what was sent back.
const MIRROR: &str = r#"(func (export "canister_query mirror")
    (i64.store (i32.const 0) (i64.const 0x6c7b6d024c444944))
    (i64.store (i32.const 8) (i64.const 0x01000488edf5a201))
    (i32.store (i32.const 16) (i32.const 0x8001))
    (i32.store8 (i32.const 17) (i32.or (call $arg_size) (i32.const 128)))
    (i32.store8 (i32.const 18) (i32.or (i32.shr_u (call $arg_size) (i32.const 7)) (i32.const 128)))
    (i32.store8 (i32.const 19) (i32.shr_u (call $arg_size) (i32.const 14)))
    (call $arg_copy (i32.const 20) (i32.const 0) (call $arg_size))
    (call $append (i32.const 0) (i32.add (call $arg_size) (i32.const 20)))
    (call $reply))"#;

#[tokio::test]
async fn a_streaming_token_of_any_type_goes_back_as_it_came() {
    #[derive(CandidType, serde::Deserialize, Clone, Debug, PartialEq)]
    enum Mixed {
        Empty,
        Number(Int, f32, i16),
        Named { name: String, owner: Principal, ignored: Reserved },
        Call(Callback),
        Nested(Vec<Mixed>),
    }
    async fn check<T>(web: &Web, token: T)
    where
        T: CandidType + for<'a> serde::Deserialize<'a> + Clone + PartialEq,
    {
        let callback = Callback::new(PUPPET, "mirror".to_owned());
        let strategy = Strategy::Callback { callback, token: token.clone() };
        web.set(QUERY, response("", Some(strategy))).await;
        let sent = web.raw().await.is(200).body.clone();

        assert!(candid::decode_one::<T>(&sent).unwrap() == token);
        let mut value = candid::ser::ValueSerializer::new();
        token.idl_serialize(&mut value).unwrap();
        assert!(sent.ends_with(value.get_result()));
    }
    let web = Web::with_puppet(("(func $byte", &format!("{MIRROR} (func $byte")), |it| it);
    let named = Mixed::Named { name: "é".into(), owner: ASSETS, ignored: Reserved };
    let call = Mixed::Call(Callback::new(ASSETS, "f".to_owned()));
    let number = Mixed::Number((-300).into(), 0.5, -2);

    check(&web, vec![None, Some(7_u8)]).await;
    check(&web, vec![Mixed::Empty, number, Mixed::Nested(vec![named, call])]).await;
    check(&web, (Vec::<String>::new(), None::<u64>, Some(None::<bool>))).await;
    check(&web, ByteBuf::from(vec![7; 300_000])).await;
    check(&web, ()).await;

    // The same goes for the token in a chunk. Its last byte makes the puppet trap with it.
    let token = (vec![None, Some("later".to_owned())], 3_u8);
    web.set(QUERY, streaming(PUPPET, 2)).await;
    web.set(2, Chunk { body: ByteBuf::new(), token: Some(token) }).await;
    web.raw().await.is(502).says(r"\u{2}\0\u{1}\u{5}later\u{3}");
}

#[tokio::test]
async fn many_downloads_of_one_large_file_share_its_bytes() {
    let web = Web::new();
    web.stream(&vec![5; 2_000_000], 30).await;

    // None is read before all have begun, and each is another query.
    let mut downloads = Vec::new();
    for browser in 0..8 {
        downloads.push(web.to_raw().header("user-agent", browser).send().await.unwrap());
    }

    for download in downloads {
        assert_eq!(download.status(), 200);
        assert_eq!(download.bytes().await.unwrap().len(), 60_000_004);
    }
}

#[tokio::test]
async fn a_download_may_outlast_the_deadline_while_it_moves() {
    let web = Web::with(|it| it.client_deadline(Duration::from_secs(2)).max_connections(4));
    web.stream(&vec![5; 2_000_000], 10).await;

    let (mut download, mut length) = (web.to_raw().send().await.unwrap(), 0);
    while let Some(part) = download.chunk().await.unwrap() {
        length += part.len();
        tokio::time::sleep(Duration::from_micros(part.len() as u64 / 4)).await;
    }
    assert_eq!(length, 20_000_004);

    // A fifth download finds room only once one that has stalled is dropped.
    let mut stalled = Vec::new();
    until("one was dropped", async || {
        stalled.extend(web.to_raw().send().await.ok().filter(|it| it.status() == 200));
        stalled.len() == 5
    })
    .await;
    let mut broken = 0;
    for download in stalled {
        broken += u32::from(download.bytes().await.is_err());
    }
    assert!(broken > 0);
}

#[tokio::test]
async fn another_site_cannot_have_a_request_upgraded_for_the_anonymous_controller() {
    let reading_caller = r#"(import "ic0" "msg_caller_size" (func (result i32))) (memory"#;
    let web = Web::with_puppet(("(memory", reading_caller), |it| it);
    web.set(QUERY, HttpResponse { upgrade: Some(true), ..ok("") }).await;
    web.set(UPDATE, ok("done")).await;

    Reply::of(web.to_raw().header("origin", "http://localhost:5173")).await.is(200);
    for (name, value) in [("origin", "https://other.example"), ("sec-fetch-site", "cross-site")] {
        Reply::of(web.to_raw().header(name, value)).await.is(403).says("anonymous principal");
        let page = web.to(&format!("{ASSETS}.localhost"), "/").header(name, value);
        Reply::of(page).await.is(200);
    }
}
