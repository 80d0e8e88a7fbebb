//! A store on NATS that is set up unsafely, wiped, or slow to replicate.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_nats::jetstream::stream::Config;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::client::write;
use super::cluster::Cluster;
use super::process::{assert_mentions, until};

const HOUR_IN_NANOSECONDS: u64 = 3_600_000_000_000;

/// Makes the stream `name`, or its bucket `part`, as a replica would but for `settings`.
async fn create(cluster: &Cluster, name: &str, part: &str, settings: &Value) {
    let mut config = match part {
        "" => json!({"name": name, "subjects": [format!("{name}.blocks")]}),
        _ => json!({
            "name": format!("OBJ_{name}-{part}"),
            "subjects": [format!("$O.{name}-{part}.C.>"), format!("$O.{name}-{part}.M.>")],
            "allow_rollup_hdrs": true,
        }),
    };
    config.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
    let subject = format!("STREAM.CREATE.{}", config["name"].as_str().unwrap());
    let made: Value = cluster.jetstream().await.request(subject, &config).await.unwrap();
    assert!(made["error"].is_null(), "{made}");
}

#[tokio::test]
async fn a_stream_or_bucket_that_could_lose_data_is_refused_with_the_setting_to_change() {
    let cluster = Cluster::start(1).await;
    let unsafe_settings = [
        ("persist_mode", json!("async")),
        ("storage", json!("memory")),
        ("retention", json!("interest")),
        ("max_age", json!(HOUR_IN_NANOSECONDS)),
        ("max_msgs", json!(100)),
        ("max_bytes", json!(1 << 20)),
        ("max_msgs_per_subject", json!(100)),
        ("no_ack", json!(true)),
        ("sources", json!([{"name": "elsewhere"}])),
    ];
    for (setting, value) in unsafe_settings {
        for part in ["", "checkpoints", "blocks"] {
            let (name, urls) = (format!("{setting}_{part}"), cluster.urls());
            create(&cluster, &name, part, &json!({setting: value})).await;

            let refusal = cluster.folder.refusal(&Cluster::flags(&urls, &["--nats-stream", &name]));

            assert_mentions(&refusal, &format!("`{setting}"));
            assert_mentions(refusal, "nats stream edit");
        }
    }
}

#[tokio::test]
async fn a_setting_that_loses_nothing_by_itself_gets_a_warning() {
    let cluster = Cluster::start(1).await;
    let settings = json!({"deny_purge": true, "max_bytes": 1 << 20, "discard": "new"});
    create(&cluster, "replica", "", &settings).await;

    let served = cluster.serve(&[]);

    served.write(1).await;
    assert_mentions(served.log(), "`deny_purge`");
}

#[tokio::test]
async fn a_stream_that_is_made_unsafe_later_takes_no_update_until_that_is_undone() {
    let cluster = Cluster::start(1).await;
    let (served, context) = (cluster.serve(&[]), cluster.jetstream().await);
    let config = cluster.stream().await.config;

    let expiring = Config { max_age: Duration::from_secs(3600), ..config.clone() };
    context.update_stream(expiring).await.unwrap();
    served.until_unready("`max_age`").await;

    context.update_stream(config).await.unwrap();
    served.write(1).await;
}

#[tokio::test]
async fn a_replica_writes_nothing_to_the_store_that_replaces_a_wiped_one() {
    for is_refilled in [false, true] {
        let mut cluster = Cluster::start(1).await;
        let old = cluster.serve(&["--tick", "60s"]);
        let height = old.write(1).await;
        cluster.kill(0);
        let (client, pending) = (old.client.clone(), write(2));
        let pending = tokio::spawn(async move { client.send(&pending).await });
        until("it waited", async || old.metric("replica_queued_updates").await > 0.0).await;
        old.process.signal(Signal::STOP);
        fs::remove_dir_all(cluster.folder.path("n0")).unwrap();
        cluster.revive(0).await;
        if is_refilled {
            cluster.serve(&["--tick", "10ms"]).reach(height + 5).await;
        } else {
            create(&cluster, "replica", "", &json!({})).await;
        }
        let end = cluster.stream().await.state.last_sequence;

        old.process.signal(Signal::CONT);

        pending.await.unwrap().is(503);
        old.until_unready("restart the replica").await;
        until("it halted", async || old.get("/health").await.status == 503).await;
        assert_eq!(cluster.stream().await.state.last_sequence, end);
        assert_eq!(cluster.serve(&[]).ask("total").await.number(), 0);
    }
}

#[tokio::test]
async fn a_stream_and_a_bucket_that_do_not_belong_together_are_refused() {
    for (deleted, cause) in [
        ("replica", "has a checkpoint of height"),
        ("OBJ_replica-checkpoints", "has no checkpoint"),
    ] {
        let cluster = Cluster::start(1).await;
        cluster.serve(&[]).stop();
        cluster.jetstream().await.delete_stream(deleted).await.unwrap();

        let refusal = cluster.folder.refusal(&Cluster::flags(&cluster.urls(), &[]));

        assert_mentions(&refusal, cause);
        assert_mentions(refusal, "delete this stream and its two buckets");
    }
}

/// Passes one connection on to `server`. While `is_armed`, the next acknowledgement of a block gets
/// sequence 0, as it does from a cluster of 2.10 that is still replicating it.
fn proxy(server: &str, is_armed: Arc<AtomicBool>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("nats://{}", listener.local_addr().unwrap());
    let server = TcpStream::connect(server.strip_prefix("nats://").unwrap()).unwrap();
    std::thread::spawn(move || {
        let (mut client, _) = listener.accept().unwrap();
        let (mut from, mut to) = (client.try_clone().unwrap(), server.try_clone().unwrap());
        std::thread::spawn(move || std::io::copy(&mut from, &mut to));
        for mut line in BufReader::new(server).split(b'\n').map_while(Result::ok) {
            let is_ack = line.starts_with(br#"{"stream":"replica","#) && line.len() < 40;
            if is_ack && is_armed.swap(false, Relaxed) {
                let width = line.len() - 1;
                line = format!("{:width$}\r", r#"{"stream":"replica","seq":0}"#).into();
            }
            line.push(b'\n');
            let _ = client.write_all(&line);
        }
    });
    url
}

#[tokio::test]
async fn an_acknowledgement_with_sequence_zero_is_asked_for_again() {
    let (cluster, is_armed) = (Cluster::start(1).await, Arc::<AtomicBool>::default());
    let url = proxy(&cluster.urls(), Arc::clone(&is_armed));
    let served = cluster.folder.serve(&Cluster::flags(&url, &["--tick", "60s"]));
    is_armed.store(true, Relaxed);

    let height = served.write(1).await;

    assert!(!is_armed.load(Relaxed));
    assert_eq!(served.ask_at(height, "total", 0).await.number(), 1);
    assert_eq!(cluster.stream().await.state.last_sequence, height);
}
