//! A server's settings.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use candid::Principal;
use host_runtime::{Replica, ReplicaBuilder, TagRules};

use crate::error::Error;
use crate::genesis::{self, BoxedError, Genesis};
use crate::limits;
use crate::log::Nats;

/// Who may create a canister, or mint cycles for one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Creators {
    /// Any program on this machine and any page on `localhost`, even anonymous. It is allowed only on
    /// loopback. Do not put a proxy in front, whose visitors may look like such programs.
    Anyone,
    /// These principals. With none, there are only the canisters of the starting state.
    Only(Vec<Principal>),
}

/// A module of one of DFINITY's canisters, for a [local network](ServerBuilder::dev).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SystemCanister {
    /// Internet Identity, at `id.ai.DOMAIN`. If a release has two modules, this is its frontend.
    InternetIdentity(PathBuf),
    /// The backend of such a release.
    InternetIdentityBackend(PathBuf),
    /// The ICP ledger, in which the anonymous principal has a million ICP.
    IcpLedger(PathBuf),
    /// The page that `icp deploy` links to for each backend.
    CandidUi(PathBuf),
}

#[derive(Clone)]
pub(crate) struct Settings {
    pub replica: ReplicaBuilder,
    pub listen: SocketAddr,
    pub metrics_listen: Option<SocketAddr>,
    pub gateway_listen: Option<SocketAddr>,
    /// In lower case.
    pub gateway_domain: String,
    pub is_dev: bool,
    pub system_canisters: Vec<SystemCanister>,
    pub data: Option<PathBuf>,
    pub cache_file: Option<PathBuf>,
    pub nats: Option<Nats>,
    pub root_key_file: Option<PathBuf>,
    pub creators: Option<Creators>,
    pub signs_responses: bool,
    pub reveals_shared_hits: bool,
    pub audit_rate: Option<f64>,
    pub dropped_log_lines: Arc<dyn Fn() -> u64 + Send + Sync>,
    pub trusts_module_tags: bool,
    pub record: Option<(PathBuf, u64)>,
    pub tick: Duration,
    pub checkpoint_blocks: u64,
    pub max_lag: Duration,
    pub workers: usize,
    pub queue: usize,
    pub connections: usize,
    pub watchers: usize,
    pub client_deadline: Duration,
}

impl Settings {
    pub fn tag_rules(&self) -> TagRules {
        let mut rules = TagRules::default();
        (rules.trusts_modules, rules.outlast_upgrades) = (self.trusts_module_tags, true);
        rules
    }

    /// Whether anybody on this machine may manage canisters, the anonymous principal too.
    pub fn is_open(&self) -> bool {
        self.creators.as_ref().map_or(self.is_dev, |creators| *creators == Creators::Anyone)
    }

    /// Whether the IC's interface is served only on loopback.
    pub fn is_local(&self) -> bool {
        self.gateway_listen.iter().chain([&self.listen]).all(|address| address.ip().is_loopback())
    }

    pub fn check(&self) -> Result<(), Error> {
        let day = Duration::from_secs(24 * 3600);
        let is_label = |label: &str| {
            !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
        };
        let rules = [
            (
                self.creators != Some(Creators::Anyone) || self.is_local(),
                "only on loopback may anyone create canisters; name those who may in --creators",
            ),
            (
                !self.is_dev || self.is_local() || self.creators.is_some(),
                "--dev gives cycles to everybody, so beyond loopback it needs --creators",
            ),
            (
                self.is_dev || self.system_canisters.is_empty(),
                "only a network with --dev takes copies of the IC's system canisters",
            ),
            (
                self.gateway_domain.split('.').all(is_label),
                "the gateway's domain must be a name such as example.org, with no scheme or port",
            ),
            (
                self.nats.is_none() || self.root_key_file.is_some(),
                "replicas that share a log need one root key; give each the same file",
            ),
            (
                (0.0..=1.0).contains(&self.audit_rate.unwrap_or(0.0)),
                "the audit's rate must be from 0 to 1",
            ),
            (
                (Duration::from_millis(1)..=limits::MAX_TICK).contains(&self.tick),
                "the tick must be from 1ms to 60s",
            ),
            (self.checkpoint_blocks > 1, "checkpoints must be at least 2 blocks apart"),
            (
                (2..=256).contains(&self.workers),
                "there must be from 2 to 256 workers, so that one canister cannot take them all",
            ),
            (self.queue > 0, "a queue needs at least one place"),
            (
                (1..=1 << 24).contains(&self.connections) && self.watchers <= 1 << 24,
                "there must be at least one connection, and at most 16,777,216 of them or of watchers",
            ),
            (
                !self.client_deadline.is_zero() && self.client_deadline <= day,
                "a client's deadline must be above zero, and at most a day",
            ),
        ];
        rules.iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(Error::new(*rule)))
    }
}

