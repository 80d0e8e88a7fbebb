//! A thread for the work that no query may wait for. It starts with its first job.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;
use std::sync::mpsc::{SyncSender, sync_channel};

const WAITING_JOBS: usize = 128;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub struct Background(OnceLock<SyncSender<Job>>);

impl Background {
    /// Drops the job if too many wait, or if the system has no thread to give.
    pub fn offer(&self, job: impl FnOnce() + Send + 'static) {
        let sender = self.0.get_or_init(|| {
            let (sender, jobs) = sync_channel::<Job>(WAITING_JOBS);
            let thread = std::thread::Builder::new().name("replica-background".into());
            let run = |job| _ = catch_unwind(AssertUnwindSafe(job));
            let _ = thread.spawn(move || jobs.into_iter().for_each(run));
            sender
        });
        let _ = sender.try_send(Box::new(job));
    }

    /// Returns once the jobs that wait now are done.
    pub fn wait(&self) {
        let Some(sender) = self.0.get() else { return };
        let (done, is_done) = sync_channel::<()>(0);
        let _ = sender.send(Box::new(move || drop(done)));
        let _ = is_done.recv();
    }
}
