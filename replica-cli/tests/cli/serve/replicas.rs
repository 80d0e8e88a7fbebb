//! Replicas that share a log.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, RwLock};
use std::time::Duration;

use futures_lite::StreamExt;
use rustix::process::Signal;
use serde_json::json;
use tokio::io::AsyncReadExt;
use tokio::task::JoinSet;

use super::client::{Client, Reply, alice, number, write};
use super::cluster::Cluster;
use super::durability::Witness;
use super::process::{FIRST, Served, Starting, assert_mentions, until};
use crate::support::management::{create, install};

const BUSY: &[&str] = &["--tick", "20ms", "--checkpoint-every", "10"];

#[tokio::test]
async fn replicas_that_start_at_once_share_one_history_and_a_client_reads_its_writes_on_any() {
    let cluster = Cluster::start(1).await;
    let urls = cluster.urls();
    let starting = [(); 3].map(|()| cluster.folder.begin_serving(&Cluster::flags(&urls, &[])));
    let replicas = starting.map(Starting::wait);

    for (turn, writer) in (0..12).zip(replicas.iter().cycle()) {
        let update = write(turn);
        let height = writer.send(&update).await.is(202).height();
        for reader in &replicas {
            reader.send(&update).await.is(202);
            let total = reader.ask_at(height, "total", 0).await;
            assert!(total.height() >= height);
            assert_eq!(total.number(), turn + 1);
        }
    }
    // One replica's key verifies another's answer.
    let moved = ic_agent::Agent::builder().with_url(&replicas[1].url).build().unwrap();
    moved.set_root_key(replicas[0].agent(alice()).await.read_root_key());
    assert_eq!(number(&moved.query(&FIRST, "total").await.unwrap()), 12);
}

