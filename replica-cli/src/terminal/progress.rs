//! A progress bar and a spinner on standard error. They show only on a terminal, and only for long runs.

use std::io::{self, IsTerminal};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use replica_trace::steps::Reader;

const DELAY: Duration = Duration::from_millis(500);
const TICK: Duration = Duration::from_millis(100);

static SHOWN: Mutex<Option<ProgressBar>> = Mutex::new(None);

pub struct Progress {
    total: Option<u64>,
    began: Instant,
}

impl Progress {
    pub fn new(total: Option<u64>) -> Self {
        Self { total, began: Instant::now() }
    }

    pub fn set(&self, done: u64) {
        if self.began.elapsed() >= DELAY {
            SHOWN.lock().get_or_insert_with(|| self.bar()).set_position(done);
        }
    }

    fn bar(&self) -> ProgressBar {
        let (bar, template) = match self.total {
            Some(total) => (ProgressBar::new(total), "{bar:40} {percent}%, {eta} left"),
            None => (ProgressBar::no_length(), "{spinner} {bytes} read"),
        };
        bar.with_style(ProgressStyle::with_template(template).expect("the template is valid"))
    }
}

pub fn with_progress(mut reader: Reader) -> Reader {
    let progress = Progress::new(reader.size);
    reader.on_progress = Box::new(move |bytes| progress.set(bytes));
    reader
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(bar) = SHOWN.lock().take() {
            bar.finish_and_clear();
        }
    }
}

/// Shows that work of unknown length is under way, until it is dropped. It takes a bar's place.
pub struct Spinner(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Spinner {
    pub fn start(work: &'static str) -> Self {
        let (stop, stopped) = mpsc::channel();
        let spawn = || thread::Builder::new().spawn(move || spin(work, &stopped)).ok();
        Self(io::stderr().is_terminal().then(spawn).flatten().map(|thread| (stop, thread)))
    }
}

fn spin(work: &'static str, stopped: &mpsc::Receiver<()>) {
    let goes_on_after = |wait| stopped.recv_timeout(wait) == Err(RecvTimeoutError::Timeout);
    if !goes_on_after(DELAY) {
        return;
    }
    let style = ProgressStyle::with_template("{spinner} {msg}, {elapsed}");
    let spinner = ProgressBar::new_spinner().with_style(style.expect("the template is valid"));
    let spinner = spinner.with_message(work).with_elapsed(DELAY);
    // A bar comes back when it is next set.
    SHOWN.lock().replace(spinner.clone()).inspect(|bar| bar.finish_and_clear());
    spinner.tick();
    while goes_on_after(TICK) {
        spinner.tick();
    }
    spinner.finish_and_clear();
    SHOWN.lock().take();
}

impl Drop for Spinner {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}

/// Takes the bar off the screen while `print` runs.
pub fn hidden<T>(print: impl FnOnce() -> T) -> T {
    match &*SHOWN.lock() {
        Some(bar) => bar.suspend(print),
        None => print(),
    }
}
