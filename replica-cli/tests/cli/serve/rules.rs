//! Limits and other rules that a log keeps.

#[cfg(target_os = "linux")]
use rustix::process::{Resource, Rlimit, getrlimit, prlimit};

use super::client::{Reply, anonymous, call};
use super::cluster::Cluster;
use super::process::{FIRST, SECOND, Served, assert_mentions, journals, until};
use crate::folder::Folder;

const DURABLE: &[&str] = &["start.jsonl", "--data", "data"];
const LIMIT: &str = "replica_memory_limit_bytes";

#[tokio::test]
async fn limits_change_after_a_crash_and_stay_until_they_are_named_again() {
    let folder = journals();
    folder.serve(DURABLE).write(1).await;

    // Under this limit the first write would have trapped.
    let lowered = folder.serve(&[DURABLE, &["--instruction-limit", "1000"]].concat());
    lowered.write(2).await;
    assert_mentions(lowered.log(), "--instruction-limit 1000");
    lowered.kill();

    folder.serve(DURABLE).ask("spin").await.says("limit of 1000 instructions");
    let raised = folder.serve(&[DURABLE, &["--instruction-limit", "1000000"]].concat());
    assert_eq!(raised.ask("total").await.number(), 1);
}

#[tokio::test]
async fn a_folder_that_holds_more_than_a_new_limit_opens_whole() {
    let folder = journals();
    folder.serve(DURABLE).write(1).await;

    folder.serve(&[DURABLE, &["--memory-limit", "16KiB"]].concat()).stop();

    let served = folder.serve(&[DURABLE, &["--memory-limit", "1GiB"]].concat());
    assert_eq!(served.ask("total").await.number(), 1);
}

#[tokio::test]
async fn replicas_take_the_limits_of_their_log_and_any_can_change_them() {
    let cluster = Cluster::start(1).await;
    let first = cluster.serve(&["--memory-limit", "100MB"]);
    let second = cluster.serve(&[]);
    assert_eq!(second.metric(LIMIT).await, 1e8);

    let height = cluster.serve(&["--memory-limit", "200MB"]).write(1).await;

    for served in [first, second] {
        served.reach(height).await;
        assert_eq!(served.metric(LIMIT).await, 2e8);
    }
}

// It reads /proc.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_new_logs_memory_limit_fits_the_machine_five_times() {
    let about = std::fs::read_to_string("/proc/meminfo").unwrap();
    let kibibytes: f64 = about.split_whitespace().nth(1).unwrap().parse().unwrap();
    let folder = Folder::new();

    let limit = folder.serve(&[]).metric(LIMIT).await;

    assert!(limit > 0.0 && 5.0 * limit < kibibytes * 1024.0, "{limit}");
}

// Only Linux can set the limits of another process.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn lower_limits_rescue_a_log_whose_last_update_exhausts_the_memory() {
    let folder = journals();
    let hog = r#"{"install": "journal", "wasm": "journal.wat"}
                 {"install": "hog", "wasm": "hog.wat"}"#;
    let served = folder.write("start.jsonl", hog).serve(DURABLE);
    let fill = |pages| anonymous(call(candid::Principal::anonymous(), SECOND, "fill", pages));
    served.write(1).await;
    served.send(&fill(1)).await.is(202);
    leave_no_memory(&served);
    let _in_doubt = tokio::spawn(served.request(&fill(100)).send());
    until("the block was stuck", async || served.log().contains("cannot apply a block")).await;
    served.kill();

    let rescued = folder.serve(&[DURABLE, &["--memory-limit", "4MiB"]].concat());

    assert_mentions(rescued.log(), "trap");
    assert!(rescued.metric("replica_memory_bytes").await < 1e6);
    rescued.write(2).await;
    rescued.kill();
    let served = folder.serve(DURABLE);
    assert_eq!(served.ask_at(0, "counts", 3).await.bytes(), [0, 1, 1]);
    assert!(served.metric("replica_memory_bytes").await < 1e6);
}

/// Leaves the process three more MiB.
#[cfg(target_os = "linux")]
fn leave_no_memory(served: &Served) {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", served.process.0.id())).unwrap();
    let used = status.split_once("VmData:").unwrap().1.split_whitespace().next().unwrap();
    let current = Some((used.parse::<u64>().unwrap() + 3 * 1024) * 1024);
    let limit = Rlimit { current, ..getrlimit(Resource::Data) };
    prlimit(Some(served.process.pid()), Resource::Data, limit).unwrap();
}

#[tokio::test]
async fn the_anonymous_principal_is_a_controller_only_while_every_replica_is_open() {
    let folder = Folder::new();
    folder.write("start.jsonl", r#"{"install": "dice", "wasm": "dice.wat"}"#);
    let cluster = Cluster::start_in(folder, 1, "").await;
    let is_open =
        async |served: &Served| Reply::of(served.asking(FIRST, "is_open", 0)).await.number() == 1;
    assert!(is_open(&cluster.serve(&["--creators", "anyone"])).await);

    let closed = cluster.serve(&["--creators", "nobody"]);
    assert!(!is_open(&closed).await);

    let open = cluster.serve(&["--creators", "anyone"]);
    until("the closed replica had its way", async || !is_open(&open).await).await;
}
