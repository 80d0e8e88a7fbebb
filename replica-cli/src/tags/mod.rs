//! `replica tags`: infers tags, and takes them to where a canister runs.

mod embed;
mod infer;
#[cfg(feature = "serve")]
mod key;
#[cfg(feature = "serve")]
mod live;

use std::path::Path;

use anyhow::{Result, ensure};
use host_runtime::DeclaredTags;
use replica_trace::steps::Files;

#[cfg(not(feature = "serve"))]
use crate::left_out as live;
use crate::terminal::Output;

const EXAMPLES: &str = "\
Examples:
  replica tags traffic.jsonl > tags.toml
  replica tags ledger.jsonl --canister ledger > tags.toml
  replica tags set tags.toml --canister rwlgt-iiaaa-aaaaa-aaaaa-cai --identity key.pem
  replica tags embed tags.toml ledger.wasm --output tagged.wasm

Exit status: 0 if it worked, 2 if not.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    infer: infer::Args,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Give tags to a canister on a running server
    Set(live::SetArgs),
    /// Print the tags of a canister on a running server
    Get(live::Args),
    /// Take the tags of a canister on a running server away
    Clear(live::Args),
    /// Add tags to a module, so that they arrive with each deploy
    Embed(embed::Args),
}

pub fn run(args: &Args, out: &mut Output) -> Result<()> {
    match &args.command {
        None => infer::run(&args.infer, out),
        #[cfg(not(feature = "serve"))]
        Some(Command::Set(args) | Command::Get(args) | Command::Clear(args)) => live::run(args),
        #[cfg(feature = "serve")]
        Some(Command::Set(args)) => live::set(args),
        #[cfg(feature = "serve")]
        Some(Command::Get(args)) => live::get(args, out),
        #[cfg(feature = "serve")]
        Some(Command::Clear(args)) => live::clear(args),
        Some(Command::Embed(args)) => embed::run(args),
    }
}

fn read_tags(file: &Path) -> Result<DeclaredTags> {
    let tags = Files::here().tags(file)?;
    // A command that failed leaves such a file behind `>`.
    ensure!(!tags.as_toml().trim().is_empty(), "{} is empty", file.display());
    Ok(tags)
}
