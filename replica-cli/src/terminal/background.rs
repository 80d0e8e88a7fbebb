//! Standard error for a server, which must go on when nobody reads it.
//!
//! A thread of its own does the writing. Lines that find its buffer full are dropped and counted.
//! `tracing-appender` does the same, but it bounds lines and not bytes, and it cannot be flushed.

use std::io::{self, Write};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

const BUFFER_BYTES: usize = 4 << 20;
const FLUSH_WAIT: Duration = Duration::from_secs(1);

static BUFFER: Mutex<Option<Buffer>> = Mutex::new(None);
static CHANGED: Condvar = Condvar::new();

#[derive(Default)]
struct Buffer {
    text: String,
    is_writing: bool,
    dropped_lines: u64,
}

/// From now on, [`write()`] does not wait.
pub fn start() -> io::Result<()> {
    std::thread::Builder::new().name("stderr".to_owned()).spawn(write_for_ever)?;
    BUFFER.lock().get_or_insert_default();
    Ok(())
}

fn write_for_ever() {
    let mut reported = 0;
    let mut guard = BUFFER.lock();
    loop {
        let buffer = guard.get_or_insert_default();
        let mut text = std::mem::take(&mut buffer.text);
        let dropped = buffer.dropped_lines - std::mem::replace(&mut reported, buffer.dropped_lines);
        if dropped > 0 {
            text +=
                &format!("warning: dropped {dropped} lines, since standard error was not read\n");
        }
        buffer.is_writing = !text.is_empty();
        if buffer.is_writing {
            parking_lot::MutexGuard::unlocked(&mut guard, || write_now(&text));
        } else {
            CHANGED.notify_all();
            CHANGED.wait(&mut guard);
        }
    }
}

fn write_now(text: &str) {
    // There is nowhere left to report a failure.
    let _ = anstream::stderr().write_all(text.as_bytes());
}

/// Writes whole lines to standard error.
pub fn write(lines: &str) {
    let mut guard = BUFFER.lock();
    let Some(buffer) = &mut *guard else {
        drop(guard);
        return write_now(lines);
    };
    match buffer.text.len() < BUFFER_BYTES {
        true => buffer.text += lines,
        false => buffer.dropped_lines += lines.lines().count() as u64,
    }
    CHANGED.notify_all();
}

/// Gives the reader a second to take what is buffered.
pub fn flush() {
    let is_busy =
        |it: &mut Option<Buffer>| it.iter().any(|it| it.is_writing || !it.text.is_empty());
    CHANGED.wait_while_for(&mut BUFFER.lock(), is_busy, FLUSH_WAIT);
}

pub fn dropped_lines() -> u64 {
    BUFFER.lock().as_ref().map_or(0, |buffer| buffer.dropped_lines)
}
