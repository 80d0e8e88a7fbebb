//! What an entry is worth keeping: its work for each byte, against that of the usual entry.
//!
//! Work is in the embedder's own unit, so only a comparison means anything. A flood of costly keys
//! soon is the usual entry, and gains nothing.

use std::sync::atomic::Ordering::Relaxed;

use crate::entry::Entry;

/// No hit earns more passes than this, so that a costly entry which is no longer used goes too.
const MAX_WORTH: f32 = 15.0;
/// The mean follows about this many of the latest entries.
const WINDOW: u32 = 64;

/// A moving geometric mean of the work for each byte, as the bits of an `f32`. Those bits grow as the
/// number's logarithm does. Unlike `f32::ln`, they are the same on every machine.
#[derive(Default)]
pub(super) struct UsualCost(Option<u32>);

fn work_per_byte<V>(entry: &Entry<V>) -> f32 {
    entry.reads.cost().work.max(1) as f32 / entry.slot.bytes.load(Relaxed) as f32
}

impl UsualCost {
    pub fn add<V>(&mut self, entry: &Entry<V>) {
        let bits = work_per_byte(entry).to_bits();
        self.0 = Some(self.0.map_or(bits, |mean| mean - mean / WINDOW + bits / WINDOW));
    }

    /// How many passes through its list a hit earns the entry. Most entries are worth 1. One that
    /// saves under a quarter of the usual work for each byte is worth 0.
    pub fn worth<V>(&self, entry: &Entry<V>) -> u8 {
        let ratio = self.0.map_or(1.0, |mean| work_per_byte(entry) / f32::from_bits(mean));
        if ratio < 0.25 { 0 } else { (ratio / 2.0).clamp(1.0, MAX_WORTH) as u8 }
    }
}
