//! A canister that takes much time or memory, beside one that does not.

use candid::Principal;
use ic_agent::Agent;
use tokio::task::JoinHandle;

use super::client::{Client, Reply, alice, anonymous, call, number};
use super::cluster::Cluster;
use super::process::{SECOND, assert_mentions, until};
use crate::folder::Folder;

/// Turns of the hog's loop: past a slice, and past any limit.
const LONG: u64 = 2_000_000;
const ENDLESS: u64 = 1 << 62;
const DURABLE: &[&str] = &["start.jsonl", "--data", "data"];
const START: &str = r#"{"install": "journal", "wasm": "journal.wat"}
{"install": "hog", "wasm": "hog.wat"}"#;

fn journal_and_hog() -> Folder {
    let folder = Folder::new();
    folder.write("start.jsonl", START);
    folder
}

/// Sends an update to the hog, and does not wait for it.
fn tell_hog(client: &Client, method: &str, arg: u64) -> JoinHandle<reqwest::Result<Reply>> {
    let update = anonymous(call(Principal::anonymous(), SECOND, method, arg));
    tokio::spawn(Reply::try_of(client.request(&update)))
}

async fn work(agent: &Agent, turns: u64) -> Result<u64, String> {
    let reply = agent.update(&SECOND, "work").with_arg(turns.to_le_bytes()).await;
    reply.map(|bytes| number(&bytes)).map_err(|error| error.to_string())
}

async fn until_long_messages(client: &Client, count: f64) {
    until("the long messages were counted", async || {
        client.metric("replica_long_messages").await == count
    })
    .await;
}

async fn hogs_total(client: &Client, height: u64) -> u64 {
    Reply::of(client.asking(SECOND, "total", 0).header("x-replica-min-height", height))
        .await
        .number()
}

/// The loop takes many seconds to run out, and the test ends long before it does.
#[tokio::test]
async fn neither_another_canister_nor_a_stop_nor_a_start_waits_for_an_endless_message() {
    for method in ["work", "work_in_heartbeat"] {
        let folder = journal_and_hog();
        let served = folder.serve(DURABLE);
        tell_hog(&served, method, ENDLESS);
        until_long_messages(&served, 1.0).await;
        served.write(1).await;
        served.kill();

        let replayed = folder.serve(DURABLE);
        replayed.write(2).await;
        replayed.stop();

        let restored = folder.serve(DURABLE);
        restored.write(3).await;
        assert_eq!(restored.ask("total").await.number(), 3);
        assert_eq!(restored.metric("replica_long_messages").await, 1.0);
    }
}

#[tokio::test]
async fn the_log_takes_only_so_many_updates_for_a_canister_that_is_held() {
    let folder = journal_and_hog();
    let served = folder.serve(DURABLE);
    tell_hog(&served, "work", ENDLESS);
    until_long_messages(&served, 1.0).await;

    (0..20).for_each(|turns| drop(tell_hog(&served, "work", turns)));

    until("16 waited in the state, and 4 outside the log", async || {
        served.metric("replica_updates_total").await == 17.0
            && served.metric("replica_queued_updates").await == 4.0
    })
    .await;
    served.write(1).await;
    assert_eq!(served.metric("replica_updates_total").await, 18.0);
}

#[tokio::test]
async fn long_updates_get_their_responses_outlive_a_kill_and_replay_from_a_recording() {
    let folder = journal_and_hog();
    let flags =
        [DURABLE, &["--instruction-limit", "100000000", "--record", "traffic.jsonl"]].concat();
    let served = folder.serve(&flags);
    let agent = served.agent(alice()).await;

    let (long, endless, short) =
        tokio::join!(work(&agent, LONG), work(&agent, ENDLESS), work(&agent, 1));
    let height = tell_hog(&served, "work", LONG).await.unwrap().unwrap().is(202).height();

    assert_eq!(long.unwrap() + short.unwrap(), 1 + 2);
    assert_mentions(endless.unwrap_err(), "exceeded the limit of 100000000");
    assert_eq!(hogs_total(&served, height).await, 3);
    served.write(1).await;
    until("it was recorded", async || folder.read("traffic.jsonl").contains("\"write\"")).await;
    served.kill();
    assert_eq!(hogs_total(&folder.serve(&flags).client, 0).await, 3);
    assert_eq!(folder.read("traffic.jsonl").matches(&format!(r#""resume":"{SECOND}""#)).count(), 3);
    folder.replica(&["run", "traffic.jsonl", "--instruction-limit", "100000000"]).exits(0);
}

#[tokio::test]
async fn replicas_of_one_log_agree_on_long_messages() {
    let cluster = Cluster::start(1).await;
    cluster.folder.write("start.jsonl", START);
    let flags = ["--instruction-limit", "100000000", "--checkpoint-every", "5"];
    let replicas = [(); 2].map(|()| cluster.serve(&flags));

    let mut height = 0;
    for (turn, turns) in [LONG, ENDLESS, LONG, LONG, ENDLESS, 1].into_iter().enumerate() {
        let update = tell_hog(&replicas[turn % 2], "work", turns + turn as u64);
        height = update.await.unwrap().unwrap().is(202).height();
    }

    let joiner = cluster.serve(&flags);
    for replica in replicas.iter().chain([&joiner]) {
        assert_eq!(hogs_total(replica, height).await, 4);
        replica.until_ready().await;
        assert!(!replica.log().contains("differs"), "{}", replica.log());
    }
}

#[tokio::test]
async fn memory_that_runs_short_is_reported_with_the_largest_canister() {
    let folder = journal_and_hog();
    let limits = ["--memory-limit", "8MiB", "--canister-memory-limit", "7MiB"];
    let served = folder.serve(&[DURABLE, &limits].concat());

    for pages in [105, 10] {
        tell_hog(&served, "fill", pages).await.unwrap().unwrap().is(202);
    }

    until("it warned", async || served.log().contains(&format!("The largest is {SECOND}"))).await;
    let largest = served.metric("replica_largest_canister_bytes").await;
    assert_eq!((largest / 65_536.0).floor(), 105.0);
    assert!((largest..8_388_608.0).contains(&served.metric("replica_memory_bytes").await));
    served.write(1).await;
}

/// Only a debug build has the switch.
#[cfg(all(target_os = "linux", debug_assertions))]
#[tokio::test]
async fn an_endless_message_holds_up_nobody_where_threads_have_no_priority_as_on_macos() {
    let folder = journal_and_hog();
    let mut command = folder.command(&super::process::serve_args(DURABLE));
    let served = folder.spawn(command.env("REPLICA_AS_MACOS", "1")).wait();
    tell_hog(&served, "work", ENDLESS);
    until_long_messages(&served, 1.0).await;

    served.write(1).await;

    assert_eq!(served.ask("total").await.number(), 1);
    let threads = std::fs::read_dir(format!("/proc/{}/task", served.process.0.id())).unwrap();
    let stats = threads.flat_map(|thread| std::fs::read_to_string(thread?.path().join("stat")));
    let niceness = |stat: String| Some(stat.rsplit_once(") ")?.1.split(' ').nth(16)?.to_owned());
    assert_eq!(stats.filter_map(niceness).collect::<std::collections::HashSet<_>>().len(), 1);
}
