//! Counts what a range of times has saved.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::call::Time;

#[derive(Debug)]
pub(crate) struct Saving {
    pub total: Arc<AtomicU64>,
    pub amount: u64,
    /// The latest time at which an exact read would have needed an execution.
    pub counted_at: AtomicU64,
}

impl Saving {
    #[inline]
    pub fn count(&self, now: Time) {
        // The load keeps the threads that hit at one time from writing.
        if self.counted_at.load(Relaxed) < now.0
            && self.counted_at.fetch_max(now.0, Relaxed) < now.0
        {
            self.total.fetch_add(self.amount, Relaxed);
        }
    }
}
