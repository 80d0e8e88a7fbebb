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
use host_runtime::{Call, Input, Response, Snapshot};
use serde_json::{Value, json};

use super::state::NodeState;
use crate::error::Error;

/// A writer that falls this far behind ends the recording, since each height pins a state.
const MAX_WAITING_HEIGHTS: usize = 4_096;

pub struct Recorder {
    heights: Option<mpsc::SyncSender<mpsc::Receiver<Line>>>,
    room: Arc<AtomicU64>,
    writer: JoinHandle<()>,
}

/// Takes the lines of one height.
pub struct Tap {
    lines: mpsc::Sender<Line>,
    /// The bytes that are left. Zero once a line has not fitted.
    room: Arc<AtomicU64>,
}

enum Line {
    Text(String),
    /// A certificate is signed with the root key, which a recording does not hold. So if the query
    /// turns out to read one, its line expects no answer.
    MaybeCertified {
        with_answer: String,
        without: String,
        query: Box<(Snapshot, Call<'static>)>,
    },
    /// A later step would run on another state than it did.
    End,
}

fn create(path: &Path) -> io::Result<BufWriter<File>> {
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(path).map(BufWriter::new)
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
        let mut out = create(path).map_err(failed)?;
        create(&checkpoint).and_then(|file| state.snapshot.write_checkpoint(file)).map_err(
            |cause| {
                let _ = std::fs::remove_file(path);
                Error::new(format!("cannot write {}: {cause}", checkpoint.display()))
            },
        )?;
        let limits = [
            ("memory", state.replica.memory_limit()),
            ("canister-memory", state.replica.canister_memory_limit()),
            ("instruction", state.replica.instruction_limit()),
        ];
        let flags: String = (limits.into_iter().filter(|(_, limit)| *limit != u64::MAX))
            .map(|(name, limit)| format!(" --{name}-limit {limit}"))
            .collect();
        let restore = json!({ "restore": checkpoint.file_name().map(|it| it.to_string_lossy()) });
        writeln!(out, "# Recorded from height {}, with{flags}\n{restore}", state.height)
            .map_err(failed)?;

        let (heights, waiting) = mpsc::sync_channel(MAX_WAITING_HEIGHTS);
        let name = path.display().to_string();
        let write = move || match write_heights(&waiting, &mut out) {
            Ok(()) => tracing::info!("the recording in {name} has ended"),
            Err(cause) => tracing::error!("the recording in {name} is cut short: {cause}"),
        };
        let writer =
            thread::Builder::new().name("recorder".to_owned()).spawn(write).map_err(failed)?;
        Ok(Self { heights: Some(heights), room: Arc::new(bytes.into()), writer })
    }

    /// `None` once the recording has ended.
    pub fn next_height(&mut self) -> Option<Tap> {
        let (lines, height) = mpsc::channel();
        let has_room = self.room.load(Relaxed) > 0;
        self.heights.take_if(|heights| !has_room || heights.try_send(height).is_err());
        self.heights.as_ref().map(|_| Tap { lines, room: Arc::clone(&self.room) })
    }

    pub fn finish(self) {
        drop(self.heights);
        let _ = self.writer.join();
    }
}

fn write_heights(
    heights: &mpsc::Receiver<mpsc::Receiver<Line>>,
    out: &mut impl Write,
) -> io::Result<()> {
    for height in heights {
        for line in height {
            let text = match line {
                Line::Text(text) => text,
                Line::MaybeCertified { with_answer, without, query } => {
                    let reads = query.0.inspect(&query.1).map_err(io::Error::other)?.reads;
                    let is_certified = reads.iter().any(|read| read.input == Input::Certificate);
                    if is_certified { without } else { with_answer }
                }
                Line::End => return out.flush(),
            };
            // In one piece, so that a crash leaves no half of a line.
            out.write_all((text + "\n").as_bytes())?;
        }
        out.flush()?;
    }
    Ok(())
}

fn step(kind: &str, call: &Call<'_>, response: Option<&Response>) -> String {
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
    // The server goes on past an update that does not settle, and so must a replay.
    let settling = if kind == "update" { r#","may_not_settle":true,"sliced":true"# } else { "" };
    format!(
        r#"{{"{kind}":{canister},"method":{method},"caller":{caller},"arg_hex":"{arg}"{expectation}{settling}}}"#
    )
}

impl Tap {
    pub fn advance(&self, by: Duration) {
        self.change(format!(r#"{{"advance":"{}ns","sliced":true}}"#, by.as_nanos()));
    }

    /// `None` stands for the backlog.
    pub fn resume(&self, canister: Option<Principal>) {
        self.change(format!(
            r#"{{"resume":"{}"}}"#,
            canister.map_or("*".to_owned(), |id| id.to_text())
        ));
    }

    pub fn update(&self, call: &Call<'_>, response: Option<&Response>) {
        self.change(step("update", call, response));
    }

    pub fn query(&self, snapshot: &Snapshot, call: &Call<'static>, response: &Response) {
        let with_answer = step("query", call, Some(response));
        if !self.take_room(&with_answer) {
            return;
        }
        let module = snapshot.module(Principal::from_slice(call.key().receiver()));
        let _ = self.lines.send(match module.is_some_and(|it| it.may_read(Input::Certificate)) {
            true => Line::MaybeCertified {
                with_answer,
                without: step("query", call, None),
                query: Box::new((snapshot.clone(), call.clone())),
            },
            false => Line::Text(with_answer),
        });
    }

    fn change(&self, line: String) {
        let _ = self.lines.send(if self.take_room(&line) { Line::Text(line) } else { Line::End });
    }

    fn take_room(&self, line: &str) -> bool {
        let bytes = line.len() as u64 + 1;
        self.room.update(Relaxed, Relaxed, |room| room.saturating_sub(bytes)) >= bytes
    }
}
