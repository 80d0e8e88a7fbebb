//! The flags that set up a replica.

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use host_runtime::{RefreshAhead, Replica, ReplicaBuilder, Tracking};
use replica_trace::steps::SetIfGiven;

use crate::terminal::Spinner;

/// Where compiled modules are kept between runs.
#[derive(clap::Args)]
#[command(next_help_heading = "Compiled modules")]
pub struct ModuleCache {
    /// Keep compiled modules in this folder, or nowhere with `off` [default: $XDG_CACHE_HOME/replica/modules]
    #[arg(long, value_name = "FOLDER", env = "REPLICA_MODULE_CACHE")]
    module_cache: Option<PathBuf>,
}

impl ModuleCache {
    /// Its replicas show on a terminal that they are compiling.
    pub fn builder(&self) -> ReplicaBuilder {
        self.quiet_builder().on_compile(|| Spinner::start("compiling a module"))
    }

    pub fn quiet_builder(&self) -> ReplicaBuilder {
        let folder = match &self.module_cache {
            Some(folder) if folder.as_os_str() == "off" => None,
            Some(folder) => Some(folder.clone()),
            None => user_cache_folder().map(|folder| folder.join("replica/modules")),
        };
        folder.into_iter().fold(Replica::builder(), ReplicaBuilder::module_cache)
    }
}

/// The XDG specification says to ignore a relative path.
fn user_cache_folder() -> Option<PathBuf> {
    let absolute = |folder: &PathBuf| folder.is_absolute();
    let set = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(absolute);
    set.or_else(|| Some(env::home_dir().filter(absolute)?.join(".cache")))
}

/// How much a replica may store and execute.
#[derive(clap::Args)]
#[command(next_help_heading = "Limits")]
pub struct Limits {
    /// The cache's capacity, such as 64MiB [default: 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    capacity: Option<usize>,
    /// Return but do not store a reply larger than this
    #[arg(long, value_name = "SIZE", value_parser = reply_size)]
    entry_limit: Option<usize>,
    /// Lower the IC's limits on the instructions of one query, message or install to this
    #[arg(long, value_name = "COUNT")]
    instruction_limit: Option<u64>,
    /// What all canisters together may hold [default: 8GiB; for a server, its log's or a fifth of the machine]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory_limit: Option<usize>,
    /// What one canister may hold [default: three times what it leaves free]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    canister_memory_limit: Option<usize>,
}

impl Limits {
    pub fn apply(&self, builder: ReplicaBuilder) -> ReplicaBuilder {
        builder
            .given(self.capacity, ReplicaBuilder::capacity)
            .given(self.entry_limit, ReplicaBuilder::entry_limit)
            .given(self.memory_limit, |it, bytes| it.memory_limit(bytes as u64))
            .given(self.canister_memory_limit, |it, bytes| it.canister_memory_limit(bytes as u64))
            .given(self.instruction_limit, ReplicaBuilder::instruction_limit)
    }
}

/// What the cache keeps, and for how long.
#[derive(clap::Args)]
#[command(next_help_heading = "Cache")]
pub struct Caching {
    /// What drops an entry
    #[arg(long, value_name = "LEVEL", default_value_t, value_parser = level())]
    tracking: Tracking,
    /// Let answers outlive the writes that change none of the bytes that they read
    #[arg(long)]
    read_sets: bool,
    /// Free entries that nobody has asked for in this long, such as 10m
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    idle_expiry: Option<Duration>,
    /// After each change, execute again the queries that were asked within this long
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    refresh_ahead: Option<Duration>,
}

impl Caching {
    pub fn apply(&self, builder: ReplicaBuilder) -> ReplicaBuilder {
        (builder.tracking(self.tracking))
            .given(self.read_sets.then_some(()), |it, ()| it.read_sets())
            .given(self.idle_expiry, ReplicaBuilder::idle_expiry)
            .given(self.refresh_ahead.map(RefreshAhead::new), ReplicaBuilder::refresh_ahead)
    }
}

fn level() -> impl TypedValueParser<Value = Tracking> {
    let names = Tracking::LEVELS.iter().map(|level| level.as_str());
    PossibleValuesParser::new(names).try_map(|name| name.parse::<Tracking>())
}

/// A size that is of no use below one Wasm page.
pub fn size(text: &str) -> Result<usize, String> {
    size_with_unit_below(64 << 10, text)
}

fn reply_size(text: &str) -> Result<usize, String> {
    size_with_unit_below(1 << 10, text)
}

/// A small number with no unit was probably meant as more than bytes.
fn size_with_unit_below(least: usize, text: &str) -> Result<usize, String> {
    let text = text.trim();
    let bytes = text.parse::<ByteSize>().ok().and_then(|size| size.as_u64().try_into().ok());
    let bytes = bytes.ok_or("write a size such as 500KB or 64MiB")?;
    match bytes >= least || bytes == 0 || text.ends_with(char::is_alphabetic) {
        true => Ok(bytes),
        false => Err(format!("add a unit, such as {text}MiB, or {text}B if you mean bytes")),
    }
}
