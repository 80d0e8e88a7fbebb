//! 32 bytes that many threads read and any thread may replace. A read writes no memory.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{AtomicU64, fence};

#[derive(Debug)]
pub(crate) struct SeqLock {
    /// Counts the starts and ends of writes, so it is odd while a thread is writing.
    sequence: AtomicU64,
    words: [AtomicU64; 4],
}

/// The bytes as the lock holds them.
#[inline]
fn words(bytes: &[u8; 32]) -> [u64; 4] {
    std::array::from_fn(|index| u64::from_ne_bytes(bytes.as_chunks().0[index]))
}

impl SeqLock {
    pub fn new(bytes: &[u8; 32]) -> Self {
        Self { sequence: AtomicU64::new(0), words: words(bytes).map(AtomicU64::new) }
    }

    /// Returns `None` if another thread is writing.
    #[inline]
    pub fn try_get(&self) -> Option<[u8; 32]> {
        let before = self.sequence.load(Acquire);
        let mut bytes = [0; 32];
        for (chunk, word) in bytes.as_chunks_mut().0.iter_mut().zip(&self.words) {
            *chunk = word.load(Relaxed).to_ne_bytes();
        }
        fence(Acquire);
        (self.sequence.load(Relaxed) == before & !1).then_some(bytes)
    }

    /// Whether the lock holds just these bytes. It says no if another thread is writing.
    #[inline(always)]
    pub fn holds(&self, bytes: &[u8; 32]) -> bool {
        let before = self.sequence.load(Acquire);
        let is_same =
            self.words.iter().zip(words(bytes)).all(|(it, word)| it.load(Relaxed) == word);
        fence(Acquire);
        is_same && self.sequence.load(Relaxed) == before & !1
    }

    /// Does nothing if another thread is writing.
    pub fn try_set(&self, bytes: &[u8; 32]) {
        let even = self.sequence.load(Relaxed) & !1;
        if self.sequence.compare_exchange(even, even + 1, Acquire, Relaxed).is_ok() {
            fence(Release);
            for (word, value) in self.words.iter().zip(words(bytes)) {
                word.store(value, Relaxed);
            }
            self.sequence.store(even + 2, Release);
        }
    }
}
