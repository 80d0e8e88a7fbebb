//! What one message prints.

use crate::limits::LOG_BYTES_PER_MESSAGE;

/// What a line costs beside its text, so that empty lines count too.
const LINE_BYTES: usize = 32;

#[derive(Clone, Default)]
pub struct LogBuffer {
    pub lines: Vec<Vec<u8>>,
    room: usize,
}

impl LogBuffer {
    pub fn new(is_wanted: bool) -> Self {
        Self { lines: Vec::new(), room: if is_wanted { LOG_BYTES_PER_MESSAGE } else { 0 } }
    }

    pub fn push(&mut self, line: impl FnOnce() -> Vec<u8>) {
        if self.room == 0 {
            return;
        }
        let line = line();
        self.room = self.room.saturating_sub(line.len() + LINE_BYTES);
        self.lines.push(line);
        if self.room == 0 {
            self.lines.push("(this message's log is full; the rest is dropped)".into());
        }
    }
}
