//! `replica explain`.
//!
//! The steps of a trace, or of a [`probe`] of one module, run on a replica for each level and on a
//! model of [the IC's cache](ic). A [`Study`] tallies what happens, [`findings`] reads the tallies,
//! and [`report`] prints both.

mod findings;
mod ic;
mod metered;
mod place;
mod probe;
mod report;
mod study;
mod symbols;
mod tally;
mod timeline;
mod writers;

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use self::findings::Lint;
use self::report::Report;
use self::study::Study;
use crate::settings::{Limits, ModuleCache};
use crate::terminal::{self, Output, percent};
use crate::trace::{Reader, is_named_as_module};
use crate::verdict::Verdict;

const EXAMPLES: &str = "\
Examples:
  replica explain canister.wasm
  replica explain canister.wasm --candid canister.did --arg '(record { fee = 10 })'
  replica explain ledger.jsonl --html report.html
  replica explain ledger.jsonl --min-hit-ratio 0.9 --deny needless-read

Exit status: 0 if every check held, 1 if a check or an expectation failed, 2 for bad input.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A trace, - for one on standard input, or a canister's module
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
    probe: probe::Args,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    module_cache: ModuleCache,
}

fn ratio(text: &str) -> Result<f64, &'static str> {
    let ratio = text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio));
    ratio.ok_or("write a number from 0 to 1, such as 0.9 for 90%")
}

pub fn run(args: &Args, out: &mut Output) -> Result<Verdict> {
    let settings = |builder| args.limits.apply(builder);
    let report = match is_named_as_module(&args.input) || is_module(&args.input) {
        true => probe::run(&args.input, &args.probe, &args.module_cache.builder(), settings)?,
        false => {
            ensure!(
                args.probe.is_empty(),
                "--arg, --candid and --seed are for a module, and this is a trace"
            );
            let (mut reader, files) = Reader::open(&args.input)?;
            let mut study = Study::new(files, &args.module_cache.builder(), settings);
            while let Some(line) = reader.next_step()? {
                for failure in study.run(&line).with_context(|| reader.place())? {
                    terminal::error(format_args!("{}: {failure}", reader.place()));
                }
            }
            Report::new(&args.input, &study, None)
        }
    };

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
    Ok(Verdict::of_failures(report.failed + unmet.len() as u64))
}

fn unmet_checks(args: &Args, report: &Report) -> Vec<String> {
    let ratio = report.total.hit_ratio.ic;
    let too_low = args.min_hit_ratio.filter(|least| ratio < *least).map(|least| {
        format!(
            "the hit ratio on the IC is {}, and --min-hit-ratio asks for {}",
            percent(ratio),
            percent(least)
        )
    });
    let found = |lint: &&Lint| report.findings.iter().any(|finding| finding.kind == **lint);
    let denied =
        args.deny.iter().filter(found).map(|lint| format!("found {lint}, which --deny forbids"));
    too_low.into_iter().chain(denied).collect()
}

/// By content, as a trace's `wasm` is. What cannot be read is left for the trace reader to report.
fn is_module(path: &Path) -> bool {
    let mut start = Vec::new();
    // Reading from a pipe would use its first bytes up.
    let is_read = path.is_file()
        && File::open(path).and_then(|file| file.take(4096).read_to_end(&mut start)).is_ok();
    let text = start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&start).trim_ascii_start();
    is_read && matches!(text, [0, b'a', b's', b'm', ..] | [0x1f, 0x8b, ..] | [b'(' | b';', ..])
}
