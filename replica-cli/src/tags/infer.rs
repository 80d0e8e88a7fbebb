//! Infers a canister's tags from a trace.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use candid::Principal;
use host_runtime::{Error, HitCounts, TagInference, Traffic};
use replica_trace::project;
use replica_trace::steps::{Action, Effect, Reader, Session, Source, Step, Target};

use crate::settings::{Limits, ModuleCache};
use crate::terminal::{self, Output, counted, percent};

const MAX_LISTED_CANISTERS: usize = 10;

#[derive(clap::Args)]
#[group(id = "infer")]
pub struct Args {
    /// A trace or a recording, or - for one on standard input
    #[arg(required = true)]
    trace: Option<PathBuf>,
    /// The canister's name in the trace, or its id [default: the only one]
    #[arg(long, value_name = "NAME")]
    canister: Option<String>,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    module_cache: ModuleCache,
}

pub fn run(args: &Args, out: &mut Output) -> Result<()> {
    let source = Source::open(args.trace.as_deref().context("name a trace")?, u64::MAX)?;
    let mut chosen = None;
    let inference = TagInference::new(args.limits.apply(args.module_cache.builder()));
    let inferred = inference.run(|traffic| {
        let reader = terminal::with_progress(source.reader()?);
        terminal::note(format_args!("{}: {}", reader.name, traffic.purpose()));
        let session = replay(reader, traffic, chosen.is_none())?;
        if let Some(canister) = chosen {
            return Ok(canister);
        }
        choose(args.canister.as_deref(), &session, traffic).map(|id| *chosen.insert(id))
    })?;
    out.text(inferred.tags.as_toml())?;

    let HitCounts { queries, without_tags, with_tags, ceiling, .. } = inferred.hits;
    let [before, after, ceiling] =
        [without_tags, with_tags, ceiling].map(|hits| percent(hits as f64 / queries.max(1) as f64));
    terminal::note(format_args!(
        "of {} that it did not learn from, {before} hit without tags and {after} with them; the \
         ceiling is {ceiling}",
        counted(queries, "query", "queries"),
    ));
    Ok(())
}

fn replay(mut reader: Reader, traffic: &mut Traffic<'_>, is_first: bool) -> Result<Session> {
    let mut session = Session::new(reader.files.clone());
    let mut warns = is_first;
    while !traffic.is_done()
        && let Some(line) = reader.next_step()?
    {
        let mut run = || {
            let Step { action, expectation } = session.step(&line, traffic.replica())?;
            let Some(effect) = apply(&action, traffic)? else { return Ok(Vec::new()) };
            session.record(&action, &effect);
            if is_first { expectation.check(&effect) } else { Ok(Vec::new()) }
        };
        let failures = run().with_context(|| reader.place())?;
        if let Some(failure) = failures.first().filter(|_| warns) {
            terminal::warning(format_args!(
                "{}: {failure}\nthe trace does not run as it expects; `replica run` lists every such step",
                reader.place()
            ));
            warns = false;
        }
    }
    Ok(session)
}

/// `None` for a step that changes no state.
fn apply(action: &Action, traffic: &mut Traffic<'_>) -> Result<Option<Effect>, Error> {
    let effect = match action {
        Action::Query(query) if !query.is_peek => return traffic.query(&query.call).map(|()| None),
        Action::Query(_) => return Ok(None),
        _ if action.is_control() => return Ok(None),
        // An experiment needs the state after the whole message, so a recording runs unsliced here.
        Action::Update(call, _) => traffic.update(call).map(Effect::Updated),
        Action::Advance(by, _) => traffic.advance(*by).map(|()| Effect::Done),
        _ => {
            if let Action::Install(code) = action
                && let Target::Upgrade(id) = code.target
            {
                traffic.note_upgrade(id, &code.install);
            }
            action.apply(traffic.replica())
        }
    };
    match effect {
        Err(Error::Unsettled(cause)) => Ok(Some(Effect::Unsettled(cause))),
        effect => effect.map(Some),
    }
}

fn choose(wanted: Option<&str>, session: &Session, traffic: &Traffic<'_>) -> Result<Principal> {
    let snapshot = traffic.replica().snapshot();
    let installed: Vec<_> =
        snapshot.canisters().filter(|id| snapshot.module(*id).is_some()).collect();
    let own: Vec<_> =
        installed.iter().copied().filter(|id| !project::is_built_in(&snapshot, *id)).collect();
    let name = |id: &Principal| session.name(*id, traffic.replica());
    let list = own.iter().take(MAX_LISTED_CANISTERS).map(name).collect::<Vec<_>>().join(", ");
    let canister = match (wanted, &*own) {
        (Some(wanted), _) if !installed.is_empty() => {
            session.canister(wanted.trim(), traffic.replica()).context("--canister")?
        }
        (_, []) => bail!("the trace ends with no canister that has a module"),
        (None, [only]) => *only,
        _ => {
            bail!("the trace has several canisters, so choose one with --canister: {list}")
        }
    };
    ensure!(
        installed.contains(&canister),
        "--canister: the trace does not end with a module in {canister}; it has {list}"
    );
    Ok(canister)
}
