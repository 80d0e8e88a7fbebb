//! `replica tags`.

mod infer;

use anyhow::Result;

use crate::Verdict;
use crate::terminal::Output;

const EXAMPLES: &str = "\
Examples:
  replica tags traffic.jsonl > tags.toml
  replica tags ledger.jsonl --canister ledger > tags.toml

Exit status: 0 if it worked, 2 if not.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    infer: infer::Args,
}

pub fn run(args: &Args, out: &mut Output) -> Result<Verdict> {
    infer::run(&args.infer, out)?;
    Ok(Verdict::Held)
}
