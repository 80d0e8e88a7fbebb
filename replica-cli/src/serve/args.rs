//! The flags of `replica serve`.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use candid::Principal;
use humantime::parse_duration;
use replica_server::{Creators, Nats, Server, ServerBuilder, SystemCanister};
use replica_trace::steps::SetIfGiven;
use tracing::Level;

use crate::settings::{Caching, Limits, ModuleCache, size};

const EXAMPLES: &str = "\
Examples:
  replica serve --creators anyone
  replica serve --dev --record clicks.jsonl
  replica serve ledger.jsonl --data ledger-data
  replica serve --log nats://127.0.0.1 --root-key root.key
  curl http://127.0.0.1:4943/v1/query/rwlgt-iiaaa-aaaaa-aaaaa-cai/icrc1_name

Exit status: 0 after a clean stop, 1 after any other, 2 if it cannot start.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A trace that gives a new log its starting state
    trace: Option<PathBuf>,
    /// The address to listen on [default: 127.0.0.1:4943]
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    listen: Option<SocketAddr>,
    /// Be a local network for `icp`: everybody has cycles, and canisters' pages are served
    #[arg(long)]
    pub dev: bool,
    /// Keep the log, the root key and the cache in this folder
    #[arg(long, value_name = "FOLDER")]
    data: Option<PathBuf>,
    /// Read the root key's secret, 64 hexadecimal digits, from this file
    #[arg(long, value_name = "FILE")]
    root_key: Option<PathBuf>,
    /// Who may create canisters: principals, `nobody` or `anyone` [default: nobody, or anyone with --dev]
    #[arg(long, value_name = "WHO", value_parser = creators)]
    creators: Option<Creators>,
    /// Do not sign responses to queries; clients must then be told not to check
    #[arg(long)]
    unsigned_responses: bool,
    /// Say hit or miss at level `full` too, which tells callers what others asked
    #[arg(long)]
    reveal_shared_hits: bool,
    /// Use the tags that a module carries
    #[arg(long)]
    trust_module_tags: bool,
    /// Move the time on at least this often [default: 1s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    tick: Option<Duration>,
    /// Store a checkpoint after this many blocks at the latest [default: 10000]
    #[arg(long, value_name = "BLOCKS")]
    checkpoint_every: Option<u64>,

    /// Serve canisters' web pages on this address, at ID.DOMAIN and ID.raw.DOMAIN
    #[arg(long, value_name = "HOST:PORT", value_parser = address, help_heading = "Gateway")]
    gateway_listen: Option<SocketAddr>,
    /// The domain below which canisters have their pages
    #[arg(long, value_name = "DOMAIN", default_value = "localhost", help_heading = "Gateway")]
    pub gateway_domain: String,
    /// Serve /metrics on this address [default: the main one if that is loopback, for this machine only]
    #[arg(long, value_name = "HOST:PORT", value_parser = address, help_heading = "Operations")]
    metrics_listen: Option<SocketAddr>,
    /// The least severe messages to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info", help_heading = "Operations")]
    pub log_level: Level,
    /// Fail readiness while a block has gone unapplied for longer [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, help_heading = "Operations")]
    max_lag: Option<Duration>,
    /// Execute this share of all hits again, from 0 to 1 [default: only some that rest on tags]
    #[arg(long, value_name = "RATE", help_heading = "Operations")]
    audit: Option<f64>,
    /// Write the traffic to this file as a trace, and its starting state beside it
    #[arg(long, value_name = "FILE", help_heading = "Operations")]
    record: Option<PathBuf>,
    /// End the recording at this size
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = "100MiB", requires = "record", help_heading = "Operations")]
    record_limit: usize,

    #[command(flatten)]
    copies: Copies,
    #[command(flatten)]
    nats: NatsArgs,
    #[command(flatten)]
    caching: Caching,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    load: Load,
    #[command(flatten)]
    module_cache: ModuleCache,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Your copies of DFINITY's canisters, with --dev")]
struct Copies {
    /// Internet Identity, at id.ai.DOMAIN: its module, or BACKEND,FRONTEND if it has two
    #[arg(long, value_name = "FILE", value_delimiter = ',', requires = "dev")]
    internet_identity: Vec<PathBuf>,
    /// The ICP ledger, in which the anonymous principal has a million ICP
    #[arg(long, value_name = "FILE", requires = "dev")]
    icp_ledger: Option<PathBuf>,
    /// The Candid UI, for the links that `icp deploy` prints
    #[arg(long, value_name = "FILE", requires = "dev")]
    candid_ui: Option<PathBuf>,
}

