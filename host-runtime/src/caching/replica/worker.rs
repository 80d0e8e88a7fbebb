//! The background thread for prefetches, revalidations, watches and refresh ahead. A replica that
//! uses none of them never starts it.

use std::sync::{Arc, Weak};

use parking_lot::{Condvar, Mutex};
use replica_cache::{Key, Reads};

use super::Shared;

#[derive(Default)]
pub struct Worker {
    replica: Weak<Shared>,
    refreshes_ahead: bool,
    due: Mutex<Due>,
    changed: Condvar,
    /// Held while working, so that whoever gets it next finds earlier work done.
    turn: Mutex<()>,
}

#[derive(Default)]
struct Due {
    work: bool,
    step: bool,
    has_thread: bool,
    is_closed: bool,
}

impl Worker {
    pub fn new(replica: Weak<Shared>, refreshes_ahead: bool) -> Self {
        Self { replica, refreshes_ahead, ..Self::default() }
    }

    pub fn wake(self: &Arc<Self>) {
        let mut due = self.due.lock();
        due.work = true;
        if !due.has_thread {
            let worker = Arc::clone(self);
            // If the system has no thread to give, the next wake tries again.
            due.has_thread = std::thread::Builder::new()
                .name("replica-worker".into())
                .spawn(move || worker.run())
                .is_ok();
        }
        self.changed.notify_one();
    }

    /// The state has changed.
    pub fn announce_step(self: &Arc<Self>) {
        let mut due = self.due.lock();
        due.step = true;
        // There is no watch before the first wake.
        if due.has_thread || due.work || self.refreshes_ahead {
            drop(due);
            self.wake();
        }
    }

    pub fn close(&self) {
        self.due.lock().is_closed = true;
        self.changed.notify_one();
    }

    fn run(&self) {
        loop {
            self.changed.wait_while(&mut self.due.lock(), |due| !due.work && !due.is_closed);
            let Some(replica) = self.replica.upgrade() else { return };
            self.work(&replica);
        }
    }

    /// Does what is due, on this thread.
    pub fn work(&self, replica: &Shared) {
        let _turn = self.turn.lock();
        let (has_work, after_step) = {
            let mut due = self.due.lock();
            (std::mem::take(&mut due.work), std::mem::take(&mut due.step))
        };
        if !has_work && !after_step {
            return;
        }
        let state = replica.state.load_full();
        let execute =
            |key: Key<'_>, reads: &mut Reads<'_>| replica.execute_key(&state, key, true, reads);
        match after_step {
            true => replica.cache.refresh(&replica.view(&state), execute),
            false => replica.cache.catch_up(&replica.view(&state), execute),
        }
    }
}
