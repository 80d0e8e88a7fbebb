//! Standard output and standard error.

#[cfg_attr(not(feature = "serve"), allow(dead_code))]
pub mod background;
mod progress;
mod table;
mod text;

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use anstyle::{AnsiColor, Style};
use anyhow::{Context, Result};
pub use host_runtime::clipped;
use parking_lot::Mutex;
pub use replica_trace::steps::suggestion;
use serde::Serialize;

pub use self::progress::{Progress, Spinner, with_progress};
pub use self::table::table;
pub use self::text::{counted, duration, escaped, grouped, listed, percent};

pub const BOLD: Style = Style::new().bold();
pub const ERROR: Style = AnsiColor::Red.on_default().bold();
pub const WARNING: Style = AnsiColor::Yellow.on_default().bold();
pub const NOTE: Style = AnsiColor::Cyan.on_default().bold();

/// A message can quote a whole argument.
const MAX_MESSAGE_BYTES: usize = 4096;
const MAX_DISTINCT_WARNINGS: usize = 100;

/// Standard output, on which a closed pipe is no error.
#[derive(Default)]
pub struct Output {
    is_closed: bool,
}

impl Output {
    /// Whether the reader has gone.
    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// Prints text whose foreign parts are [`escaped`]. Styles reach only a terminal that wants them.
    pub fn text(&mut self, text: &str) -> Result<()> {
        self.write(anstream::stdout(), text)
    }

    /// Prints one line of JSON.
    pub fn json(&mut self, value: &impl Serialize) -> Result<()> {
        self.write(io::stdout(), &(text::escaped_json(serde_json::to_string(value)?) + "\n"))
    }

    fn write(&mut self, mut stream: impl Write, text: &str) -> Result<()> {
        match progress::hidden(|| stream.write_all(text.as_bytes())) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => self.is_closed = true,
            written => written.context("cannot write to standard output")?,
        }
        Ok(())
    }
}

pub fn error(message: impl Display) {
    tell(ERROR, "error", message);
}

pub fn warning(message: impl Display) {
    tell(WARNING, "warning", message);
}

/// Prints the warnings about a trace. It says nothing twice, and nothing once it has said very much.
pub struct TraceWarnings;

impl log::Log for TraceWarnings {
    fn enabled(&self, about: &log::Metadata<'_>) -> bool {
        about.target().starts_with("replica_trace")
    }

    fn log(&self, record: &log::Record<'_>) {
        static SAID: Mutex<Vec<String>> = Mutex::new(Vec::new());
        let (message, mut said) = (record.args().to_string(), SAID.lock());
        let is_new = said.len() < MAX_DISTINCT_WARNINGS && !said.contains(&message);
        if is_new && self.enabled(record.metadata()) {
            warning(&message);
            said.push(message);
        }
    }

    fn flush(&self) {}
}

/// How a command ends whose input was good.
pub fn exit_code(failures: u64) -> ExitCode {
    u8::from(failures > 0).into()
}

pub fn note(message: impl Display) {
    tell(NOTE, "note", message);
}

/// Escapes `message`, and indents its later lines so that none can pass for a message of its own.
pub fn tell(style: Style, label: &str, message: impl Display) {
    let message = message.to_string();
    let lines: Vec<_> =
        message.lines().map(|line| escaped(&clipped(line, MAX_MESSAGE_BYTES))).collect();
    let text = format!("{style}{label}:{style:#} {}\n", lines.join("\n  "));
    progress::hidden(|| background::write(&text));
}
