//! `replica run`.

mod logs;
mod record;
mod summary;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use host_runtime::TagRules;
use replica_trace::Runner;
use replica_trace::steps::Reader;

use self::logs::Logs;
use self::record::Record;
use self::summary::Summary;
use crate::destination;
use crate::settings::{Caching, Limits, ModuleCache};
use crate::terminal::{self, Output};

const EXAMPLES: &str = r#"A trace has one step a line:
  {"install": "ledger", "wasm": "ledger.wasm", "arg": "()"}
  {"update": "ledger", "method": "mint", "arg": "(5)", "caller": "alice"}
  {"advance": "1s"}
  {"query": "ledger", "method": "total", "expect": "(5)", "expect_cache": "miss"}

Examples:
  replica run ledger.jsonl
  replica run ledger.jsonl --tracking full --json
  replica run ledger.jsonl --audit

Exit status: 0 if every expectation held, 1 if one failed, 2 for bad input."#;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A file of JSON Lines, or - for standard input
    trace: PathBuf,
    /// Print a JSON object for each query and update, and then a summary
    #[arg(long)]
    json: bool,
    /// Skip the trace's `expect_cache` checks, to run it at another level
    #[arg(long)]
    ignore_expect_cache: bool,
    /// Execute each hit too, and fail if tags or a read set kept a wrong answer
    #[arg(long)]
    audit: bool,
    /// Use the tags that a module carries
    #[arg(long)]
    trust_module_tags: bool,
    #[command(flatten)]
    caching: Caching,
    /// Start with the entries of a saved cache
    #[arg(long, value_name = "FILE")]
    load_cache: Option<PathBuf>,
    /// Save the cache at the end
    #[arg(long, value_name = "FILE")]
    save_cache: Option<PathBuf>,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    module_cache: ModuleCache,
}

pub fn run(args: &Args, out: &mut Output) -> Result<ExitCode> {
    if let Some(path) = &args.save_cache {
        destination::check(path, "a saved cache", &[b"RQCACHE\n"])?;
        // Saving renames a new file to the path, which would put an end to a pipe or a device.
        ensure!(path.is_file() || !path.exists(), "{} is not a regular file", path.display());
    }
    let reader = terminal::with_progress(Reader::open(&args.trace)?);
    let logs = Logs::default();
    let builder = args.caching.apply(args.limits.apply(args.module_cache.builder()));
    let builder = if args.audit { builder.journal() } else { builder };
    let mut tag_rules = TagRules::default();
    tag_rules.trusts_modules = args.trust_module_tags;
    let replica = builder.tag_rules(tag_rules).on_log(logs.listener()).build();
    if let Some(path) = &args.load_cache
        && let Err(error) = replica.load_cache(path)
    {
        terminal::warning(format_args!("{}: {error}; the cache starts cold", path.display()));
    }

    let mut runner = Runner::new(reader, &replica);
    runner.audits = args.audit;
    runner.checks_expect_cache = !args.ignore_expect_cache;
    let mut summary = Summary::default();
    while let Some(ran) = runner.step(|place| logs.move_to(place))? {
        logs.learn_name(&ran);
        summary.count(&ran);
        for failure in &ran.failures {
            terminal::error(format_args!("{}: {failure}", ran.place));
        }
        if args.json
            && let Some(record) = Record::new(&ran)
        {
            out.json(&record)?;
        }
        if out.is_closed() {
            return Ok(terminal::exit_code(summary.failed));
        }
    }
    for it in replica.read_set_reports().iter().filter(|it| it.is_switched_off) {
        let why = it.obstacle.as_deref().unwrap_or_default();
        terminal::warning(format_args!("query `{}` of {}: {why}", it.method, it.canister));
    }

    match args.json {
        true => out.json(&summary.as_record())?,
        false => out.text(&summary.render(&replica))?,
    }
    if let Some(path) = &args.save_cache {
        replica.save_cache(path).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(terminal::exit_code(summary.failed))
}
