//! A progress bar on standard error, which shows only on a terminal and only for long runs.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

const DELAY: Duration = Duration::from_millis(500);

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

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(bar) = SHOWN.lock().take() {
            bar.finish_and_clear();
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
