//! Real NATS servers on loopback.

use std::fs::File;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use async_nats::jetstream::{self, Context};

use super::process::{Process, Served, eventually, journals, until};
use crate::folder::{Ended, Folder};

static PROGRAM: LazyLock<String> = LazyLock::new(|| {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/install-nats");
    Ended::of(&mut Command::new(script)).exits(0).stdout.trim().to_owned()
});

/// Below the ports that the system hands out, so that it is still free when its server restarts.
fn free_port() -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let start = 10_000 + (std::process::id() % 200) as u16 * 100;
    let mut ports = std::iter::repeat_with(|| start + TAKEN.fetch_add(1, Relaxed));
    ports.find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

pub struct Cluster {
    nodes: Vec<Option<Process>>,
    ports: Vec<u16>,
    pub folder: Folder,
}

impl Cluster {
    pub async fn start(size: usize) -> Self {
        Self::start_in(journals(), size, "").await
    }

    /// `settings` goes into each server's configuration.
    pub async fn start_in(folder: Folder, size: usize, settings: &str) -> Self {
        let [ports, routes] = [(); 2].map(|()| (0..size).map(|_| free_port()).collect::<Vec<_>>());
        let peers: Vec<_> = routes.iter().map(|port| format!("nats://127.0.0.1:{port}")).collect();
        for (node, (port, route)) in ports.iter().zip(&routes).enumerate() {
            let mut text = format!(
                "server_name: n{node}\nlisten: 127.0.0.1:{port}\n{settings}\n\
                 jetstream {{ store_dir: n{node}, sync_interval: always }}\n"
            );
            if size > 1 {
                text +=
                    &format!("cluster {{ name: c, listen: 127.0.0.1:{route}, routes: {peers:?} }}");
            }
            folder.write(&format!("n{node}.conf"), text);
        }
        folder.write("root.key", "5e".repeat(32));
        let mut cluster = Self { nodes: ports.iter().map(|_| None).collect(), ports, folder };
        for node in 0..size {
            cluster.revive(node).await;
        }
        cluster
    }

    pub fn kill(&mut self, node: usize) {
        self.nodes[node] = None;
    }

    pub async fn revive(&mut self, node: usize) {
        let log = File::create(self.folder.path(&format!("n{node}.log"))).unwrap();
        let mut command = self.folder.program(&PROGRAM);
        let child = command.args(["--config", &format!("n{node}.conf")]).stderr(log).spawn();
        self.nodes[node] = Some(Process(child.unwrap()));
        let address = ("127.0.0.1", self.ports[node]);
        until("NATS listened", async || TcpStream::connect(address).is_ok()).await;
    }

    pub fn urls(&self) -> String {
        let urls: Vec<_> =
            self.ports.iter().map(|port| format!("nats://127.0.0.1:{port}")).collect();
        urls.join(",")
    }

    pub fn flags<'a>(urls: &'a str, others: &[&'a str]) -> Vec<&'a str> {
        [&["start.jsonl", "--log", urls, "--root-key", "root.key"], others].concat()
    }

    pub fn serve(&self, flags: &[&str]) -> Served {
        self.folder.serve(&Self::flags(&self.urls(), flags))
    }

    pub async fn jetstream(&self) -> Context {
        let urls = self.urls();
        jetstream::new(async_nats::connect(urls.split(',').collect::<Vec<_>>()).await.unwrap())
    }

    pub async fn stream(&self) -> jetstream::stream::Info {
        let context = self.jetstream().await;
        eventually("the stream answered", async || {
            Some(context.get_stream("replica").await.ok()?.cached_info().clone())
        })
        .await
    }

    /// The stream's leader, once every copy is current.
    pub async fn settled_leader(&self) -> usize {
        eventually("the stream settled", async || {
            let cluster = self.stream().await.cluster?;
            let is_settled = cluster.replicas.iter().all(|peer| peer.current && !peer.offline);
            cluster.leader.filter(|_| is_settled)?[1..].parse().ok()
        })
        .await
    }
}
