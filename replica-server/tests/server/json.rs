//! The routes for people with curl, and the headers.

use std::time::Duration;

use host_runtime::Tracking;
use serde_json::json;

use crate::served::replica;
use crate::support::client::{Events, Reply, alice, bob, query, signed};
use crate::support::{FIRST, Folder, journals};

#[tokio::test]
async fn a_query_takes_and_gives_candid_text() {
    let folder = Folder::empty();
    let trace = [
        json!({"install": "store", "wasm": "store.wasm"}),
        json!({"update": "store", "method": "put", "arg": r#"("é\u{1b}", blob "v")"#}),
    ];
    folder
        .with_canister("store")
        .write("start.jsonl", trace.map(|step| step.to_string()).join("\n"));
    let served = folder.serve();
    let get = async |rest: &str| served.get(&format!("/v1/query/{FIRST}/{rest}")).await;

    let length = json!({"reply": "(1 : nat64)", "reply_hex": "4449444c0001780100000000000000"});
    assert_eq!(get("len").await.json(), length);
    assert_eq!(get("len?arg_hex=4449444c0000").await.cache(), Some("hit"));
    let page = get("list?arg=(null,10)").await;
    page.says("keys = vec {");
    assert!(page.body.iter().all(|byte| byte.is_ascii_graphic() || b" \n".contains(byte)));
    assert_eq!(get("absent").await.json()["reject"]["code"], 5);

    get("list?arg=(true)").await.is(400).says("`arg`");
    get("len?arg_hex=xy").await.is(400).says("`arg_hex`");
    get("len?args=()").await.is(400).says("unknown field `args`");
    served.get("/v1/query/store/len").await.is(400).says("not a principal");
    served.get("/").await.is(404).says("/v1/query/CANISTER/METHOD");
}

#[tokio::test]
async fn an_etag_changes_with_the_answer_and_only_then() {
    let folder = journals();
    let served = folder.serve_with(|it| it.tick(Duration::from_millis(5)));
    let get = async |method: &str, tag: &str| {
        Reply::of(served.to(&format!("/v1/query/{FIRST}/{method}")).header("if-none-match", tag))
            .await
    };
    let (total, now) = (get("total", "").await, get("now", "").await);
    let (total_tag, now_tag) = (total.header("etag").unwrap(), now.header("etag").unwrap());
    served.reach(now.height() + 1).await;

    assert!(get("total", &format!(r#""other", W/{total_tag}"#)).await.is(304).body.is_empty());
    get("now", now_tag).await.is(200);
    served.write(1).await;
    assert_eq!(get("total", total_tag).await.json()["reply_hex"], "0100000000000000");
}

#[tokio::test]
async fn a_watch_sends_an_answer_when_it_changes_and_executes_only_when_it_may_have() {
    let folder = journals();
    let served = folder.serve_with(|it| it.tick(Duration::from_millis(5)));
    let mut events = Events::open(served.to(&format!("/v1/watch/{FIRST}/total"))).await;
    assert_eq!(events.next().await.unwrap()["reply_hex"], "0000000000000000");

    served.reach(served.get("/ready").await.height() + 20).await;
    assert_eq!(served.metric("execution_query_cache_misses_total").await, 1.0);
    served.agent(alice()).await.update(&FIRST, "idle").await.unwrap();
    served.write(1).await;
    assert_eq!(events.next().await.unwrap()["reply_hex"], "0100000000000000");

    served.stop();
    assert_eq!(events.next().await.unwrap()["cause"], "the server is stopping");
}

#[tokio::test]
async fn at_level_full_a_hit_is_revealed_only_on_request() {
    use ic_agent::Identity;
    let folder = journals();
    for (level, reveals, headers) in [
        (Tracking::Environment, false, [Some("miss"), Some("miss")]),
        (Tracking::Full, false, [None, None]),
        (Tracking::Full, true, [Some("miss"), Some("hit")]),
    ] {
        let served = folder
            .serve_with(|it| it.replica(replica().tracking(level)).reveal_shared_hits(reveals));
        for (caller, header) in [alice(), bob()].into_iter().zip(headers) {
            let request = signed(&caller, query(caller.sender().unwrap(), FIRST, "total", 0));
            assert_eq!(served.send(&request).await.cache(), header);
        }
    }
}

#[tokio::test]
async fn an_empty_reply_is_a_hit_like_any_other() {
    let folder = journals();
    let served = folder.serve();
    assert_eq!(served.ask("counts").await.cache(), Some("miss"));
    let second = served.ask("counts").await;
    assert_eq!((second.cache(), second.bytes()), (Some("hit"), vec![]));
}

#[tokio::test]
async fn a_page_on_any_origin_may_call_and_read_the_headers() {
    let folder = journals();
    let served = folder.serve();
    let url = format!("{}/api/v3/canister/{FIRST}/query", served.url);
    let preflight = (served.http.request(reqwest::Method::OPTIONS, url))
        .header("origin", "http://example.org")
        .header("access-control-request-method", "POST")
        .header("access-control-request-headers", "content-type");

    let allowed = Reply::of(preflight).await;
    assert_eq!(allowed.is(200).header("access-control-allow-headers"), Some("*"));
    for reply in [served.ask("total").await, served.get("/absent").await] {
        assert_eq!(reply.header("access-control-allow-origin"), Some("*"));
        assert_eq!(reply.header("access-control-expose-headers"), Some("*"));
    }
}
