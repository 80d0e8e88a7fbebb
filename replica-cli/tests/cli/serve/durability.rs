//! Restarts, crashes, damage and a full disk.

use std::collections::HashMap;
use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use candid::{Decode, Encode, Principal};
use ic_agent::identity::AnonymousIdentity;
use ic_management_canister_types::{CanisterIdRecord, Snapshot};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
#[cfg(target_os = "linux")]
use rustix::process::{Resource, Rlimit, getrlimit, prlimit};
use tokio::task::JoinSet;

use super::client::{Client, Reply, alice, write};
use super::process::{FIRST, SECOND, Served, assert_mentions, journals, until};
use crate::folder::{Ended, Folder};

const DURABLE: &[&str] = &["start.jsonl", "--data", "data"];

/// Oldest first.
fn checkpoints(folder: &Folder) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder.path("data")).unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> =
        paths.filter(|it| it.extension().is_some_and(|it| it == "checkpoint")).collect();
    paths.sort();
    paths
}

fn edit(path: impl Into<PathBuf>, change: impl FnOnce(&mut Vec<u8>)) {
    let path = path.into();
    let mut bytes = fs::read(&path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// A folder with three writes in its log, and with a checkpoint of them if it was stopped.
async fn written(is_stopped: bool) -> Folder {
    let folder = journals();
    let served = folder.serve(DURABLE);
    for number in 0..3 {
        served.write(number).await;
    }
    if is_stopped {
        served.stop()
    } else {
        served.kill()
    }
    folder
}

#[tokio::test]
async fn a_restart_keeps_the_state_the_root_key_the_calls_and_the_cache() {
    let folder = journals();
    let served = folder.serve(DURABLE);
    let (update, root_key) = (write(1), served.agent(alice()).await.read_root_key());
    served.reach(served.send(&update).await.height()).await;
    assert_eq!(served.ask("total").await.cache(), Some("miss"));
    assert_mentions(folder.refusal(DURABLE), "another replica is running on data");
    served.stop();

    let served = folder.serve(DURABLE);
    served.reach(served.send(&update).await.is(202).height()).await;
    let total = served.ask("total").await;
    assert_eq!((total.number(), total.cache()), (1, Some("hit")));
    assert_eq!(served.agent(alice()).await.read_root_key(), root_key);
}

/// What clients were told, over all of a log's lives.
#[derive(Default)]
pub struct Witness {
    pub sent: AtomicU64,
    pub acknowledged: Mutex<Vec<u64>>,
    /// By height and method.
    pub answers: Mutex<HashMap<(u64, &'static str), u64>>,
}

impl Witness {
    /// Asks, and checks the answer against any earlier one at that height.
    pub async fn ask(&self, client: &Client, method: &'static str) -> Option<u64> {
        let reply = Reply::try_of(client.asking(FIRST, method, 0))
            .await
            .ok()
            .filter(|it| it.status == 200)?;
        let earlier = self.answers.lock().unwrap().insert((reply.height(), method), reply.number());
        assert_eq!(earlier.unwrap_or(reply.number()), reply.number());
        Some(reply.number())
    }

    /// Every acknowledged write is there, none is there twice, and the total agrees.
    pub async fn check(&self, client: &Client, height: u64) {
        let counts = client.ask_at(height, "counts", self.sent.load(Relaxed)).await.bytes();
        assert!(counts.iter().all(|count| *count <= 1), "an update was applied twice");
        for number in self.acknowledged.lock().unwrap().iter() {
            assert_eq!(counts[*number as usize], 1, "update {number} was lost");
        }
        let total = counts.iter().map(|count| u64::from(*count)).sum();
        assert_eq!(self.ask(client, "total").await, Some(total));
    }
}

#[tokio::test]
async fn two_hundred_kills_under_load_lose_nothing_and_give_no_wrong_answer() {
    let (folder, witness) = (journals(), Arc::new(Witness::default()));
    let flags = [DURABLE, &["--checkpoint-every", "8", "--tick", "5ms", "--audit", "1"]].concat();
    let mut random = ChaCha8Rng::seed_from_u64(9);
    let mut unanswered = Vec::new();
    for _ in 0..200 {
        if random.random_ratio(1, 4) {
            let _killed_while_it_recovers = folder.begin_serving(&flags);
            std::thread::sleep(Duration::from_micros(random.random_range(0..40_000)));
        }
        let served = folder.serve(&flags);
        witness.check(&served, 0).await;

        let (mut load, before) = (JoinSet::new(), witness.acknowledged.lock().unwrap().len());
        for _ in 0..3 {
            let (client, witness, mut retry) =
                (served.client.clone(), Arc::clone(&witness), unanswered.pop());
            load.spawn(async move {
                loop {
                    let (number, update) = retry.take().unwrap_or_else(|| {
                        let number = witness.sent.fetch_add(1, Relaxed);
                        (number, write(number))
                    });
                    match Reply::try_of(client.request(&update)).await {
                        Ok(reply) => _ = reply.is(202),
                        Err(_) => return (number, update),
                    }
                    witness.acknowledged.lock().unwrap().push(number);
                    for method in ["total", "order", "now"] {
                        witness.ask(&client, method).await;
                    }
                }
            });
        }
        until("there was load", async || witness.acknowledged.lock().unwrap().len() > before).await;
        tokio::time::sleep(Duration::from_micros(random.random_range(0..80_000))).await;
        assert!(!served.log().contains("ERROR"), "{}", served.log());
        served.kill();
        unanswered = load.join_all().await;
    }

    witness.check(&folder.serve(&flags), 0).await;
}

#[tokio::test]
async fn an_idle_replica_keeps_two_checkpoints_and_only_the_blocks_since_the_older() {
    let folder = journals();
    let flags = [DURABLE, &["--checkpoint-every", "20", "--tick", "1ms"]].concat();
    let served = folder.serve(&flags);
    until("there were many", async || served.metric("replica_checkpoints_total").await >= 5.0)
        .await;
    served.stop();

    let kept = checkpoints(&folder);
    assert_eq!(kept.len(), 2);
    fs::remove_file(&kept[1]).unwrap();
    folder.serve(DURABLE).stop();
    // The first checkpoint would need blocks that are gone.
    let fresh = journals();
    fs::copy(folder.path("data/root.key"), fresh.path("root.key")).unwrap();
    fresh.serve(&[DURABLE, &["--root-key", "root.key"]].concat()).kill();
    checkpoints(&folder).iter().for_each(|path| fs::remove_file(path).unwrap());
    let first = checkpoints(&fresh).remove(0);
    fs::copy(&first, folder.path("data").join(first.file_name().unwrap())).unwrap();
    assert_mentions(folder.refusal(DURABLE), "block 2 of data/log.redb is missing");
}

#[tokio::test]
async fn a_damaged_checkpoint_gives_way_to_the_one_before_it() {
    let damages: [fn(&mut Vec<u8>); _] = [
        |bytes| bytes[200] ^= 1,
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| *bytes.last_mut().unwrap() ^= 1,
        Vec::clear,
    ];
    for damage in damages {
        let folder = written(true).await;
        edit(checkpoints(&folder).pop().unwrap(), damage);

        let served = folder.serve(DURABLE);
        assert_mentions(served.log(), "looking for an older one");
        assert_eq!(served.ask("total").await.number(), 3);
        served.stop();
        fs::remove_file(checkpoints(&folder).pop().unwrap()).unwrap();
        assert_eq!(folder.serve(DURABLE).ask("total").await.number(), 3, "the sound one was kept");

        checkpoints(&folder)
            .into_iter()
            .for_each(|path| fs::write(path, "these are not checkpoints").unwrap());
        assert_mentions(folder.refusal(DURABLE), "no checkpoint that can be restored");
    }
}

#[tokio::test]
async fn a_torn_or_lost_tail_is_never_passed_over_in_silence() {
    let flip_a_write = |bytes: &mut Vec<u8>| {
        let starts: Vec<_> =
            (0..bytes.len()).filter(|at| bytes[*at..].starts_with(b"\x05write")).collect();
        starts.into_iter().for_each(|at| bytes[at + 1] ^= 1);
    };
    let damages: [fn(&mut Vec<u8>); _] =
        [flip_a_write, |bytes| bytes.truncate(5_000), |bytes| bytes[4_096..].fill(0), Vec::clear];
    for damage in damages {
        let folder = written(false).await;
        edit(folder.path("data/log.redb"), damage);

        let refusal = folder.refusal(DURABLE);
        assert_mentions(&refusal, "data/log.redb");
        assert_mentions(refusal.to_lowercase(), "restore a backup");
    }
}

#[tokio::test]
async fn a_log_that_has_gone_back_starts_only_once_the_loss_is_accepted() {
    let folder = written(false).await;
    fs::copy(folder.path("data/log.redb"), folder.path("older.redb")).unwrap();
    folder.serve(DURABLE).write(3).await;
    fs::copy(folder.path("older.redb"), folder.path("data/log.redb")).unwrap();

    assert_mentions(folder.refusal(DURABLE), "the tail of data/log.redb is lost");
    fs::remove_file(folder.path("data/acknowledged")).unwrap();
    assert_eq!(folder.serve(DURABLE).ask("total").await.number(), 3);
}

// Only Linux can set the limits of another process.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_disk_that_takes_no_more_refuses_updates_until_it_does() {
    let folder = journals();
    // A limit on the size of files stands in for a full disk, since mounting one needs root.
    let served = folder.serve(DURABLE);
    let limit = |current| {
        let limit = Rlimit { current, ..getrlimit(Resource::Fsize) };
        prlimit(Some(served.process.pid()), Resource::Fsize, limit).unwrap();
    };
    served.write(0).await;

    limit(Some(4_000));
    let refused = write(1);
    served.send(&refused).await.is(503).says("File too large");
    served.until_unready("cannot write log.redb").await;
    for reply in [served.send(&refused).await, served.get("/ready").await] {
        assert!(!reply.is(503).text().contains("data/"), "{}", reply.text());
    }
    until("the path was logged", async || served.log().contains("data/log.redb")).await;
    assert_eq!(served.ask("total").await.number(), 1);

    limit(getrlimit(Resource::Fsize).current);
    served.until_ready().await;
    served.send(&refused).await.is(202);
    served.kill();
    assert_eq!(folder.serve(DURABLE).ask("total").await.number(), 2);
}

#[tokio::test]
async fn a_checkpoint_and_the_root_key_are_a_whole_backup() {
    let (folder, copy) = (written(true).await, Folder::empty());
    let newest = checkpoints(&folder).pop().unwrap();
    fs::create_dir(copy.path("data")).unwrap();
    fs::copy(&newest, copy.path("data").join(newest.file_name().unwrap())).unwrap();
    assert_mentions(copy.refusal(&["--data", "data"]), "cannot read data/root.key");
    copy.write("data/root.key", "ab".repeat(32));
    assert_mentions(copy.refusal(&["--data", "data"]), "another root key");
    copy.write("data/root.key", folder.read("data/root.key"));

    copy.serve(&["--data", "data"]).write(3).await;
    assert_eq!(copy.serve(&["--data", "data"]).ask("total").await.number(), 4);
    let restore = serde_json::json!({"restore": newest}).to_string();
    let total =
        format!(r#"{{"query": "{FIRST}", "method": "total", "expect_hex": "0300000000000000"}}"#);
    copy.run(&[&restore, &total], &[]).exits(0);
    copy.run(&[&restore, &restore], &[]).exits(2).reports("first step");
}

/// It has a checkpoint with two writes, a third in the log only, and a cache.
#[tokio::test]
async fn a_data_folder_of_format_1_opens_whole() {
    let folder = Folder::new();
    Ended::of(folder.program("tar").args(["-xzf", "data-v1.tar.gz"])).exits(0);
    assert!(File::open(folder.path("data/answers.cache")).is_ok());

    let served = folder.serve(&["--data", "data"]);

    assert_eq!(served.ask_at(0, "counts", 4).await.bytes(), [0, 1, 1, 1]);
    assert_eq!(served.ask("order").await.number(), (31 + 2) * 31 + 3);
    assert_mentions(served.log(), "loaded 1 cached answers");
}

/// Each checkpoint has a write, a snapshot of the journal and tags. Each log then has another write,
/// a long message of the hog's, and a third write. That of format 3 also has a change of limits, a draw,
/// and a declaration that was switched off.
#[tokio::test]
async fn data_folders_of_formats_2_and_3_and_their_recordings_open_whole() {
    opens_whole("data-v2.tar.gz").await;
    let (_folder, served) = opens_whole("data-v3.tar.gz").await;

    served.ask("spin").await.says("123456789 instructions");
    for query in ["total", "order"] {
        let before = served.ask(query).await.number();
        served.write(before % 1_000).await;
        assert_ne!(served.ask(query).await.number(), before);
    }
}

async fn opens_whole(sample: &str) -> (Folder, Served) {
    let folder = Folder::new();
    Ended::of(folder.program("tar").args(["-xzf", sample])).exits(0);
    folder.replica(&["run", "traffic.jsonl"]).exits(0);

    let served = folder.serve(&["--data", "data"]);

    assert_eq!(served.ask_at(0, "counts", 4).await.bytes(), [0, 1, 1, 1]);
    assert_eq!(Reply::of(served.asking(SECOND, "total", 0)).await.number(), 1);
    let place = ["--url", &served.url, "--canister", &FIRST.to_text()];
    folder.replica(&[&["tags", "get"], &place[..]].concat()).exits(0).prints("queries.whoami");
    let (agent, journal) =
        (served.agent(AnonymousIdentity).await, CanisterIdRecord { canister_id: FIRST });
    let list = agent.update(&Principal::management_canister(), "list_canister_snapshots");
    let list = list.with_effective_canister_id(FIRST).with_arg(Encode!(&journal).unwrap()).await;
    assert_eq!(Decode!(&list.unwrap(), Vec<Snapshot>).unwrap().len(), 1);
    (folder, served)
}

/// Its log has two writes, and then an update that overflowed the native stack of the first release,
/// which could not start on the folder again.
#[tokio::test]
async fn a_data_folder_with_an_update_that_halted_the_first_release_opens_and_goes_on() {
    let folder = Folder::new();
    Ended::of(folder.program("tar").args(["-xzf", "data-v1-overflow.tar.gz"])).exits(0);

    let served = folder.serve(&["--data", "data"]);
    let height = served.write(4).await;

    assert_eq!(served.ask_at(height, "counts", 5).await.bytes(), [0, 1, 1, 0, 1]);
}

#[tokio::test]
async fn a_replica_whose_time_is_ahead_of_the_clock_takes_no_call_that_it_would_drop() {
    let folder = written(true).await;
    // As a clock that was once an hour fast would have left it.
    let (path, replica) = (checkpoints(&folder).pop().unwrap(), host_runtime::Replica::new());
    let bytes = fs::read(&path).unwrap();
    let (mut rest, mut ahead) = (bytes.as_slice(), Vec::new());
    replica.restore(&mut rest).unwrap();
    replica.advance(Duration::from_secs(3600)).unwrap();
    replica.snapshot().write_checkpoint(&mut ahead).unwrap();
    fs::write(path, [&ahead, rest].concat()).unwrap();

    let served = folder.serve(DURABLE);

    served.send(&write(9)).await.is(503).says("ahead of the clock");
    served.until_unready("ahead of the clock").await;
}
