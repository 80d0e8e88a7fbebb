//! The `replica` command.

mod terminal;
mod settings;
mod destination;
mod run;
mod demo;
mod explain;
#[cfg(not(feature = "serve"))]
mod left_out;
mod tags;
#[cfg(feature = "serve")]
mod serve;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

#[cfg(not(feature = "serve"))]
use crate::left_out as serve;
use crate::terminal::{Output, TraceWarnings};

const EXAMPLES: &str = "\
Examples:
  replica demo                    Compare the tracking levels on a synthetic workload
  replica run ledger.jsonl        Run a trace, and check its expectations
  replica explain canister.wasm   Find out why a canister's queries miss
  replica tags traffic.jsonl      Find the tags that let a busy canister hit
  replica serve --data folder     Serve canisters to the IC's own clients

Exit status: 0 if every check held, 1 if one failed, 2 for bad input.";

/// Runs Internet Computer canisters through a query cache, and reports what hits.
#[derive(Parser)]
#[command(name = "replica", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a trace, and check its expectations
    Run(run::Args),
    /// Compare the tracking levels on a synthetic workload
    Demo(demo::Args),
    /// Find out why a canister's queries miss, and what to change
    Explain(explain::Args),
    /// Find tags that let a busy canister's answers outlive its updates
    Tags(tags::Args),
    /// Serve canisters over the IC's HTTP interface
    Serve(Box<serve::Args>),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(replica completions bash)")]
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    // Once this signal is caught, a write past `ulimit -f` fails with an error that names the file.
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Default::default());
    let _ = log::set_logger(&TraceWarnings).map(|()| log::set_max_level(log::LevelFilter::Warn));
    let code = execute(Cli::parse().command).unwrap_or_else(|error| {
        terminal::error(format_args!("{error:#}"));
        ExitCode::from(2)
    });
    terminal::background::flush();
    code
}

fn execute(command: Command) -> Result<ExitCode> {
    let out = &mut Output::default();
    match command {
        Command::Run(args) => run::run(&args, out),
        Command::Demo(args) => demo::run(&args, out),
        Command::Explain(args) => explain::run(&args, out),
        Command::Tags(args) => tags::run(&args, out).map(|()| ExitCode::SUCCESS),
        Command::Serve(args) => serve::run(&args),
        Command::Completions { shell } => {
            // The generator panics if its writer fails.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "replica", &mut script);
            out.text(&String::from_utf8_lossy(&script))?;
            Ok(ExitCode::SUCCESS)
        }
    }
}
