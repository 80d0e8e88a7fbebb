//! Adds tags to a module.

use std::fs;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use flate2::Compression;
use flate2::write::GzEncoder;
use replica_trace::steps::Files;

use super::read_tags;
use crate::destination;
use crate::terminal;

#[derive(clap::Args)]
pub struct Args {
    /// The file of tags
    tags: PathBuf,
    /// The canister's module
    module: PathBuf,
    /// Where to write the new module. It is gzipped if the name ends in .gz
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    destination::check_is_not(&args.output, &args.module)?;
    destination::check(&args.output, "a binary module", &[b"\0asm", b"\x1f\x8b"])?;
    let (tags, module) = (read_tags(&args.tags)?, Files::here().module(&args.module)?);
    let name = args.tags.display();
    for warning in tags.check(&module).with_context(|| name.to_string())? {
        terminal::warning(format_args!("{name}: {warning}"));
    }
    let tagged = tags.embed_in(&module)?;
    let write = || {
        if args.output.extension().is_none_or(|extension| extension != "gz") {
            return fs::write(&args.output, tagged.bytes());
        }
        let mut zipper = GzEncoder::new(Vec::new(), Compression::best());
        zipper.write_all(tagged.bytes())?;
        fs::write(&args.output, zipper.finish()?)
    };
    write().with_context(|| format!("cannot write {}", args.output.display()))
}
