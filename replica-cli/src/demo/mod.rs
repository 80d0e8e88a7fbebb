//! `replica demo`.

mod measure;
mod workload;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use host_runtime::{Replica, Tracking};
use replica_trace::steps::{Action, Files, Session};
use serde::Serialize;

use self::measure::{Level, Reference, measure};
use crate::destination;
use crate::settings::ModuleCache;
use crate::terminal::{self, Output, Progress, counted, duration, grouped, percent, table};

const EXAMPLES: &str = "\
Examples:
  replica demo
  replica demo --read-sets
  replica demo --seed 7 --json
  replica demo --write-trace demo && replica explain demo/demo.jsonl

Exit status: 0 if every answer equals that of level `off`, 1 if not, 2 for bad input.";

/// Fewer than the shortest workload has.
const WARM_UP_STEPS: usize = 100;

const TRACE_START: &str = "# The synthetic workload of `replica demo";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// What the workload is drawn from
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many blocks of one second and 100 queries to run, up to 10,000
    #[arg(long, value_name = "COUNT", default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    blocks: u32,
    /// Also run the last two levels with read sets
    #[arg(long)]
    read_sets: bool,
    /// Also write the workload to this folder, as demo.jsonl and its modules
    #[arg(long, value_name = "FOLDER")]
    write_trace: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    module_cache: ModuleCache,
}

#[derive(Serialize)]
struct Report {
    workload: Workload,
    levels: Vec<Level>,
}

#[derive(Serialize)]
struct Workload {
    synthetic: bool,
    seed: u64,
    blocks: u64,
    queries: u64,
    updates: u64,
}

pub fn run(args: &Args, out: &mut Output) -> Result<ExitCode> {
    let lines = workload::lines(args.seed, args.blocks);
    if let Some(folder) = &args.write_trace {
        write_trace(folder, args.seed, &lines)
            .with_context(|| format!("cannot write to {}", folder.display()))?;
        terminal::note(format_args!("wrote {}", folder.join("demo.jsonl").display()));
    }

    let builder = args.module_cache.builder();
    let plain = Tracking::LEVELS.iter().map(|level| (*level, false));
    let with_read_sets = [(Tracking::Environment, true), (Tracking::Full, true)];
    let runs: Vec<_> = plain.chain(with_read_sets.into_iter().filter(|_| args.read_sets)).collect();
    let (progress, mut done) = (Progress::new(Some((lines.len() * (1 + runs.len())) as u64)), 0);
    let mut on_step = || {
        done += 1;
        progress.set(done);
    };
    let actions = resolve(&lines, &builder.clone().build(), &mut on_step)?;
    let mut reference = Reference::new();
    let run_at = |(level, read_sets)| {
        let mut builder = builder.clone().tracking(level);
        if read_sets {
            // The first queries compile, which no other row counts either.
            builder = builder.read_sets();
            measure(&builder.clone().build(), &actions[..WARM_UP_STEPS], &mut reference, || {})?;
        }
        Ok(Level {
            read_sets,
            ..measure(&builder.build(), &actions, &mut reference, &mut on_step)?
        })
    };
    let levels = runs.into_iter().map(run_at).collect::<Result<_>>()?;
    drop(progress);

    let count = |is: fn(&&Action) -> bool| actions.iter().filter(is).count() as u64;
    let workload = Workload {
        synthetic: true,
        seed: args.seed,
        blocks: args.blocks.into(),
        queries: count(|action| matches!(action, Action::Query(_))),
        updates: count(|action| matches!(action, Action::Update(..))),
    };
    let report = Report { workload, levels };
    match args.json {
        true => out.json(&report)?,
        false => out.text(&report.render())?,
    }
    Ok(terminal::exit_code(report.wrong_answers()))
}

/// Parses the lines once, so that no level pays for it.
fn resolve(lines: &[String], replica: &Replica, mut on_step: impl FnMut()) -> Result<Vec<Action>> {
    let mut session = Session::new(Files::Embedded(workload::MODULES));
    let resolve = |line: &String| {
        on_step();
        let step = session.step(line, replica)?;
        if matches!(step.action, Action::Install(_)) {
            let effect = step.action.apply(replica)?;
            step.expectation.check(&effect)?;
            session.record(&step.action, &effect);
        }
        Ok(step.action)
    };
    lines.iter().map(resolve).collect()
}

fn write_trace(folder: &Path, seed: u64, lines: &[String]) -> Result<()> {
    fs::create_dir_all(folder)?;
    let path = folder.join("demo.jsonl");
    destination::check(&path, "the demo's trace", &[TRACE_START.as_bytes()])?;
    for (name, bytes) in workload::MODULES {
        destination::check(&folder.join(name), "this demo's module", &[bytes])?;
    }
    workload::MODULES.iter().try_for_each(|(name, bytes)| fs::write(folder.join(name), bytes))?;
    Ok(fs::write(path, format!("{TRACE_START} --seed {seed}`.\n{}\n", lines.join("\n")))?)
}

impl Report {
    fn wrong_answers(&self) -> u64 {
        self.levels.iter().map(|level| level.wrong_answers).sum()
    }

    fn render(&self) -> String {
        let Workload { seed, blocks, queries, updates, .. } = self.workload;
        let mut rows = vec![
            ["tracking", "hits", "ceiling", "median", "p99", "total"].map(String::from).to_vec(),
        ];
        rows.extend(self.levels.iter().map(|level| {
            let shares = [level.hit_ratio, level.ceiling].map(percent);
            let times = [level.median_ns, level.p99_ns, level.total_ns].map(duration);
            let more = if level.read_sets { " + read sets" } else { "" };
            [format!("{}{more}", level.tracking)].into_iter().chain(shares).chain(times).collect()
        }));
        let verdict = match self.wrong_answers() {
            0 => "Every answer at every level equals that of `off`, byte for byte.".to_owned(),
            count => format!(
                "{} answers differ from those of `off`. That is a bug: please report it.",
                grouped(count)
            ),
        };
        let hint = match self.levels.iter().any(|level| level.read_sets) {
            true => "",
            false => "With --read-sets, answers also outlive the writes that do not change them.\n",
        };
        format!(
            "A synthetic workload (seed {seed}) on a ledger, a store and an event:\n\
             {} and {} by {} users, in {}.\n\n{}\n{verdict}\n\
             The ceiling is the share of queries whose answer had not changed since it was last asked for;\n\
             at `full`, by any caller.\n{hint}",
            counted(queries, "query", "queries"),
            counted(updates, "update", "updates"),
            grouped(workload::USERS.into()),
            counted(blocks, "block", "blocks"),
            table(&rows, |column| column == 0),
        )
    }
}
