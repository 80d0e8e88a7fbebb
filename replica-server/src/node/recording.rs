//! Writes the traffic as a trace.
//!
//! A query that began at one height can end after the next block. So each height has a channel of its
//! own, and the writer empties one until the last request at that height lets go of it.

use std::fs::{File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use candid::Principal;
use host_runtime::{Answer, Call, Response};
use serde_json::{Value, json};

use super::body::{Hash, Update};
use super::checkpoint;
use super::state::NodeState;
use crate::error::Error;

const BATCH_BYTES: usize = 64 << 10;

pub struct Recorder {
    /// The limit on the recording's size also bounds what waits here.
    heights: Option<mpsc::Sender<mpsc::Receiver<Line>>>,
    room: Arc<AtomicU64>,
    /// Fails with the reason why the file lacks some of the traffic.
    writer: JoinHandle<Result<(), String>>,
}

/// Takes the lines of one height.
pub struct Tap {
    lines: mpsc::Sender<Line>,
    /// The bytes that are left. Zero once a line has not fitted.
    room: Arc<AtomicU64>,
}

enum Line {
    Text(String),
    /// The recording has the size that was asked for.
    Full,
    /// A later step would run on another state than it did, for this cause.
    Broken(String),
}

fn create(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)
}

impl Recorder {
    pub fn start(path: &Path, bytes: u64, state: &NodeState) -> Result<Self, Error> {
        // A supervisor restarts the server with the same flags, and no recording may be lost to that.
        let (stem, extension) = (path.with_extension(""), path.extension().unwrap_or_default());
        let numbered =
            (2..).map(|n| stem.with_added_extension(n.to_string()).with_added_extension(extension));
        let is_free =
            |path: &PathBuf| !path.exists() && !path.with_added_extension("checkpoint").exists();
        let path =
            &[path.to_owned()].into_iter().chain(numbered).find(is_free).expect("there is no end");
        tracing::info!("recording to {}", path.display());
        let failed = |cause| Error::new(format!("cannot record to {}: {cause}", path.display()));
        let checkpoint = path.with_added_extension("checkpoint");
        let file = create(path).map_err(failed)?;
        let written = create(&checkpoint)
            .and_then(|file| checkpoint::write(state, &mut BufWriter::new(file)));
        if let Err(cause) = written {
            [path, &checkpoint].into_iter().for_each(|path| _ = std::fs::remove_file(path));
            return Err(Error::new(format!("cannot write {}: {cause}", checkpoint.display())));
        }
        let name = json!(checkpoint.file_name().map(|it| it.to_string_lossy()));
        let mut out = WholeLines { file, length: 0, batch: Vec::new() };
        let header = format!("# Recorded from height {}", state.height);
        let key = hex::encode(state.replica.root_key());
        let restore = format!(r#"{{"restore":{name},"recorded":true,"root_key_hex":"{key}"}}"#);
        out.push(&header).and(out.push(&restore)).and(out.flush()).map_err(failed)?;
        let room = Arc::new(bytes.saturating_sub(out.length).into());

        let ((heights, waiting), name) = (mpsc::channel(), path.display().to_string());
        let write = move || {
            let written = write_heights(&waiting, &mut out, &name);
            written
                .map_err(|cause| format!("the recording in {name} is cut short: {cause}"))
                .inspect_err(|flaw| tracing::error!("{flaw}"))
        };
        let writer =
            thread::Builder::new().name("recorder".to_owned()).spawn(write).map_err(failed)?;
        Ok(Self { heights: Some(heights), room, writer })
    }

    /// `None` once the recording has ended.
    pub fn next_height(&mut self) -> Option<Tap> {
        let (lines, height) = mpsc::channel();
        self.heights.take_if(|heights| heights.send(height).is_err());
        self.heights.as_ref().map(|_| Tap { lines, room: Arc::clone(&self.room) })
    }

    pub fn cut_short(&mut self, cause: &str) {
        self.next_height().inspect(|tap| _ = tap.lines.send(Line::Broken(cause.to_owned())));
        self.heights = None;
    }

    /// Waits for the writer. An error says why the file lacks some of the traffic.
    pub fn finish(self) -> Result<(), String> {
        drop(self.heights);
        self.writer.join().unwrap_or_else(|_| Err("the recorder has panicked".to_owned()))
    }
}

/// A file that ends in a whole line, even on a full disk.
struct WholeLines {
    file: File,
    length: u64,
    batch: Vec<u8>,
}

impl WholeLines {
    fn push(&mut self, line: &str) -> io::Result<()> {
        self.batch.extend(line.bytes().chain([b'\n']));
        if self.batch.len() < BATCH_BYTES { Ok(()) } else { self.flush() }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.write_all(&self.batch).inspect_err(|_| _ = self.file.set_len(self.length))?;
        self.length += self.batch.len() as u64;
        self.batch.clear();
        Ok(())
    }
}

fn write_heights(
    heights: &mpsc::Receiver<mpsc::Receiver<Line>>,
    out: &mut WholeLines,
    name: &str,
) -> io::Result<()> {
    for height in heights {
        for line in height {
            match line {
                Line::Text(text) => out.push(&text)?,
                Line::Full => {
                    tracing::warn!("the recording in {name} has ended at its --record-limit");
                    return out.flush();
                }
                Line::Broken(cause) => return out.flush().and(Err(io::Error::other(cause))),
            }
        }
        out.flush()?;
    }
    tracing::info!("the recording in {name} has ended");
    Ok(())
}

fn step(kind: &str, call: &Call<'_>, response: Option<&Response>, more: &str) -> String {
    let key = call.key();
    let principal = |bytes| Value::from(Principal::from_slice(bytes).to_text());
    let (canister, caller) = (principal(key.receiver()), principal(key.source()));
    let (method, arg) =
        (Value::from(String::from_utf8_lossy(key.method())), hex::encode(key.payload()));
    let expectation = match response.map(Response::reply) {
        Some(Ok(reply)) => format!(r#","expect_hex":"{}""#, hex::encode(reply)),
        Some(Err(reject)) => format!(r#","expect_reject":{}"#, Value::from(reject.message())),
        None => String::new(),
    };
    format!(
        r#"{{"{kind}":{canister},"method":{method},"caller":{caller},"arg_hex":"{arg}"{expectation}{more}}}"#
    )
}

impl Tap {
    pub fn advance(&self, by: Duration) {
        self.write(format!(r#"{{"advance":"{}ns","sliced":true}}"#, by.as_nanos()));
    }

    /// `None` stands for the backlog.
    pub fn resume(&self, canister: Option<Principal>) {
        let canister = canister.map_or("*".to_owned(), |id| id.to_text());
        self.write(format!(r#"{{"resume":"{canister}"}}"#));
    }

    pub fn entropy(&self, entropy: &Hash) {
        self.write(format!(r#"{{"entropy":"{}"}}"#, hex::encode(entropy)));
    }

    pub fn update(&self, update: &Update, response: Option<&Response>) {
        // The server goes on past an update that does not settle, and so must a replay.
        let (id, expiry) = (hex::encode(update.id), update.expiry);
        let more = format!(
            r#","may_not_settle":true,"sliced":true,"request_id":"{id}","expiry":"{expiry}""#
        );
        self.write(step("update", &update.call(), response, &more));
    }

    pub fn query(&self, call: &Call<'_>, answer: &Answer<Response>) {
        // A certificate is signed with the root key, which a recording does not hold.
        let expected = (!host_runtime::read_certificate(answer)).then_some(&**answer);
        self.write(step("query", call, expected, ""));
    }

    fn write(&self, line: String) {
        let bytes = line.len() as u64 + 1;
        let room = self.room.update(Relaxed, Relaxed, |room| room.saturating_sub(bytes));
        let _ = self.lines.send(if room >= bytes { Line::Text(line) } else { Line::Full });
    }
}
