//! How fast a client must send or take a body.

use std::time::Duration;

use tokio::time::Instant;

use crate::limits::MIN_BYTES_PER_SECOND;

/// A deadline that starts again whenever the client has moved enough bytes. If any byte did that, a
/// client that moves one at a time could hold a body for ever.
pub struct Pace {
    patience: Duration,
    pub deadline: Instant,
    moved: usize,
}

impl Pace {
    pub fn new(patience: Duration) -> Self {
        Self { patience, deadline: Instant::now() + patience, moved: 0 }
    }

    pub fn advance(&mut self, bytes: usize) {
        self.moved += bytes;
        if self.moved as f64 >= self.patience.as_secs_f64() * MIN_BYTES_PER_SECOND as f64 {
            *self = Self::new(self.patience);
        }
    }
}
