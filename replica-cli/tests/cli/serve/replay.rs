//! A replay gives what was acknowledged, or stops.

use std::fs;

use host_runtime::{Call, Replica};

use super::cluster::Cluster;
use super::process::{FIRST, assert_mentions, journals};
use crate::folder::{Ended, Folder};

const DURABLE: &[&str] = &["start.jsonl", "--data", "data"];

/// Changes the first checkpoint, so that blocks end as they might under a release that executes differently.
fn alter_the_start(folder: &Folder) {
    let (path, replica) = (folder.path(&format!("data/{:020}.checkpoint", 1)), Replica::new());
    let bytes = fs::read(&path).unwrap();
    let (mut rest, mut altered) = (bytes.as_slice(), Vec::new());
    replica.restore_for_replay(&mut rest).unwrap();
    replica.update(&Call::new(FIRST, "write").arg(&9_u64.to_le_bytes())).unwrap().reply().unwrap();
    replica.snapshot().write_checkpoint(&mut altered).unwrap();
    fs::write(path, [&altered, rest].concat()).unwrap();
}

#[tokio::test]
async fn a_replay_that_reaches_another_state_stops_with_the_cause() {
    // The blocks vouch for each other, and the file for the last of them.
    for (writes, keeps_file) in [(3, false), (1, true)] {
        let folder = journals();
        let served = folder.serve(&[DURABLE, &["--tick", "60s"]].concat());
        for number in 0..writes {
            served.write(number).await;
        }
        served.kill();
        alter_the_start(&folder);
        if !keeps_file {
            fs::remove_file(folder.path("data/acknowledged")).unwrap();
        }

        for _ in 0..2 {
            assert_mentions(
                folder.refusal(DURABLE),
                "another state than the one that was acknowledged",
            );
        }
    }
}

fn copy(folder: &Folder, from: &str, to: &str) {
    let _ = fs::remove_dir_all(folder.path(to));
    Ended::of(folder.program("cp").args(["-R", from, to])).exits(0);
}

#[tokio::test]
async fn a_replica_with_a_folder_refuses_a_stream_that_has_lost_what_it_acknowledged() {
    let mut cluster = Cluster::start(1).await;
    let urls = cluster.urls();
    let durable = Cluster::flags(&urls, &["--data", "data", "--tick", "60s"]);
    cluster.folder.serve(&durable).write(1).await;
    copy(&cluster.folder, "n0", "synced");
    let served = cluster.folder.serve(&durable);
    let lost = served.write(2).await;
    served.kill();

    for is_wiped in [false, true] {
        cluster.kill(0);
        copy(&cluster.folder, "synced", "n0");
        if is_wiped {
            fs::remove_dir_all(cluster.folder.path("n0")).unwrap();
        }
        cluster.revive(0).await;
        assert_mentions(cluster.folder.refusal(&durable), "the tail of the stream is lost");

        // A replica that cannot know of the loss goes on past it, and then stores a checkpoint.
        let unaware = cluster.serve(&[]);
        for number in 10..12 + lost {
            unaware.write(number).await;
        }
        assert_mentions(cluster.folder.refusal(&durable), "NATS has lost blocks");
        unaware.stop();
        assert_mentions(cluster.folder.refusal(&durable), "NATS has lost blocks");
    }

    fs::remove_file(cluster.folder.path("data/acknowledged")).unwrap();
    cluster.folder.serve(&durable).write(3).await;
}

#[tokio::test]
async fn replaying_the_blocks_of_another_release_is_logged() {
    let folder = Folder::new();
    Ended::of(folder.program("tar").args(["-xzf", "data-v2.tar.gz"])).exits(0);

    assert_mentions(folder.serve(&["--data", "data"]).log(), r#"from release "0.1.0""#);
}
