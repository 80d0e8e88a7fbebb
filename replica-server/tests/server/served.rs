//! A running server. Starting and stopping block, so both happen outside the test's runtime.

use std::net::SocketAddr;
use std::path::Path;
use std::thread;

use host_runtime::{Replica, ReplicaBuilder};
use replica_server::{Creators, Error, Server, ServerBuilder};

use crate::support::Folder;
use crate::support::client::Client;

pub struct Served {
    server: Option<Server>,
    pub client: Client,
}

pub fn free_port() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

pub fn replica() -> ReplicaBuilder {
    Replica::builder().module_cache(Path::new(env!("CARGO_TARGET_TMPDIR")).join("modules"))
}

pub fn start(settings: ServerBuilder) -> Result<Served, Error> {
    let server = thread::spawn(|| settings.start()).join().unwrap()?;
    Ok(Served { client: client_of(server.address()), server: Some(server) })
}

fn client_of(address: SocketAddr) -> Client {
    Client::new(&format!("http://127.0.0.1:{}", address.port()))
}

impl Folder {
    /// The default settings on a free port, with `start.jsonl` if there is one.
    pub fn settings(&self) -> ServerBuilder {
        let trace = Some(self.path("start.jsonl")).filter(|trace| trace.exists());
        let settings = Server::builder().listen(free_port()).replica(replica());
        trace.into_iter().fold(settings, ServerBuilder::trace)
    }

    /// Anybody may manage it.
    pub fn serve(&self) -> Served {
        self.serve_with(|settings| settings)
    }

    pub fn serve_with(&self, set: impl FnOnce(ServerBuilder) -> ServerBuilder) -> Served {
        start(set(self.settings().creators(Creators::Anyone))).unwrap()
    }
}

impl Served {
    pub fn gateway(&self) -> Client {
        client_of(self.server.as_ref().and_then(Server::gateway_address).unwrap())
    }

    pub fn metrics(&self) -> Client {
        client_of(self.server.as_ref().unwrap().metrics_address())
    }

    pub fn stop(mut self) {
        let server = self.server.take().unwrap();
        thread::spawn(|| server.stop()).join().unwrap().unwrap();
    }
}

impl std::ops::Deref for Served {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Drop for Served {
    /// It does not wait, since the test may still hold a request open.
    fn drop(&mut self) {
        let server = self.server.take();
        thread::spawn(|| drop(server));
    }
}