/// The settings of a [`Server`](crate::Server).
#[must_use]
pub struct ServerBuilder {
    pub(crate) settings: Settings,
    pub(crate) genesis: Option<Genesis>,
}

impl ServerBuilder {
    pub(crate) fn new() -> Self {
        let settings = Settings {
            replica: Replica::builder(),
            listen: (Ipv4Addr::LOCALHOST, 4943).into(),
            metrics_listen: None,
            gateway_listen: None,
            gateway_domain: "localhost".to_owned(),
            is_dev: false,
            system_canisters: Vec::new(),
            data: None,
            cache_file: None,
            nats: None,
            root_key_file: None,
            creators: None,
            signs_responses: true,
            reveals_shared_hits: false,
            audit_rate: None,
            dropped_log_lines: Arc::new(|| 0),
            trusts_module_tags: false,
            record: None,
            tick: limits::DEFAULT_TICK,
            checkpoint_blocks: limits::DEFAULT_CHECKPOINT_BLOCKS,
            max_lag: limits::DEFAULT_MAX_LAG,
            workers: (limits::cores() + 1).min(256),
            queue: limits::DEFAULT_QUEUE,
            connections: limits::DEFAULT_CONNECTIONS,
            watchers: limits::DEFAULT_WATCHERS,
            client_deadline: limits::DEFAULT_CLIENT_DEADLINE,
        };
        Self { settings, genesis: None }
    }

    /// Sets up the replica and its cache. The server replaces its seed, and its listeners for logs
    /// and responses. A limit that is set here goes into the log, and any other stays as the log has it.
    pub fn replica(mut self, replica: ReplicaBuilder) -> Self {
        self.settings.replica = replica;
        self
    }

    /// Gives a new log its starting state: `fill` gets an empty replica. It is not called if the log
    /// has begun. The cache's policies are not part of that state.
    pub fn genesis(
        mut self,
        fill: impl FnOnce(&Replica) -> Result<(), BoxedError> + Send + 'static,
    ) -> Self {
        self.genesis = Some(Box::new(|builder| {
            let replica = builder.build();
            fill(&replica).map(|()| (replica, Vec::new()))
        }));
        self
    }

    /// [`ServerBuilder::genesis`] from a trace, which runs so that it ends at the present time.
    pub fn trace(mut self, file: impl Into<PathBuf>) -> Self {
        let file = file.into();
        self.genesis = Some(Box::new(move |builder| genesis::from_trace(builder, &file)));
        self
    }

    /// Sets the address. The default is `127.0.0.1:4943`, and port 0 takes any that is free.
    pub fn listen(mut self, address: SocketAddr) -> Self {
        self.settings.listen = address;
        self
    }

    /// Serves `/metrics` on this address, with `/health` and `/ready`. Without it, the main address has
    /// `/metrics` only if it is loopback, and only for programs on this machine.
    pub fn metrics_listen(mut self, address: SocketAddr) -> Self {
        self.settings.metrics_listen = Some(address);
        self
    }

    /// Serves canisters' web pages on this address, each at `ID.DOMAIN` and unverified at
    /// `ID.raw.DOMAIN`. The address has the IC's interface too, and never `/metrics`.
    pub fn gateway_listen(mut self, address: SocketAddr) -> Self {
        self.settings.gateway_listen = Some(address);
        self
    }

    /// Sets the domain below which canisters have their pages. The default is `localhost`.
    pub fn gateway_domain(mut self, domain: &str) -> Self {
        self.settings.gateway_domain = domain.trim().to_ascii_lowercase();
        self
    }

    /// Makes this a local network for `icp`: every identity has cycles, and canisters' pages are served
    /// on the [main address](Self::listen). A log keeps the kind that it was begun with.
    pub fn dev(mut self, is_dev: bool) -> Self {
        self.settings.is_dev = is_dev;
        self
    }

    /// Begins a [local network](Self::dev) with your copy of this canister, under its id on the IC.
    pub fn system_canister(mut self, canister: SystemCanister) -> Self {
        self.settings.system_canisters.push(canister);
        self
    }

