//! What a table keeps about an entry. It lives in the entry, so a hit finds it in the same place.
//!
//! The fields are atomic, since answers share the entry. A hit writes the mark and the time of last
//! use. Everything else is written under the lock of the entry's shard.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use crate::call::{MaxAge, Time};

#[derive(Default)]
pub(crate) struct Slot {
    /// The hash that the entry is stored under.
    pub hash: AtomicU64,
    pub asked_at: AtomicU64,
    pub max_age: AtomicU64,
    /// What the entry counts toward the capacity.
    pub bytes: AtomicU32,
    /// Whether the entry has been asked for since it last became the newest.
    pub marked: AtomicBool,
    pub invalidated: AtomicBool,
    /// In a spare place: how many answers for its key have arrived since it was last used.
    pub unused: AtomicU8,
}

/// What the cache's controls have decided about an entry.
#[derive(Clone, Copy)]
pub(crate) struct SlotStatus {
    pub max_age: MaxAge,
    pub invalidated: bool,
}

impl Slot {
    /// Records a use. It writes only what differs, so that cores can share a hot entry's cache line.
    #[inline]
    pub fn touch(&self, now: Time) {
        if !self.marked.load(Relaxed) {
            self.marked.store(true, Relaxed);
        }
        self.note_asked_at(now);
    }

    #[inline]
    pub fn note_asked_at(&self, time: Time) {
        if self.asked_at() < time {
            self.asked_at.store(time.0, Relaxed);
        }
    }

    #[inline]
    pub fn asked_at(&self) -> Time {
        Time(self.asked_at.load(Relaxed))
    }

    #[inline]
    pub fn status(&self) -> SlotStatus {
        let max_age = MaxAge(self.max_age.load(Relaxed));
        SlotStatus { max_age, invalidated: self.invalidated.load(Relaxed) }
    }
}
