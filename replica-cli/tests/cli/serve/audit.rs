//! The audit of hits that rest on tags.

use super::client::{Events, Reply, alice};
use super::cluster::Cluster;
use super::process::{FIRST, Served, assert_mentions, journals, until};
use crate::folder::Folder;

const DURABLE: &[&str] = &["start.jsonl", "--data", "data"];

/// The tags say that no write changes the total.
fn with_wrong_tags() -> Folder {
    let folder = journals();
    let tags = "version = 2\nqueries.total.provides = []\nupdates.write.invalidates = []\n\
                updates.idle.invalidates = []";
    folder.write("wrong.toml", tags);
    folder.write("start.jsonl", r#"{"install": "j", "wasm": "journal.wat", "tags": "wrong.toml"}"#);
    folder
}

/// Whether the total is right straight after a write.
async fn follows_a_write(served: &Served, number: u64) -> bool {
    let before = served.ask("total").await.number();
    served.write(number).await;
    served.ask("total").await.number() > before
}

async fn until_switched_off(served: &Served) {
    until("the rule was switched off", async || served.log().contains("switched off")).await;
    // The block that says so is before this one.
    served.write(100).await;
}

#[tokio::test]
async fn by_default_the_first_wrong_hit_switches_its_rule_off_for_good() {
    let folder = with_wrong_tags();
    let served = folder.serve(DURABLE);

    assert!(!follows_a_write(&served, 1).await);

    until_switched_off(&served).await;
    assert_mentions(served.log(), "changed by update 'write' of canister");
    assert!(follows_a_write(&served, 2).await);
    served.kill();
    let replayed = folder.serve(DURABLE);
    assert!(follows_a_write(&replayed, 3).await);
    replayed.stop();
    assert!(follows_a_write(&folder.serve(DURABLE), 4).await);
}

#[tokio::test]
async fn a_saved_cache_does_not_bring_a_wrong_answer_back() {
    let folder = with_wrong_tags();
    let unaudited = folder.serve(&[DURABLE, &["--audit", "0"]].concat());
    assert!(!follows_a_write(&unaudited, 1).await);
    unaudited.stop();
    let served = folder.serve(DURABLE);
    assert_eq!(served.ask("total").await.number(), 0);
    until_switched_off(&served).await;

    served.kill();

    assert_eq!(folder.serve(DURABLE).ask("total").await.number(), 2);
}

#[tokio::test]
async fn a_rule_that_one_replica_finds_wrong_is_off_on_all() {
    let cluster = Cluster::start_in(with_wrong_tags(), 1, "").await;
    let (auditing, other) = (cluster.serve(&[]), cluster.serve(&["--audit", "0"]));
    assert!(!follows_a_write(&auditing, 1).await);

    until_switched_off(&auditing).await;

    other.write(2).await;
    assert!(follows_a_write(&other, 3).await);
}

#[tokio::test]
async fn a_rule_with_a_record_is_audited_at_once_when_a_new_kind_of_write_comes() {
    let folder = with_wrong_tags();
    let served = folder.serve(&["start.jsonl"]);
    let agent = served.agent(alice()).await;
    let ask_all = async || {
        for arg in 0..400 {
            Reply::of(served.asking(FIRST, "total", arg)).await;
        }
    };
    ask_all().await;
    agent.update(&FIRST, "idle").await.unwrap();
    ask_all().await;
    let audits = async || served.metric("replica_audits_total").await;
    until("the rule had a record", async || audits().await >= 140.0).await;

    served.write(1).await;
    served.ask("total").await;

    until_switched_off(&served).await;
}

#[tokio::test]
async fn a_watcher_is_told_that_its_answer_rests_on_tags_and_then_gets_the_right_one() {
    let folder = with_wrong_tags();
    let served = folder.serve(&["start.jsonl", "--tick", "20ms"]);
    let mut events = Events::open(served.to(&format!("/v1/watch/{FIRST}/total"))).await;
    let mut next = async || {
        let event = events.next().await.unwrap();
        (event["reply_hex"].as_str().unwrap()[..2].to_owned(), event["outlived_update"] == true)
    };
    assert_eq!(next().await, ("00".to_owned(), false));

    served.write(1).await;

    assert_eq!(next().await, ("00".to_owned(), true));
    assert_eq!(next().await, ("01".to_owned(), false));
}

#[tokio::test]
async fn read_sets_keep_answers_and_a_method_that_they_get_wrong_stays_off_after_a_crash() {
    let folder = Folder::empty();
    folder
        .with_canister("tricky")
        .write("start.jsonl", r#"{"install": "c", "wasm": "tricky.wasm"}"#);
    let flags = [DURABLE, &["--read-sets"]].concat();
    let is_kept = async |served: &Served, method: &str| {
        let put = served
            .agent(alice())
            .await
            .update(&FIRST, "put")
            .with_arg(candid::encode_one("b").unwrap())
            .await;
        let reply = served.get(&format!("/v1/query/{FIRST}/{method}?arg=(%22a%22)")).await;
        put.unwrap();
        (reply.cache(), reply.header("x-replica-outlived-update")) == (Some("hit"), Some("true"))
    };
    let served = folder.serve(&flags);

    until("an answer was kept", async || is_kept(&served, "get").await).await;
    until("a method was switched off", async || {
        assert!(!is_kept(&served, "address").await);
        served.log().contains(r#"the read sets of query "address""#)
    })
    .await;

    until("it was audited", async || served.metric("replica_audits_total").await > 0.0).await;
    assert!(is_kept(&served, "get").await || is_kept(&served, "get").await);
    served.kill();
    let served = folder.serve(&flags);
    assert!(!is_kept(&served, "address").await);
    until("an answer was kept again", async || is_kept(&served, "get").await).await;
    assert!(!served.log().contains("switched off"));
}