    /// Keeps the log, the root key and the cache in this folder. With [NATS](Self::nats), only the
    /// cache.
    pub fn data(mut self, folder: impl Into<PathBuf>) -> Self {
        self.settings.data = Some(folder.into());
        self
    }

    /// Keeps the log on NATS JetStream. It needs a [root key](Self::root_key).
    pub fn nats(mut self, nats: Nats) -> Self {
        self.settings.nats = Some(nats);
        self
    }

    /// Reads the root key's secret from a file of 64 hexadecimal digits. The default is one in the
    /// data folder, or else a new one at each start.
    pub fn root_key(mut self, file: impl Into<PathBuf>) -> Self {
        self.settings.root_key_file = Some(file.into());
        self
    }

    /// Sets who may create canisters. The default is nobody, or anyone on a [local network](Self::dev).
    pub fn creators(mut self, creators: Creators) -> Self {
        self.settings.creators = Some(creators);
        self
    }

    /// Sets whether responses to queries are signed, as they are by default. The IC's clients refuse
    /// unsigned ones unless they are told not to check.
    pub fn sign_responses(mut self, signs: bool) -> Self {
        self.settings.signs_responses = signs;
        self
    }

    /// Says hit or miss in a header at level `full` too, where that tells a caller what others asked.
    pub fn reveal_shared_hits(mut self, reveals: bool) -> Self {
        self.settings.reveals_shared_hits = reveals;
        self
    }

    /// Executes this share of hits again in the background, and raises an alarm on a difference.
    /// Hits that rest on declared tags are audited in any case, unless the rate is zero. A wrong one
    /// switches off its query's declaration, on every replica of the log.
    pub fn audit(mut self, rate: f64) -> Self {
        self.settings.audit_rate = Some(rate);
        self
    }

    /// Tells `/metrics` how many lines the program's `tracing` subscriber has dropped. The server logs
    /// from all of its threads, so give it a subscriber that drops lines rather than wait for a reader.
    pub fn dropped_log_lines(mut self, count: impl Fn() -> u64 + Send + Sync + 'static) -> Self {
        self.settings.dropped_log_lines = Arc::new(count);
        self
    }

    /// Lets an install take [the tags that its module carries](host_runtime::DeclaredTags::embed_in).
    /// Whoever may install code can then make that canister's answers wrong. The setting goes into
    /// the log.
    pub fn trust_module_tags(mut self, trusts: bool) -> Self {
        self.settings.trusts_module_tags = trusts;
        self
    }

    /// Writes up to `bytes` of traffic to a file as a trace, and the state that it starts on beside it.
    /// If the name is taken, it gets a number.
    pub fn record(mut self, file: impl Into<PathBuf>, bytes: u64) -> Self {
        self.settings.record = Some((file.into(), bytes));
        self
    }

    /// Sets how long the time may stand still before an empty block moves it. The default is a second.
    pub fn tick(mut self, tick: Duration) -> Self {
        self.settings.tick = tick;
        self
    }

    /// Sets after how many blocks a checkpoint is due at the latest. The default is 10,000.
    pub fn checkpoint_every(mut self, blocks: u64) -> Self {
        self.settings.checkpoint_blocks = blocks;
        self
    }

    /// Fails readiness while a block has gone unapplied for longer. The default is 10 seconds.
    pub fn max_lag(mut self, lag: Duration) -> Self {
        self.settings.max_lag = lag;
        self
    }

    /// Sets how many queries execute at once. The default is one more than there are cores.
    pub fn workers(mut self, workers: usize) -> Self {
        self.settings.workers = workers;
        self
    }

    /// Sets the places in each queue: for executions, for updates and for signatures. One canister may
    /// take a quarter. The default is 1,024.
    pub fn queue(mut self, places: usize) -> Self {
        self.settings.queue = places;
        self
    }

    /// Sets how many connections may be open. The default is 4,096.
    pub fn max_connections(mut self, connections: usize) -> Self {
        self.settings.connections = connections;
        self
    }

    /// Sets how many of them may be watches. The default is 1,024.
    pub fn max_watchers(mut self, watchers: usize) -> Self {
        self.settings.watchers = watchers;
        self
    }

    /// Sets how long a client has to send a request's head, and how long it may send or take a body at
    /// less than 8 KiB a second. The default is 10 seconds.
    pub fn client_deadline(mut self, deadline: Duration) -> Self {
        self.settings.client_deadline = deadline;
        self
    }
}

impl fmt::Debug for ServerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerBuilder")
            .field("listen", &self.settings.listen)
            .finish_non_exhaustive()
    }
}
