//! Streams the lines of a trace that hold steps.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use host_runtime::CHECKPOINT_START;

use super::fields::Fields;
use super::files::{self, Files};

/// Room for the largest argument and reply, both escaped.
const MAX_LINE_BYTES: u64 = 16 << 20;
/// How a server begins a recording. Release 0.1.0 went on with its limits.
const RECORDING: &str = "# Recorded from height ";

pub struct Reader {
    pub name: String,
    /// Those that its steps can name.
    pub files: Files,
    /// In bytes, if it is known.
    pub size: Option<u64>,
    /// Is given the number of bytes that have been read.
    pub on_progress: Box<dyn Fn(u64)>,
    source: Box<dyn BufRead>,
    line: u64,
    bytes_read: u64,
    has_step: bool,
    /// The first line, if the trace is a recording.
    header: Option<String>,
}

/// A trace that can be read several times, and is the same each time.
pub struct Source {
    name: String,
    files: Files,
    file: File,
    /// A server may still be adding to a recording.
    size: u64,
}

impl Source {
    /// A pipe can be read only once, so up to `max_piped_bytes` of it are copied to a file.
    pub fn open(path: &Path, max_piped_bytes: u64) -> Result<Self> {
        let Reader { name, files, size, source, .. } = Reader::open(path)?;
        if let Some(size) = size {
            return Ok(Self { name, files, file: File::open(path)?, size });
        }
        let mut file = tempfile::tempfile().context("cannot make a temporary file")?;
        let size = io::copy(&mut source.take(max_piped_bytes.saturating_add(1)), &mut file);
        let (size, limit) = (size.with_context(|| format!("cannot read {name}"))?, max_piped_bytes);
        ensure!(size <= limit, "{name} has more than {} MiB; save it to a file", limit >> 20);
        Ok(Self { name, files, file, size })
    }

    pub fn reader(&self) -> Result<Reader> {
        let mut file = self.file.try_clone()?;
        file.rewind()?;
        Ok(Reader::new(&self.name, file.take(self.size), Some(self.size), self.files.clone()))
    }
}

impl Reader {
    /// Opens a file, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self> {
        if path.as_os_str() == "-" {
            return Ok(Self::new("<stdin>", io::stdin().lock(), None, Files::here()));
        }
        let name = path.display().to_string();
        if files::is_named_as_module(path) {
            Files::here().module(path)?;
            bail!("{name}: this is a Wasm module, not a trace");
        }
        let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
        ensure!(!path.is_dir(), "{name} is a folder, not a trace");
        let size = file.metadata().ok().filter(|about| about.is_file()).map(|about| about.len());
        let folder = path.parent().unwrap_or(Path::new("")).to_owned();
        Ok(Self::new(&name, file, size, Files::Folder(folder)))
    }

    /// How far the steps move the time. `None` if one restores a checkpoint, which brings its own time,
    /// or cannot be read, which running the trace will report.
    pub fn time_advanced(mut self) -> Option<Duration> {
        let mut total = Duration::ZERO;
        while let Some(line) = self.next_step().ok()? {
            let fields = Fields::parse(&line).ok().filter(|it| it.step != "restore")?;
            total = total.saturating_add(fields.duration("advance").ok()?.unwrap_or_default());
        }
        Some(total)
    }

    pub fn new(name: &str, source: impl Read + 'static, size: Option<u64>, files: Files) -> Self {
        let (name, source) = (name.to_owned(), Box::new(BufReader::new(source)));
        let (on_progress, line, bytes_read) = (Box::new(drop), 0, 0);
        Self {
            name,
            files,
            size,
            on_progress,
            source,
            line,
            bytes_read,
            has_step: false,
            header: None,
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
                log::warn!("{}: the last line is cut short", self.place());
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
            log::warn!("{} has no step", self.name);
        }
        Ok(None)
    }

    fn next_line(&mut self) -> Result<Option<String>> {
        self.line += 1;
        let mut bytes = Vec::new();
        let read =
            (&mut self.source).take(MAX_LINE_BYTES + 1).read_until(b'\n', &mut bytes)? as u64;
        self.bytes_read += read;
        (self.on_progress)(self.bytes_read);
        ensure!(!bytes.starts_with(b"\0asm"), "this is a Wasm module, not a trace");
        ensure!(
            !bytes.starts_with(&[0x1f, 0x8b]),
            "this is compressed with gzip; unpack it, or pipe it in with `zcat FILE |` and -"
        );
        ensure!(
            !bytes.starts_with(CHECKPOINT_START),
            "this is a checkpoint, not a trace; give the trace that restores it, which for a recording has the same name without .checkpoint"
        );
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