impl Copies {
    fn add_to(&self, server: ServerBuilder) -> Result<ServerBuilder> {
        let (backend, page) = match self.internet_identity.as_slice() {
            [backend, frontend] => (Some(backend), Some(frontend)),
            [_, _, ..] => bail!("--internet-identity takes one module, or BACKEND,FRONTEND"),
            whole => (None, whole.first()),
        };
        let copies = [
            backend.cloned().map(SystemCanister::InternetIdentityBackend),
            page.cloned().map(SystemCanister::InternetIdentity),
            self.icp_ledger.clone().map(SystemCanister::IcpLedger),
            self.candid_ui.clone().map(SystemCanister::CandidUi),
        ];
        Ok(copies.into_iter().flatten().fold(server, ServerBuilder::system_canister))
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Read replicas")]
struct NatsArgs {
    /// Keep the log on NATS JetStream: nats:// or tls:// URLs, separated by commas
    #[arg(long, value_name = "URLS", env = "REPLICA_LOG", hide_env_values = true, value_parser = log_urls)]
    log: Option<String>,
    /// The stream's name [default: replica]
    #[arg(long, value_name = "NAME", requires = "log")]
    nats_stream: Option<String>,
    /// How many NATS servers hold a new stream [default: 3 in a cluster, else 1]
    #[arg(long, value_name = "COUNT", requires = "log", value_parser = clap::value_parser!(u8).range(1..=5))]
    nats_copies: Option<u8>,
    /// Sign in with a .creds file, or a file with an NKey's seed
    #[arg(long, value_name = "FILE", requires = "log")]
    nats_credentials: Option<PathBuf>,
    /// Require TLS, and trust the authorities in this PEM file
    #[arg(long, value_name = "FILE", requires = "log")]
    nats_ca: Option<PathBuf>,
    /// Present this PEM certificate
    #[arg(long, value_name = "FILE", requires_all = ["log", "nats_key"])]
    nats_cert: Option<PathBuf>,
    /// The certificate's private key
    #[arg(long, value_name = "FILE", requires = "nats_cert")]
    nats_key: Option<PathBuf>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Limits")]
struct Load {
    /// How many queries execute at once [default: one more than there are cores]
    #[arg(long, value_name = "COUNT")]
    workers: Option<usize>,
    /// The places in each queue, of which one canister may take a quarter [default: 1024]
    #[arg(long, value_name = "PLACES")]
    queue: Option<usize>,
    /// How many connections may be open [default: 4096]
    #[arg(long, value_name = "COUNT")]
    max_connections: Option<usize>,
    /// How many of them may be watches [default: 1024]
    #[arg(long, value_name = "COUNT")]
    max_watchers: Option<usize>,
    /// How long a client has to send a head, and may stall in sending or taking a body [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    client_deadline: Option<Duration>,
}

/// Of a host's addresses it prefers IPv4, which every client tries.
fn address(text: &str) -> Result<SocketAddr> {
    let advice = "give an address and a port, as in localhost:4943, 0.0.0.0:4943 or [::1]:4943";
    let addresses = text.trim().to_socket_addrs().map_err(|cause| anyhow!("{cause}; {advice}"))?;
    addresses.min_by_key(SocketAddr::is_ipv6).context(advice)
}

fn creators(text: &str) -> Result<Creators> {
    let principal = |text: &str| Principal::from_text(text.trim()).context("not a principal");
    Ok(match text {
        "anyone" => Creators::Anyone,
        "nobody" => Creators::Only(Vec::new()),
        _ => Creators::Only(text.split(',').map(principal).collect::<Result<_>>()?),
    })
}

impl NatsArgs {
    fn settings(&self) -> Option<Nats> {
        let certificate = self.nats_cert.as_ref().zip(self.nats_key.as_ref());
        let nats = Nats::new(self.log.as_ref()?)
            .given(self.nats_stream.as_ref(), Nats::stream)
            .given(self.nats_copies.map(usize::from), Nats::copies)
            .given(self.nats_credentials.as_ref(), Nats::credentials)
            .given(self.nats_ca.as_ref(), Nats::ca)
            .given(certificate, |nats, (chain, key)| nats.client_certificate(chain, key));
        Some(nats)
    }
}

impl Args {
    pub fn server(&self) -> Result<ServerBuilder> {
        let server = Server::builder()
            .replica(self.caching.apply(self.limits.apply(self.module_cache.quiet_builder())))
            .given(self.trace.as_ref(), ServerBuilder::trace)
            .given(self.listen, ServerBuilder::listen)
            .dev(self.dev)
            .given(self.gateway_listen, ServerBuilder::gateway_listen)
            .gateway_domain(&self.gateway_domain)
            .given(self.data.as_ref(), ServerBuilder::data)
            .given(self.nats.settings(), ServerBuilder::nats)
            .given(self.root_key.as_ref(), ServerBuilder::root_key)
            .given(self.creators.clone(), ServerBuilder::creators)
            .sign_responses(!self.unsigned_responses)
            .reveal_shared_hits(self.reveal_shared_hits)
            .trust_module_tags(self.trust_module_tags)
            .given(self.tick, ServerBuilder::tick)
            .given(self.checkpoint_every, ServerBuilder::checkpoint_every)
            .given(self.metrics_listen, ServerBuilder::metrics_listen)
            .given(self.max_lag, ServerBuilder::max_lag)
            .given(self.audit, ServerBuilder::audit)
            .given(self.record.as_ref(), |server, file| {
                server.record(file, self.record_limit as u64)
            })
            .given(self.load.workers, ServerBuilder::workers)
            .given(self.load.queue, ServerBuilder::queue)
            .given(self.load.max_connections, ServerBuilder::max_connections)
            .given(self.load.max_watchers, ServerBuilder::max_watchers)
            .given(self.load.client_deadline, ServerBuilder::client_deadline);
        self.copies.add_to(server)
    }
}

fn log_urls(text: &str) -> Result<String, &'static str> {
    let cause = "this flag takes the URLs of NATS servers; for what is logged, use --log-level";
    let is_level =
        text.trim().parse::<Level>().is_ok() || ["off", "warning"].contains(&text.trim());
    if is_level { Err(cause) } else { Ok(text.to_owned()) }
}
