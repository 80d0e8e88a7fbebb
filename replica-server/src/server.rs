//! A running server.

use std::fmt;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use crate::acknowledged::{self, Acknowledged};
use crate::builder::{ServerBuilder, Settings};
use crate::canister_log;
use crate::error::Error;
use crate::folder::{Folder, open_private};
use crate::genesis::Genesis;
use crate::http::{self, App, Port};
use crate::leftovers;
use crate::limits;
use crate::log::{DATABASE, EmbeddedLog, Log, MemoryLog, on_nats};
use crate::node::Threads;
use crate::secret;

const CACHE_FILE: &str = "answers.cache";
const NATS_MARK: &str = "on-nats";
/// A new leader of a cluster may answer before it has applied all that the cluster has stored.
const LEADER_WAIT: Duration = Duration::from_secs(2);

/// A replica that is serving. Dropping it stops it as [`Server::stop`] does.
pub struct Server {
    address: SocketAddr,
    metrics_address: Option<SocketAddr>,
    gateway_address: Option<SocketAddr>,
    running: Option<Running>,
}

struct Running {
    app: Arc<App>,
    runtime: Runtime,
    listeners: Vec<JoinHandle<()>>,
    threads: Threads,
    _folder: Option<Arc<Folder>>,
}

impl ServerBuilder {
    /// Restores the state, catches up with the log, and begins to serve on threads of its own. It
    /// blocks, so call it outside any async runtime.
    ///
    /// # Errors
    ///
    /// If a setting is out of range, an address or the folder is in use, or the log cannot be reached
    /// or is damaged.
    pub fn start(self) -> Result<Server, Error> {
        Server::start(self.settings, self.genesis)
    }
}

impl Server {
    /// Starts from the default settings: on loopback, with nothing kept after it stops.
    pub fn builder() -> ServerBuilder {
        ServerBuilder::new()
    }