#[tokio::test]
async fn a_module_that_is_larger_than_a_message_reaches_every_replica() {
    let cluster = Cluster::start_in(super::process::journals(), 1, "max_payload: 64KB").await;
    let (first, second) = (cluster.serve(&[]), cluster.serve(&[]));
    let agent = first.agent(alice()).await;
    let canister = create(&agent).await.unwrap();

    let padding = format!(r#"(module (@custom "padding" "{}")"#, "x".repeat(1_500_000));
    cluster
        .folder
        .write("large.wat", cluster.folder.read("journal.wat").replace("(module", &padding));
    install(&agent, canister, &cluster.folder.binary("large.wat")).await.unwrap();

    for replica in [second, cluster.serve(&[])] {
        replica.reach(first.get("/ready").await.height()).await;
        assert_eq!(Reply::of(replica.asking(canister, "total", 0)).await.number(), 0);
    }
}

#[tokio::test]
async fn a_new_replica_and_one_that_fell_behind_the_trimmed_log_start_from_a_checkpoint() {
    let cluster = Cluster::start(1).await;
    let (first, sleeper) = (cluster.serve(BUSY), cluster.serve(BUSY));
    sleeper.write(1).await;
    sleeper.process.signal(Signal::STOP);
    // Or else the blocks would wait for it in its socket.
    let stream = cluster.jetstream().await.get_stream("replica").await.unwrap();
    let consumers: Vec<_> = futures_lite::StreamExt::collect(stream.consumer_names()).await;
    for name in consumers {
        stream.delete_consumer(&name.unwrap()).await.unwrap();
    }
    let height = first.write(2).await;
    until("the log was trimmed", async || cluster.stream().await.state.first_sequence > height + 1)
        .await;
    sleeper.process.signal(Signal::CONT);

    let newcomer = cluster.serve(BUSY);
    for replica in [&newcomer, &sleeper] {
        replica.reach(height).await;
        assert_eq!(replica.ask("order").await.number(), 31 + 2);
    }
    assert_mentions(newcomer.log(), "restored the checkpoint");
    until("it was logged", async || sleeper.log().contains("has been trimmed")).await;
    until("there were many", async || first.metric("replica_checkpoints_total").await >= 4.0).await;
    let bucket = cluster.jetstream().await.get_stream("OBJ_replica-checkpoints").await.unwrap();
    until("few were kept", async || bucket.get_info().await.unwrap().state.messages <= 4).await;
}

#[tokio::test]
async fn a_replica_whose_state_differs_stops_serving_and_the_others_go_on() {
    let cluster = Cluster::start(1).await;
    let flags = ["--tick", "20ms", "--checkpoint-every", "100000"];
    let sound = [cluster.serve(&flags), cluster.serve(&flags)];
    // A checkpoint with another balance, as a faulty replica might have stored. No receipt shows that.
    cluster.serve(&flags).stop();
    let bucket = cluster.jetstream().await.get_object_store("replica-checkpoints").await.unwrap();
    let names = bucket.list().await.unwrap().map(|object| object.unwrap().name);
    let name = names.collect::<Vec<_>>().await.into_iter().max().unwrap();
    let (mut bytes, mut altered) = (Vec::new(), Vec::new());
    bucket.get(&name).await.unwrap().read_to_end(&mut bytes).await.unwrap();
    let (replica, mut rest) = (host_runtime::Replica::new(), bytes.as_slice());
    replica.restore_for_replay(&mut rest).unwrap();
    replica.add_cycles(FIRST, 1).unwrap();
    replica.snapshot().write_checkpoint(&mut altered).unwrap();
    bucket.put(&*name, &mut &*[&altered, rest].concat()).await.unwrap();

    let odd = cluster.serve(BUSY);

    odd.until_unready("1 with this one have").await;
    odd.ask("total").await.is(503).says("the state differs from that of other replicas");
    odd.send(&write(0)).await.is(503);
    for replica in &sound {
        replica.until_ready().await;
        assert_eq!(replica.ask("total").await.number(), 0);
    }
    // A sound replica's checkpoint takes as long to be stored as the odd one's would have.
    let [stopped, _running] = sound;
    stopped.stop();
    assert_eq!(odd.metric("replica_checkpoints_total").await, 0.0);
    assert_eq!(cluster.serve(&flags).ask("total").await.number(), 0);
}

#[tokio::test]
async fn a_replica_that_has_lost_the_stream_or_lags_is_not_ready_and_says_why() {
    let mut cluster = Cluster::start(1).await;
    let served = cluster.serve(&["--max-lag", "100ms"]);
    served.write(1).await;

    cluster.kill(0);
    served.until_unready("the connection to NATS is lost").await;
    assert_eq!(served.ask("total").await.number(), 1);
    served.get("/health").await.is(200);
    cluster.revive(0).await;
    served.until_ready().await;
    served.write(2).await;

    // A block of format 1 runs each update to its end. This one has four that crawl.
    let expiry = [&[253][..], &u64::MAX.to_le_bytes()].concat();
    let crawl =
        |id| [&[id; 32][..], &expiry, b"\x01\x04\x0a", FIRST.as_slice(), b"\x05crawl\x00"].concat();
    let block = [b"rblk\x01\x00\x04".to_vec(), (0..4).flat_map(crawl).collect()].concat();
    cluster.jetstream().await.publish("replica.blocks", block.into()).await.unwrap().await.unwrap();
    served.until_unready("the replica lags by").await;
}

struct Load {
    witness: Arc<Witness>,
    clients: Arc<RwLock<Vec<Client>>>,
    is_over: Arc<AtomicBool>,
    tasks: JoinSet<()>,
}

impl Load {
    /// Each client sends a write until some replica acknowledges it, as a real one would.
    fn start(replicas: &[Served]) -> Self {
        let clients =
            Arc::new(RwLock::new(replicas.iter().map(|it| it.client.clone()).collect::<Vec<_>>()));
        let (witness, is_over) = (Arc::new(Witness::default()), Arc::new(AtomicBool::new(false)));
        let mut tasks = JoinSet::new();
        for mut turn in 0..4 {
            let (clients, witness, is_over) = (clients.clone(), witness.clone(), is_over.clone());
            tasks.spawn(async move {
                while !is_over.load(Relaxed) {
                    let number = witness.sent.fetch_add(1, Relaxed);
                    let update = write(number);
                    loop {
                        turn += 1;
                        let client = clients.read().unwrap()[turn % 3].clone();
                        for method in ["total", "order", "now", "order"] {
                            witness.ask(&client, method).await;
                        }
                        tokio::time::sleep(Duration::from_millis(50)).await;
                        let sent = client.request(&update).timeout(Duration::from_secs(2));
                        if Reply::try_of(sent).await.is_ok_and(|reply| reply.status == 202) {
                            break witness.acknowledged.lock().unwrap().push(number);
                        }
                    }
                }
            });
        }
        Self { witness, clients, is_over, tasks }
    }

    async fn progress(&self) {
        let count = || self.witness.acknowledged.lock().unwrap().len();
        let before = count();
        until("updates were acknowledged", async || count() >= before + 30).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn killing_each_nats_node_and_each_replica_in_turn_loses_and_repeats_nothing() {
    let mut cluster = Cluster::start(3).await;
    let flags = ["--tick", "200ms", "--checkpoint-every", "300"];
    let mut replicas = vec![cluster.serve(&flags), cluster.serve(&flags), cluster.serve(&flags)];
    // Its recording is the log as a trace, with one `advance` for each height.
    let recorder = cluster.serve(&["--record", "log.jsonl", "--checkpoint-every", "100000"]);
    let start: u64 = recorder.get("/ready").await.height();
    for replica in &replicas {
        replica.reach(start).await;
    }
    let load = Load::start(&replicas);

    for turn in 0..4 {
        let leader = cluster.settled_leader().await;
        let node = if turn < 3 { turn } else { leader };
        cluster.kill(node);
        load.progress().await;
        cluster.revive(node).await;
    }
    for turn in 0..3 {
        replicas.remove(0).kill();
        load.progress().await;
        replicas.push(cluster.serve(&flags));
        load.clients.write().unwrap()[turn] = replicas[2].client.clone();
        load.progress().await;
    }
    load.is_over.store(true, Relaxed);
    load.tasks.join_all().await;

    let last = load.witness.sent.fetch_add(1, Relaxed);
    let height = replicas[0].write(last).await;
    for replica in &replicas {
        replica.until_ready().await;
        load.witness.check(replica, height).await;
    }
    let mut answers = std::mem::take(&mut *load.witness.answers.lock().unwrap());
    recorder.reach(answers.keys().map(|(height, _)| *height).max().unwrap()).await;
    recorder.stop();

    let recording = cluster.folder.read("log.jsonl");
    let first: u64 = recording.split_whitespace().nth(4).unwrap().parse().unwrap();
    let mut trace = String::new();
    for (height, steps) in
        (first..).zip(recording.replace(r#"{"advance""#, "\0{\"advance\"").split('\0'))
    {
        trace += steps;
        for method in ["total", "order", "now"] {
            let Some(answer) = answers.remove(&(height, method)) else { continue };
            let expected = hex::encode(answer.to_le_bytes());
            trace += &format!(
                "{}\n",
                json!({"query": FIRST.to_text(), "method": method, "expect_hex": expected})
            );
        }
    }
    assert_eq!(answers.len(), 0, "each answer is checked");
    cluster.folder.run(&[&trace], &["--tracking", "off"]).exits(0);
}
