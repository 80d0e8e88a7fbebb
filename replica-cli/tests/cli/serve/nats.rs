//! What a replica asks of NATS, and what it sends there.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::Path;
use std::time::Duration;

use async_nats::jetstream::stream::Config;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use nkeys::KeyPair;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::cluster::Cluster;
use super::process::{assert_mentions, journals, until};
use crate::folder::Ended;

#[tokio::test]
async fn a_replica_signs_in_with_a_password_or_an_nkey() {
    let user = KeyPair::new_user();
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

fn jwt(issuer: &KeyPair, subject: &KeyPair, mut nats: Value) -> String {
    nats["version"] = 2.into();
    let claims =
        json!({"iss": issuer.public_key(), "sub": subject.public_key(), "iat": 1, "nats": nats});
    let parts = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), claims];
    let text = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{text}.{}", BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(text.as_bytes()).unwrap()))
}

#[tokio::test]
async fn a_replica_signs_in_with_a_creds_file() {
    let (operator, user) = (KeyPair::new_operator(), KeyPair::new_user());
    let (system, account) = (KeyPair::new_account(), KeyPair::new_account());
    let limits = json!({
        "subs": -1, "data": -1, "payload": -1, "conn": -1,
        "mem_storage": -1, "disk_storage": -1, "streams": -1, "consumer": -1,
    });
    let settings = format!(
        "operator: {:?}\nsystem_account: {1:?}\nresolver: MEMORY\nresolver_preload {{ {1:?}: {2:?}, {3:?}: {4:?} }}",
        jwt(&operator, &operator, json!({"type": "operator"})),
        system.public_key(),
        jwt(&operator, &system, json!({"type": "account"})),
        account.public_key(),
        jwt(&operator, &account, json!({"type": "account", "limits": limits})),
    );
    let cluster = Cluster::start_in(journals(), 1, &settings).await;
    let token =
        jwt(&account, &user, json!({"type": "user", "subs": -1, "data": -1, "payload": -1}));
    let section =
        |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n");
    let creds = section("NATS USER JWT", token) + &section("USER NKEY SEED", user.seed().unwrap());
    cluster.folder.write("user.creds", creds);

    cluster.serve(&["--nats-credentials", "user.creds"]).write(1).await;

    assert_mentions(cluster.folder.refusal(&Cluster::flags(&cluster.urls(), &[])), "authorization");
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

    publish("rblk\x7f".into()).await;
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
async fn a_replica_halts_if_another_has_refilled_the_heights_that_nats_lost() {
    let mut cluster = Cluster::start(1).await;
    let served = cluster.serve(&["--tick", "60s"]);
    served.write(1).await;
    Ended::of(cluster.folder.program("cp").args(["-a", "n0", "before"])).exits(0);
    let height = served.write(2).await;
    served.process.signal(Signal::STOP);
    cluster.kill(0);
    fs::remove_dir_all(cluster.folder.path("n0")).unwrap();
    fs::rename(cluster.folder.path("before"), cluster.folder.path("n0")).unwrap();
    cluster.revive(0).await;
    let other = cluster.serve(&["--tick", "20ms"]);
    other.reach(height + 5).await;

    served.process.signal(Signal::CONT);

    served.until_unready("is not the one that was applied").await;
    served.ask("total").await.is(503);
}

#[tokio::test]
async fn a_checkpoint_that_does_not_fit_leaves_room_for_the_log() {
    let folder = journals();
    let module = format!(r#"(module (memory 7) (data (i32.const 0) "{}"))"#, "x".repeat(200_000));
    let start = folder.read("start.jsonl") + "\n" + r#"{"install": "large", "wasm": "large.wat"}"#;
    folder.write("large.wat", module).write("start.jsonl", start);
    let limited = "max_payload: 16KB\naccounts { A { jetstream { max_file: 700KB }, users: [{user: a}] } }\nno_auth_user: a";
    let cluster = Cluster::start_in(folder, 1, limited).await;
    let served = cluster.serve(&["--tick", "100ms", "--checkpoint-every", "5"]);

    until("it failed", async || served.metric("replica_checkpoint_failures_total").await > 0.0)
        .await;

    let bucket = cluster.jetstream().await.get_stream("OBJ_replica-checkpoints").await.unwrap();
    assert!(bucket.cached_info().state.bytes < 500_000, "only the first checkpoint is there");
    served.write(1).await;
}

#[tokio::test]
async fn a_data_folder_serves_only_its_own_kind_of_log() {
    let cluster = Cluster::start(1).await;
    let (folder, urls) = (&cluster.folder, cluster.urls());
    folder.serve(&["--data", "own"]).stop();
    let served = cluster.serve(&["--data", "cache"]);
    served.ask("total").await;
    served.stop();

    assert_mentions(folder.refusal(&Cluster::flags(&urls, &["--data", "own"])), "a log of its own");
    assert_mentions(folder.refusal(&["--data", "cache"]), "a replica on NATS");
    let restarted = cluster.serve(&["--data", "cache"]);
    assert_mentions(restarted.log(), "restored the checkpoint");
    assert_eq!(restarted.ask("total").await.cache(), Some("hit"));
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

#[tokio::test]
async fn a_replica_waits_for_a_server_that_starts_after_it() {
    let mut cluster = Cluster::start(1).await;
    cluster.kill(0);
    let starting = cluster.folder.begin_serving(&Cluster::flags(&cluster.urls(), &[]));
    tokio::time::sleep(Duration::from_millis(300)).await;

    cluster.revive(0).await;

    starting.wait().write(1).await;
}
