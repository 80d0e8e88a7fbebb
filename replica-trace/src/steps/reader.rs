//! Streams the lines of a trace that hold steps.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::fields::{Fields, Kind};
use super::files::{self, Files};
use crate::terminal::{self, Progress};

/// Room for the largest argument and reply, both escaped.
const MAX_LINE_BYTES: u64 = 16 << 20;
const MAX_PIPED_BYTES: u64 = 256 << 20;
/// How a server begins a recording. Release 0.1.0 went on with its limits.
const RECORDING: &str = "# Recorded from height ";

pub struct Reader {
    name: String,
    source: Box<dyn BufRead>,
    line: u64,
    bytes_read: u64,
    has_step: bool,
    /// The first line, if the trace is a recording.
    header: Option<String>,
    progress: Progress,
}

impl Reader {
    /// Opens a file, or standard input for `-`. Also gives the files that its steps can name.
    pub fn open(path: &Path) -> Result<(Self, Files)> {
        if path.as_os_str() == "-" {
            return Ok((Self::new("<stdin>", io::stdin().lock(), None), Files::here()));
        }
        let name = path.display().to_string();
        if files::is_named_as_module(path) {
            Files::here().module(path)?;
            bail!("{name}: this is a Wasm module, not a trace");
        }
        let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
        let size = file.metadata().ok().filter(|about| about.is_file()).map(|about| about.len());
        let folder = path.parent().unwrap_or(Path::new("")).to_owned();
        Ok((Self::new(&name, BufReader::new(file), size), Files::Folder(folder)))
    }

    /// A function that opens the trace from its start each time. A pipe is read into memory for that.
    pub fn opener(path: &Path) -> Result<impl Fn() -> Result<(Self, Files)>> {
        let mut piped = None;
        if path.as_os_str() == "-" || !path.is_file() {
            let ((Self { name, source, .. }, files), mut bytes) = (Self::open(path)?, Vec::new());
            let read = source.take(MAX_PIPED_BYTES + 1).read_to_end(&mut bytes);
            let fits =
                read.with_context(|| format!("cannot read {name}"))? as u64 <= MAX_PIPED_BYTES;
            ensure!(fits, "{name} has more than {} MiB; save it to a file", MAX_PIPED_BYTES >> 20);
            piped = Some((name, Rc::<[u8]>::from(bytes), files));
        }
        Ok(move || match piped.clone() {
            Some((name, bytes, files)) => Ok((Self::new(&name, Cursor::new(bytes), None), files)),
            None => Self::open(path),
        })
    }

    /// How far the steps move the time. `None` if one restores a checkpoint, which brings its own time,
    /// or cannot be read, which running the trace will report.
    pub fn time_advanced(mut self) -> Option<Duration> {
        let mut total = Duration::ZERO;
        while let Some(line) = self.next_step().ok()? {
            let fields = Fields::parse(&line).ok().filter(|it| it.kind != Kind::Restore)?;
            total = total.saturating_add(fields.duration("advance").ok()?.unwrap_or_default());
        }
        Some(total)
    }

    pub fn new(name: &str, source: impl BufRead + 'static, size: Option<u64>) -> Self {
        let (name, source) = (name.to_owned(), Box::new(source));
        Self {
            name,
            source,
            line: 0,
            bytes_read: 0,
            has_step: false,
            header: None,
            progress: Progress::new(size),
        }
    }

    /// The number of the latest line, from 1.
    pub fn line(&self) -> u64 {
        self.line
    }

    /// `file:line`.
    pub fn place(&self) -> String {
        format!("{}:{}", self.name, self.line)
    }

    /// The next line that is neither blank nor a comment.
    pub fn next_step(&mut self) -> Result<Option<String>> {
        while let Some(line) = self.next_line().with_context(|| self.place())? {
            if self.line == 1 && line.starts_with(RECORDING) {
                self.header = Some(line);
            } else if self.header.is_some() && is_torn(&line) {
                terminal::warn_once(format_args!("{}: the last line is cut short", self.place()));
            } else if !line.trim().is_empty() && !line.trim_start().starts_with('#') {
                let is_first = !std::mem::replace(&mut self.has_step, true);
                // The recordings of release 0.1.0 say only in their header what they are.
                let is_old = self.header.as_ref().is_some_and(|it| it.contains(", with"));
                let rest = line.strip_prefix(r#"{"restore":"#).filter(|_| is_first && is_old);
                return Ok(Some(match rest {
                    Some(rest) => format!(r#"{{"recorded":true,"restore":{rest}"#),
                    None => line,
                }));
            }
        }
        if !self.has_step {
            terminal::warn_once(format_args!("{} has no step", self.name));
        }
        Ok(None)
    }

    fn next_line(&mut self) -> Result<Option<String>> {
        self.line += 1;
        let mut bytes = Vec::new();
        let read =
            (&mut self.source).take(MAX_LINE_BYTES + 1).read_until(b'\n', &mut bytes)? as u64;
        self.bytes_read += read;
        self.progress.set(self.bytes_read);
        ensure!(!bytes.starts_with(b"\0asm"), "this is a Wasm module, not a trace");
        ensure!(read <= MAX_LINE_BYTES, "the line is longer than {} MiB", MAX_LINE_BYTES >> 20);
        let line = files::decode(bytes)?;
        // Such a file is one line, and a comment at its start would hide every step.
        let has_lone_return = line.trim().contains('\r');
        ensure!(!has_lone_return, "lines end in a carriage return alone; use LF or CRLF");
        Ok((read > 0).then_some(line))
    }
}

/// Whether a crash or a full disk has ended a recording within this line.
fn is_torn(line: &str) -> bool {
    !line.ends_with('\n')
        && serde_json::from_str::<serde::de::IgnoredAny>(line).is_err_and(|error| error.is_eof())
}
