//! The server's log, on standard error.

use std::io;

use anyhow::{Context, Result};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::terminal::{background, escaped};

/// Takes one event at each write. A path or an error may hold any character, so it is escaped here,
/// where no message can forget to.
struct OneLine;

impl io::Write for OneLine {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(event);
        background::write(&(escaped(text.strip_suffix('\n').unwrap_or(&text)) + "\n"));
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn start(level: Level) -> Result<()> {
    background::start().context("cannot start a thread")?;
    let ours = ["replica", "replica_server", "canister"].map(|target| (target, level));
    let filter = Targets::new().with_default(Level::ERROR).with_targets(ours);
    let lines = tracing_subscriber::fmt::layer().with_target(false).log_internal_errors(false);
    tracing_subscriber::registry().with(lines.with_writer(|| OneLine)).with(filter).init();
    // The default hook would wait for the reader.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!("{panic}; backtrace: {}", std::backtrace::Backtrace::capture());
        background::flush();
    }));
    Ok(())
}