    fn start(mut settings: Settings, genesis: Option<Genesis>) -> Result<Self, Error> {
        settings.check()?;
        let folder = settings.data.as_deref().map(Folder::lock).transpose()?.map(Arc::new);
        folder.iter().try_for_each(|folder| claim(folder, settings.nats.is_some()))?;
        let (listener, address) = bind(settings.listen)?;
        settings.listen = address;
        let (metrics_listener, metrics_address) =
            settings.metrics_listen.map(bind).transpose()?.unzip();
        let (gateway_listener, gateway_address) =
            settings.gateway_listen.map(bind).transpose()?.unzip();
        let gateway_address = gateway_address.or(settings.is_dev.then_some(address));
        let given_secret = settings.root_key_file.as_deref().map(secret::read).transpose()?;
        let log: Box<dyn Log> = match (&settings.nats, &folder) {
            (Some(nats), _) => on_nats(nats)?,
            (None, Some(folder)) => Box::new(EmbeddedLog::open(Arc::clone(folder))?),
            (None, None) => Box::<MemoryLog>::default(),
        };
        let acknowledged =
            folder.as_deref().map(Acknowledged::open).transpose()?.unwrap_or_default();
        check_is_whole(&*log, &acknowledged)?;
        if let Some(folder) = &folder
            && log.is_shared()
            && log.end()? == 0
        {
            check_holds_no_backup(folder)?;
        }
        let secret = match (given_secret, &folder) {
            (Some(secret), _) => secret,
            (None, Some(folder)) => secret::of_folder(folder, log.end()? == 0)?,
            (None, None) => secret::random()?,
        };
        settings.replica = settings
            .replica
            .seed(secret)
            .on_log(canister_log::listener())
            .journal()
            .work_in_background();
        settings.cache_file = folder.as_ref().map(|folder| folder.join(CACHE_FILE));

        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime =
            runtime.thread_name("http").thread_stack_size(limits::STACK_BYTES).enable_all().build();
        let runtime =
            runtime.map_err(|cause| Error::new(format!("cannot start threads: {cause}")))?;
        let threads = Threads::start(log, acknowledged, settings, genesis)?;
        let app = Arc::new(App::new(Arc::clone(&threads.node), &secret));
        let ports = [
            (Some(listener), Port::Main),
            (metrics_listener, Port::Metrics),
            (gateway_listener, Port::Gateway),
        ];
        let serve = |(listener, port): (Option<_>, _)| {
            Some(runtime.spawn(http::serve(listener?, port, Arc::clone(&app))))
        };
        let listeners = ports.into_iter().filter_map(serve).collect();
        let running = Some(Running { app, runtime, listeners, threads, _folder: folder });
        Ok(Self { address, metrics_address, gateway_address, running })
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The address that has `/metrics`. The main address serves them only to this machine.
    pub fn metrics_address(&self) -> SocketAddr {
        self.metrics_address.unwrap_or(self.address)
    }

    /// The address that has canisters' pages, if any does.
    pub fn gateway_address(&self) -> Option<SocketAddr> {
        self.gateway_address
    }

    /// Finishes open requests, ends watches, and saves a checkpoint and the cache. It blocks, so call
    /// it outside any async runtime.
    ///
    /// # Errors
    ///
    /// If the replica had halted, the checkpoint cannot be written, or a recording is cut short.
    /// No acknowledged update is lost.
    pub fn stop(mut self) -> Result<(), Error> {
        self.running.take().map_or(Ok(()), Running::stop)
    }
}

impl Running {
    fn stop(self) -> Result<(), Error> {
        self.app.is_draining.send_replace(true);
        self.runtime.block_on(async {
            let drained = async {
                for listener in self.listeners {
                    let _ = listener.await;
                }
            };
            let _ = tokio::time::timeout(limits::SHUTDOWN_WAIT, drained).await;
        });
        self.runtime.shutdown_timeout(Duration::from_secs(1));
        self.threads.stop()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.running.take().map(Running::stop) {
            tracing::error!("{error}");
        }
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("address", &self.address).finish_non_exhaustive()
    }
}

/// With the wrong log, a replica would come up ready and empty, under the same root key.
fn claim(folder: &Folder, is_on_nats: bool) -> Result<(), Error> {
    let mark = folder.join(NATS_MARK);
    if is_on_nats && EmbeddedLog::is_in(folder) {
        Err(Error::new("the data folder holds a log of its own; give a replica on NATS another"))
    } else if is_on_nats {
        let failed = |cause| Error::new(format!("cannot write {}: {cause}", mark.display()));
        open_private(&mark).map(drop).map_err(failed)
    } else if mark.exists() {
        Err(Error::new(
            "the data folder is that of a replica on NATS; name its log, or give another",
        ))
    } else {
        Ok(())
    }
}

/// After a torn write redb goes back to its last whole commit, and NATS can lose what it has not synced.
fn check_is_whole(log: &dyn Log, acknowledged: &Acknowledged) -> Result<(), Error> {
    let (began, wanted) = (Instant::now(), acknowledged.end());
    while log.is_shared() && log.end()? < wanted && began.elapsed() < LEADER_WAIT {
        std::thread::sleep(LEADER_WAIT / 20);
    }
    let (end, path) = (log.end()?, &acknowledged.path);
    if end >= wanted {
        return Ok(());
    }
    let name = match log.is_shared() {
        true => "the stream".to_owned(),
        false => path.with_file_name(DATABASE).display().to_string(),
    };
    Err(Error::new(format!(
        "the tail of {name} is lost: it ends at height {end}, and height {wanted} was acknowledged. \
         Restore a backup, or remove {} to go on without those blocks",
        path.display(),
    )))
}

/// For a replica that is about to begin a log on NATS. Its folder is only for the cache.
fn check_holds_no_backup(folder: &Folder) -> Result<(), Error> {
    let mut found = leftovers::find(folder.path());
    found.retain(|path| {
        ![CACHE_FILE, NATS_MARK, acknowledged::FILE].iter().any(|name| *path == folder.join(name))
    });
    leftovers::listed(found).map_or(Ok(()), |found| {
        Err(Error::new(format!(
            "the stream is empty, and the data folder holds what may be a replica's data: \
             {found}. Keep that elsewhere. To begin the stream from a checkpoint, give a starting \
             trace that restores it"
        )))
    })
}

fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), Error> {
    let bound = TcpListener::bind(address).and_then(|listener| {
        listener.set_nonblocking(true)?;
        listener.local_addr().map(|address| (listener, address))
    });
    bound.map_err(|cause| Error::new(format!("cannot listen on {address}: {cause}")))
}
