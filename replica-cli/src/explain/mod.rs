//! `replica explain`.
//!
//! The steps of a trace, or of a [`probe`] of one module, run on a replica for each level and on a
//! model of [the IC's cache](ic). A [`Study`] tallies what happens, [`findings`] reads the tallies,
//! and [`report`] prints both.

mod findings;
mod ic;
mod metered;
mod probe;
mod read_sets;
mod read_site;
mod replacement;
mod report;
mod selection;
mod study;
mod symbols;
mod tally;
mod timeline;
mod writers;

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use replica_trace::steps::{Files, Reader, is_named_as_module};

use self::findings::Lint;
use self::replacement::Replacement;
use self::report::{Origin, Report};
use self::selection::Selection;
use self::study::Study;
use crate::destination;
use crate::settings::{Limits, ModuleCache};
use crate::terminal::{self, Output, percent};

const EXAMPLES: &str = "\
Examples:
  replica explain canister.wasm
  replica explain canister.wasm --candid canister.did --arg '(record { fee = 10 })'
  replica explain snapshot-folder
  replica explain traffic.jsonl --wasm fixed.wasm
  replica explain ledger.jsonl --html report.html
  replica explain ledger.jsonl --min-hit-ratio 0.9 --deny needless-read

Exit status: 0 if every check held, 1 if a check or an expectation failed, 2 for bad input.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A trace, - for one on standard input, a canister's module, or the folder of a snapshot
    input: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Also write the report as one self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Fail if the hit ratio on the IC is below this, from 0 to 1
    #[arg(long, value_name = "RATIO", value_parser = ratio)]
    min_hit_ratio: Option<f64>,
    /// Fail on these findings
    #[arg(long, value_name = "FINDING", value_delimiter = ',')]
    deny: Vec<Lint>,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    probe: probe::Args,
    #[command(flatten)]
    replacement: replacement::Args,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    module_cache: ModuleCache,
}

fn ratio(text: &str) -> Result<f64, &'static str> {
    let ratio = text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio));
    ratio.ok_or("write a number from 0 to 1, such as 0.9 for 90%")
}

pub fn run(args: &Args, out: &mut Output) -> Result<ExitCode> {
    let input = &args.input;
    if let Some(path) = &args.html {
        destination::check(
            path,
            "a page that this command wrote",
            &[report::PAGE_START.as_bytes()],
        )?;
    }
    let is_project = ["icp.yaml", "dfx.json", "Cargo.toml", "mops.toml"]
        .iter()
        .any(|it| input.join(it).exists());
    ensure!(
        !is_project || input.join("metadata.json").exists(),
        "{} is a project's folder; give a canister's module, or a recording of `replica serve --dev --record FILE`",
        input.display()
    );
    let (study, origin) = match input.is_dir() || is_named_as_module(input) || is_module(input) {
        true => {
            ensure!(args.replacement.wasm.is_none(), "--wasm is for a trace, and this is none");
            let mut study = args.study(Files::here());
            study.read_sets = None;
            let probe = probe::run(input, &args.probe, &mut study)?;
            (study, Origin::Probe(probe))
        }
        false => replay(args)?,
    };
    let report = Report::new(input, &study, origin);
    args.selection.check(&report.query_names())?;

    match args.json {
        true => out.json(&report)?,
        false => out.text(&report::text(&report, &args.deny))?,
    }
    if let Some(path) = &args.html {
        fs::write(path, report::html(&report))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let unmet = unmet_checks(args, &report);
    unmet.iter().for_each(terminal::error);
    Ok(terminal::exit_code(report.failed + unmet.len() as u64))
}

impl Args {
    fn study(&self, files: Files) -> Study {
        let settings = |builder| self.limits.apply(builder);
        let mut study = Study::new(files, &self.module_cache.builder(), settings);
        study.selection = self.selection.clone();
        study
    }
}

fn replay(args: &Args) -> Result<(Study, Origin)> {
    let mut replacement = Replacement::new(&args.replacement, args.probe.arg.as_deref())?;
    ensure!(
        args.probe.is_empty() && (args.probe.arg.is_none() || replacement.is_some()),
        "--arg, --candid and --seed are for a module, and this is a trace"
    );
    let mut reader = terminal::with_progress(Reader::open(&args.input)?);
    let mut study = args.study(reader.files.clone());
    while let Some(line) = reader.next_step()? {
        let failures = study.step(&line).and_then(|step| match &mut replacement {
            Some(it) => it.run(&mut study, step, reader.line()).map(|()| Vec::new()),
            None => study.run(step),
        });
        for failure in failures.with_context(|| reader.place())? {
            terminal::error(format_args!("{}: {failure}", reader.place()));
        }
    }
    let replaced = replacement.map(|it| it.finish(&study)).transpose()?;
    Ok((study, replaced.map_or(Origin::Trace, Origin::Replaced)))
}

fn unmet_checks(args: &Args, report: &Report) -> Vec<String> {
    let ratio = report.total.replied_hit_ratio;
    let too_low = args.min_hit_ratio.filter(|least| ratio < *least).map(|least| {
        format!(
            "the hit ratio on the IC is {}{}, and --min-hit-ratio asks for {}",
            percent(ratio),
            if ratio < report.total.hit_ratio.ic { " without the rejects" } else { "" },
            percent(least)
        )
    });
    let found = |lint: &&Lint| report.findings.iter().any(|finding| finding.kind == **lint);
    let denied =
        args.deny.iter().filter(found).map(|lint| format!("found {lint}, which --deny forbids"));
    // What does not run has no other findings, so a check would pass on it.
    let is_checked = args.min_hit_ratio.is_some() || !args.deny.is_empty();
    let is_broken = found(&&Lint::FailingQuery) && !args.deny.contains(&Lint::FailingQuery);
    let unchecked =
        [(is_broken, "a query keeps failing"), (!report.total.has_reply(), "no query got a reply")];
    let unchecked = unchecked.into_iter().find(|(holds, _)| is_checked && *holds);
    let unchecked = unchecked.map(|(_, cause)| format!("{cause}, so no check can pass"));
    too_low.into_iter().chain(denied).chain(unchecked).collect()
}

/// By content, as a trace's `wasm` is. What cannot be read is left for the trace reader to report.
fn is_module(path: &Path) -> bool {
    let mut start = Vec::new();
    // Reading from a pipe would use its first bytes up.
    let is_read = path.is_file()
        && File::open(path).and_then(|file| file.take(4096).read_to_end(&mut start)).is_ok();
    let text = start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&start).trim_ascii_start();
    let is_gzipped_module = text.starts_with(&[0x1f, 0x8b]) && Files::here().module(path).is_ok();
    is_read && (is_gzipped_module || matches!(text, [0, b'a', b's', b'm', ..] | [b'(' | b';', ..]))
}
