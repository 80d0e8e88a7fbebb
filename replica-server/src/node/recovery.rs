//! Gets a machine from a log's checkpoints.

use std::io::{BufRead, BufReader, Read};
use std::sync::Arc;

use host_runtime::Replica;
use parking_lot::Mutex;

use super::body::Id;
use super::calls::{Calls, Remembered, Status};
use super::checkpoint::{self, Author, RELEASE};
use super::machine::Machine;
use super::rules;
use super::state::NodeState;
use crate::builder::Settings;
use crate::clock;
use crate::dev;
use crate::error::Error;
use crate::genesis::{Genesis, ReplayedCall};
use crate::log::{Checkpoint, GENESIS, Log};
use crate::secret;

/// Begins a log that has not begun.
pub fn begin(log: &dyn Log, settings: &Settings, genesis: Option<Genesis>) -> Result<(), Error> {
    if log.end()? > 0 {
        if genesis.is_some() {
            tracing::info!("the log has begun already, so the starting state is not used");
        }
        return Ok(());
    }
    let (rules, inherited) = (rules::first(settings), Arc::<Mutex<Inherited>>::default());
    let (on_restore, on_response) = (Arc::clone(&inherited), Arc::clone(&inherited));
    let mut builder = (settings.replica.clone().tag_rules(rules.tags))
        .memory_limit(rules.memory_limit)
        .entropy(secret::random()?)
        .on_restore(move |rest| on_restore.lock().read(rest))
        .on_response(move |ticket, it| on_response.lock().calls.finish(ticket.0, Status::of(&it)));
    if settings.is_dev {
        builder = builder.first_canister_index(dev::FIRST_CANISTER_INDEX);
    }
    let (replica, replayed) = match genesis {
        Some(make) => make(builder).map_err(|it| Error::new(format!("{it:#}")))?,
        None => (builder.build(), Vec::new()),
    };
    // The starting state is the operator's own work, so up to here the anonymous principal may control.
    replica.set_rules(rules);
    if settings.is_dev {
        dev::install(&replica, settings)?;
    }
    dev::check_kind(&replica.snapshot(), settings)?;
    if replica.time().0 > clock::now() {
        return Err(Error::new(
            "the starting state's time is ahead of the clock, and block time cannot go back",
        ));
    }
    let Inherited { mut calls, distrusted } = std::mem::take(&mut *inherited.lock());
    // Their responses are gone, and the host never gives out tickets as high as these.
    for (call, ticket) in replayed.into_iter().zip((0..=u64::MAX).rev()) {
        let ReplayedCall { id, expiry, sender, canister } = call;
        let (sender, canister, status) = (Id(sender), Id(canister), Status::Done);
        calls.insert(Remembered { id, sender, canister, expiry, ticket, status });
    }
    let distrusted = distrusted.into_iter().collect();
    store(log, &NodeState { distrusted, ..NodeState::genesis(replica, calls) })
}

/// What a new log takes over from a server's checkpoint, if its starting state restores one.
#[derive(Default)]
struct Inherited {
    /// So that a call which is sent again does not run again.
    calls: Calls,
    distrusted: Vec<host_runtime::Distrust>,
}

impl Inherited {
    fn read(&mut self, rest: &mut dyn Read) -> Result<(), host_runtime::Error> {
        let mut rest = BufReader::new(rest);
        if !rest.fill_buf().is_ok_and(<[u8]>::is_empty) {
            let part = checkpoint::read_own_part(&mut rest)?;
            self.calls = part.calls;
            self.distrusted = part.distrusted.iter().map(|it| it.restore()).collect();
        }
        Ok(())
    }
}

pub fn store(log: &dyn Log, state: &NodeState) -> Result<(), Error> {
    Ok(log.store(state.height, &|out| checkpoint::write(state, out))?)
}

/// From the newest checkpoint that is whole.
pub fn restore(log: &dyn Log, settings: &Settings) -> Result<Machine, Error> {
    let mut flaws = String::new();
    for checkpoint in log.checkpoints()? {
        let (machine, author) = match read(log, settings, &checkpoint) {
            Ok(restored) => restored,
            Err(flaw) => {
                tracing::warn!("{}: {flaw}; looking for an older one", checkpoint.name);
                flaws += &format!("\n{}: {flaw}", checkpoint.name);
                continue;
            }
        };
        let NodeState { snapshot, replica, distrusted, .. } = &machine.state;
        dev::check_kind(snapshot, settings)?;
        if author.root_key != replica.root_key() {
            return Err(Error::new("the log was begun under another root key; give that one"));
        }
        if author.release != RELEASE && log.end()? > checkpoint.height {
            tracing::warn!(
                "the checkpoint is from release {:?}, so {RELEASE} replays the blocks after it as \
                 that release ran them",
                author.release
            );
        }
        if let Some(path) = settings.cache_file.as_ref().filter(|path| path.exists()) {
            warm(replica, path);
        }
        distrusted.iter().for_each(|it| _ = snapshot.distrust(it));
        if checkpoint.height > GENESIS {
            tracing::info!("restored the checkpoint at height {}", checkpoint.height);
        }
        return Ok(machine);
    }
    Err(Error::new(format!("the log has no checkpoint that can be restored{flaws}")))
}

fn read(log: &dyn Log, settings: &Settings, from: &Checkpoint) -> Result<(Machine, Author), Error> {
    let restored = Machine::restore(&settings.replica, &mut log.open(from)?);
    match restored.map_err(|error| Error::new(error.to_string()))? {
        (machine, author) if machine.state.height == from.height => Ok((machine, author)),
        (machine, _) => Err(Error::new(format!("it is of height {}", machine.state.height))),
    }
}

fn warm(replica: &Replica, path: &std::path::Path) {
    match replica.load_cache(path) {
        Ok(entries) => tracing::info!("loaded {entries} cached answers"),
        Err(error) => tracing::warn!("{}: {error}; the cache starts cold", path.display()),
    }
}
