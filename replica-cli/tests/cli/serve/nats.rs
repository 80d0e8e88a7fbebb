//! What a replica asks of NATS, and what it sends there.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::Path;
use std::time::Duration;

use async_nats::jetstream::stream::Config;

use super::cluster::Cluster;
use super::process::{assert_mentions, journals, until};
use crate::folder::Ended;

#[tokio::test]
async fn a_replica_signs_in_with_a_password_or_an_nkey() {
    let user = nkeys::KeyPair::new_user();
    let users = format!(
        r#"authorization {{ users: [{{user: me, password: "p@ss"}}, {{nkey: {}}}] }}"#,
        user.public_key()
    );
    let cluster = Cluster::start_in(journals(), 1, &users).await;
    let (folder, urls) = (&cluster.folder, cluster.urls());
    folder.write("user.nk", user.seed().unwrap()).write("broken.creds", "nothing");
    let (right, wrong) = (urls.replace("//", "//me:p%40ss@"), urls.replace("//", "//me:guess@"));

    let height = folder.serve(&Cluster::flags(&right, &[])).write(1).await;
    assert_eq!(
        cluster.serve(&["--nats-credentials", "user.nk"]).ask_at(height, "total", 0).await.number(),
        1
    );

    let refusal = folder.refusal(&Cluster::flags(&wrong, &[]));
    assert_mentions(&refusal, "authorization violation");
    assert!(!refusal.contains("guess"));
    let broken = Cluster::flags(&urls, &["--nats-credentials", "broken.creds"]);
    assert_mentions(folder.refusal(&broken), "cannot read broken.creds");
}

#[tokio::test]
async fn a_replica_uses_tls_with_a_certificate_on_each_side() {
    let folder = journals();
    for (name, issuer) in [("ca", ""), ("other", ""), ("leaf", "-CA ca.pem -CAkey ca.key")] {
        let mut command = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -keyout {name}.key -out {name}.pem {issuer}"
        );
        if name == "leaf" {
            command += " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
        }
        Ended::of(folder.program("openssl").args(command.split_whitespace())).exits(0);
    }
    let tls = "tls { cert_file: leaf.pem, key_file: leaf.key, ca_file: ca.pem, verify: true }";
    let cluster = Cluster::start_in(folder, 1, tls).await;
    let trusting =
        |authority| ["--nats-ca", authority, "--nats-cert", "leaf.pem", "--nats-key", "leaf.key"];

    cluster.serve(&trusting("ca.pem")).write(1).await;

    let refusal = cluster.folder.refusal(&Cluster::flags(&cluster.urls(), &trusting("other.pem")));
    assert_mentions(refusal, "certificate");
}

fn holds(folder: &Path, needle: &[u8]) -> bool {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).any(|path| {
        match path.is_dir() {
            true => holds(&path, needle),
            false => fs::read(path).unwrap().windows(needle.len()).any(|part| part == needle),
        }
    })
}

#[tokio::test]
async fn all_replicas_need_the_one_root_key_which_nats_never_sees() {
    let mut cluster = Cluster::start(1).await;
    let served = cluster.serve(&["--tick", "20ms", "--checkpoint-every", "5"]);
    served.write(1).await;
    until("it had a checkpoint", async || served.metric("replica_checkpoints_total").await > 0.0)
        .await;
    served.stop();

    let urls = cluster.urls();
    let limited = Cluster::flags(&urls, &["--instruction-limit", "1000"]);
    assert_mentions(cluster.folder.refusal(&limited), "give the same");
    cluster.folder.write("root.key", "77".repeat(32));
    assert_mentions(cluster.folder.refusal(&Cluster::flags(&urls, &[])), "another root key");
    cluster.kill(0);
    let store = cluster.folder.path("n0");
    assert!(holds(&store, b"replicastate"));
    assert!(!holds(&store, &[0x5e; 32]) && !holds(&store, "5e".repeat(32).as_bytes()));
}

#[tokio::test]
async fn a_repeated_or_foreign_message_changes_nothing_and_one_from_a_newer_release_halts() {
    let cluster = Cluster::start(1).await;
    let (served, context) = (cluster.serve(&[]), cluster.jetstream().await);
    let height = served.write(1).await;
    let block = context.get_stream("replica").await.unwrap().get_raw_message(height).await.unwrap();
    let publish = async |payload| {
        context.publish("replica.blocks", payload).await.unwrap().await.unwrap().sequence
    };

    publish(block.payload).await;
    let height = publish("hello".into()).await;
    assert_eq!(served.ask_at(height, "total", 0).await.number(), 1);

    publish("rblk\x02".into()).await;
    served.until_unready("needs a newer release").await;
    served.ask("total").await.is(503);
    served.get("/health").await.is(503);
}

#[tokio::test]
async fn a_stream_that_has_lost_blocks_halts_the_replica() {
    let cluster = Cluster::start(1).await;
    let (served, context) = (cluster.serve(&["--tick", "50ms"]), cluster.jetstream().await);
    served.reach(10).await;

    let config = cluster.stream().await.config;
    context.delete_stream("replica").await.unwrap();
    context.create_stream(config).await.unwrap();

    served.until_unready("the log has lost blocks").await;
}

#[tokio::test]
async fn a_stream_that_could_drop_blocks_is_refused() {
    let cluster = Cluster::start(1).await;
    let (name, subjects) = ("replica".to_owned(), vec!["replica.blocks".to_owned()]);
    let config = Config { name, subjects, max_age: Duration::from_secs(3600), ..Config::default() };
    cluster.jetstream().await.create_stream(config).await.unwrap();

    assert_mentions(
        cluster.folder.refusal(&Cluster::flags(&cluster.urls(), &[])),
        "cannot be a log",
    );
    cluster.serve(&["--nats-stream", "second"]).write(1).await;
}

#[tokio::test]
async fn a_server_that_cannot_sync_before_it_acknowledges_gets_a_warning() {
    let (folder, mock) = (journals(), TcpListener::bind("127.0.0.1:0").unwrap());
    let url = format!("nats://{}", mock.local_addr().unwrap());
    let starting = folder
        .write("root.key", "5e".repeat(32))
        .begin_serving(&Cluster::flags(&url, &["--nats-copies", "1"]));

    let (mut stream, _) = mock.accept().unwrap();
    let info =
        r#"{"version":"2.9.10","jetstream":true,"headers":true,"proto":1,"max_payload":1048576}"#;
    write!(stream, "INFO {info}\r\n").unwrap();
    BufReader::new(&stream).lines().find(|line| line.as_ref().unwrap() == "PING");
    write!(stream, "PONG\r\n").unwrap();

    until("it warned", async || starting.log().contains("`sync_interval: always`")).await;
}
