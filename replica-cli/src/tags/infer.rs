//! Infers a canister's tags from a trace.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use candid::Principal;
use host_runtime::{Error, HitCounts, TagInference, Traffic};

use crate::settings::{Limits, ModuleCache};
use crate::terminal::{self, Output, counted, percent};
use crate::trace::{Action, Effect, Files, Reader, Session, Step, Target, is_named_as_module};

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

/// A trace that can be read several times, and is the same each time.
struct Source {
    name: String,
    file: File,
    /// A server may still be adding to a recording.
    bytes: u64,
    folder: PathBuf,
}

impl Source {
    fn open(path: &Path) -> Result<Self> {
        let is_stdin = path.as_os_str() == "-";
        let name = if is_stdin { "<stdin>".to_owned() } else { path.display().to_string() };
        ensure!(!is_named_as_module(path), "{name}: this is a Wasm module, not a trace");
        let open = || match is_stdin {
            true => copy_of(io::stdin().lock()),
            false if path.is_file() => File::open(path),
            false => copy_of(File::open(path)?),
        };
        let file = open().with_context(|| format!("cannot read {name}"))?;
        let folder = path.parent().unwrap_or(Path::new("")).to_owned();
        Ok(Self { name, bytes: file.metadata()?.len(), file, folder })
    }

    fn reader(&self) -> Result<Reader> {
        let mut file = self.file.try_clone()?;
        file.rewind()?;
        Ok(Reader::new(&self.name, BufReader::new(file.take(self.bytes)), Some(self.bytes)))
    }
}

/// A pipe can be read only once.
fn copy_of(mut pipe: impl Read) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    io::copy(&mut pipe, &mut file).map(|_| file)
}

pub fn run(args: &Args, out: &mut Output) -> Result<()> {
    let source = Source::open(args.trace.as_deref().context("name a trace")?)?;
    let mut chosen = None;
    let inference = TagInference::new(args.limits.apply(args.module_cache.builder()));
    let inferred = inference.run(|traffic| {
        terminal::note(format_args!("{}: {}", source.name, traffic.purpose()));
        let (session, names) = replay(&source, traffic, chosen.is_none())?;
        if let Some(canister) = chosen {
            return Ok(canister);
        }
        choose(args.canister.as_deref(), &session, &names, traffic).map(|id| *chosen.insert(id))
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

/// Also returns the names that the trace gave to canisters.
fn replay(
    source: &Source,
    traffic: &mut Traffic<'_>,
    is_first: bool,
) -> Result<(Session, BTreeMap<Principal, String>)> {
    let (mut reader, mut names) = (source.reader()?, BTreeMap::new());
    let mut session = Session::new(Files::Folder(source.folder.clone()));
    let mut warns = is_first;
    while !traffic.is_done()
        && let Some(line) = reader.next_step()?
    {
        let mut run = || {
            let Step { action, expectation } = session.step(&line, traffic.replica())?;
            let Some(effect) = apply(&action, traffic)? else { return Ok(Vec::new()) };
            session.record(&action, &effect);
            if let (Action::Install(code), Effect::Installed(id)) = (&action, &effect) {
                names.insert(*id, code.name.clone());
            }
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
    Ok((session, names))
}

/// `None` for a step that changes no state.
fn apply(action: &Action, traffic: &mut Traffic<'_>) -> Result<Option<Effect>, Error> {
    let effect = match action {
        Action::Query(query) if !query.is_peek => return traffic.query(&query.call).map(|()| None),
        Action::Query(_)
        | Action::Prefetch(_)
        | Action::SetPolicy(..)
        | Action::Bump(_)
        | Action::Invalidate(_)
        | Action::Remove(_) => return Ok(None),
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

fn choose(
    wanted: Option<&str>,
    session: &Session,
    names: &BTreeMap<Principal, String>,
    traffic: &Traffic<'_>,
) -> Result<Principal> {
    let snapshot = traffic.replica().snapshot();
    let installed: Vec<_> =
        snapshot.canisters().filter(|id| snapshot.module(*id).is_some()).collect();
    let name = |id: &Principal| names.get(id).cloned().unwrap_or_else(|| id.to_text());
    let list = installed.iter().take(MAX_LISTED_CANISTERS).map(name).collect::<Vec<_>>().join(", ");
    let canister = match (wanted, &*installed) {
        (_, []) => bail!("the trace ends with no canister that has a module"),
        (Some(wanted), _) => session.canister(wanted.trim()).context("--canister")?,
        (None, [only]) => *only,
        (None, _) => {
            bail!("the trace has several canisters, so choose one with --canister: {list}")
        }
    };
    ensure!(
        installed.contains(&canister),
        "--canister: the trace does not end with a module in {canister}; it has {list}"
    );
    Ok(canister)
}
