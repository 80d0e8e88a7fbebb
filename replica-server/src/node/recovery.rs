//! Gets a machine from a log's checkpoints.

use host_runtime::{Replica, TagRules};

use super::checkpoint::{self, RELEASE, Rules};
use super::machine::Machine;
use super::state::NodeState;
use crate::builder::{Genesis, Settings};
use crate::clock;
use crate::dev;
use crate::error::Error;
use crate::log::{GENESIS, Log};

/// Begins a log that has not begun.
pub fn begin(log: &dyn Log, settings: &Settings, genesis: Option<Genesis>) -> Result<(), Error> {
    if log.end()? > 0 {
        if genesis.is_some() {
            tracing::info!("the log has begun already, so the starting state is not used");
        }
        return Ok(());
    }
    let mut builder = settings.replica.clone().tag_rules(settings.tag_rules());
    if settings.is_dev {
        builder = builder.first_canister_index(dev::FIRST_CANISTER_INDEX);
    }
    let replica = match genesis {
        Some(make) => make(builder).map_err(|it| Error::new(format!("{it:#}")))?,
        None => builder.build(),
    };
    // The starting state may come from a checkpoint, which has rules of its own.
    replica.set_tag_rules(settings.tag_rules());
    if settings.is_dev {
        dev::install(&replica)?;
    }
    dev::check_kind(&replica.snapshot(), settings.is_dev)?;
    if replica.time().0 > clock::now() {
        return Err(Error::new(
            "the starting state's time is ahead of the clock, and block time cannot go back",
        ));
    }
    store(log, &NodeState::genesis(replica))
}

pub fn store(log: &dyn Log, state: &NodeState) -> Result<(), Error> {
    Ok(log.store(state.height, &|out| checkpoint::write(state, out))?)
}

/// From the newest checkpoint that is whole.
pub fn restore(log: &dyn Log, settings: &Settings) -> Result<Machine, Error> {
    let mut flaws = Vec::new();
    for checkpoint in log.checkpoints()? {
        let restored =
            log.open(&checkpoint).map_err(|error| error.to_string()).and_then(|mut input| {
                Machine::restore(&settings.replica, &mut input).map_err(|error| error.to_string())
            });
        match restored {
            Ok((mut machine, author)) if machine.state.height == checkpoint.height => {
                dev::check_kind(&machine.state.snapshot, settings.is_dev)?;
                adopt_rules(log, &machine.state, &author.rules)?;
                adopt_tag_rules(log, &mut machine.state, settings.tag_rules())?;
                if author.release != RELEASE && log.end()? > checkpoint.height {
                    tracing::warn!(
                        "the checkpoint is from release {:?}, and {RELEASE} may execute the blocks \
                         after it differently",
                        author.release
                    );
                }
                if let Some(path) = settings.cache_file.as_ref().filter(|path| path.exists()) {
                    warm(&machine.state.replica, path);
                }
                if checkpoint.height > GENESIS {
                    tracing::info!("restored the checkpoint at height {}", checkpoint.height);
                }
                return Ok(machine);
            }
            Ok((machine, _)) => {
                flaws
                    .push(format!("{}: it is of height {}", checkpoint.name, machine.state.height));
            }
            Err(flaw) => flaws.push(format!("{}: {flaw}", checkpoint.name)),
        }
        tracing::warn!("{}; looking for an older one", flaws[flaws.len() - 1]);
    }
    flaws.insert(0, "the log has no checkpoint that can be restored".to_owned());
    Err(Error::new(flaws.join("\n")))
}

fn warm(replica: &Replica, path: &std::path::Path) {
    match replica.load_cache(path) {
        Ok(entries) => tracing::info!("loaded {entries} cached answers"),
        Err(error) => tracing::warn!("{}: {error}; the cache starts cold", path.display()),
    }
}

/// Under other rules, blocks that were acknowledged could end differently.
fn adopt_rules(log: &dyn Log, state: &NodeState, stored: &Rules) -> Result<(), Error> {
    let own = Rules::of(&state.replica);
    if own.root_key != stored.root_key {
        return Err(Error::new("the log was begun under another root key; give that one"));
    }
    if own == *stored {
        return Ok(());
    }
    if !log.is_shared() && log.end()? == state.height {
        return store(log, state);
    }
    let instructions = match stored.instruction_limit {
        u64::MAX => "no instruction limit".to_owned(),
        limit => format!("an instruction limit of {limit}"),
    };
    let per_canister = match stored.canister_memory_limit {
        u64::MAX => "none".to_owned(),
        limit => format!("one of {limit} bytes"),
    };
    Err(Error::new(format!(
        "the log's blocks ran with {instructions} and a memory limit of {} bytes, with \
         {per_canister} for each canister, so give the same. An embedded log takes new limits after a clean stop",
        stored.memory_limit
    )))
}

/// Replicas that disagreed on trusting modules would give a canister different tags.
fn adopt_tag_rules(log: &dyn Log, state: &mut NodeState, own: TagRules) -> Result<(), Error> {
    let trusted = state.snapshot.tag_rules().trusts_modules;
    state.replica.set_tag_rules(own);
    state.snapshot = state.replica.snapshot();
    if trusted == own.trusts_modules {
        return Ok(());
    }
    if !log.is_shared() && log.end()? == state.height {
        return store(log, state);
    }
    Err(Error::new(format!(
        "the log's blocks ran {} --trust-module-tags, so do the same. An embedded log takes a new \
         setting after a clean stop",
        if trusted { "with" } else { "without" }
    )))
}
