//! What a table keeps about an entry. It lives in the entry, so a hit finds it in the same place.
//!
//! The fields are atomic, since answers share the entry. A hit writes its count and the time of last
//! use. Everything else is written under the lock of the entry's shard.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use crate::call::{MaxAge, Time};

/// Hits beyond this many are not counted, so cores can share a hot entry's cache line.
pub(crate) const MAX_HITS: u8 = 3;

#[derive(Default)]
pub(crate) struct Slot {
    /// The hash that the entry is stored under.
    pub hash: AtomicU64,
    pub asked_at: AtomicU64,
    pub max_age: AtomicU64,
    /// What the entry counts toward the capacity.
    pub bytes: AtomicU32,
    /// The calls that it has answered since eviction last looked at it, up to [`MAX_HITS`].
    pub hits: AtomicU8,
    pub invalidated: AtomicBool,
    /// In a spare place: how many answers for its key have arrived since it was last used.
    pub unused: AtomicU8,
    /// A [`Standing`], with the list in the low two bits.
    standing: AtomicU8,
}

/// The lists of a shard. An entry climbs them by being used, and is evicted from the lower two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum List {
    Probation,
    Main,
    Protected,
}

impl List {
    pub const ALL: [Self; 3] = [Self::Probation, Self::Main, Self::Protected];

    pub fn above(self) -> Self {
        if self == Self::Probation { Self::Main } else { Self::Protected }
    }
}

/// How safe an entry is from eviction.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    pub list: List,
    /// How many more times it may pass through its list unused. It is below 64.
    pub chances: u8,
}

impl Standing {
    pub const LOWEST: Self = Self { list: List::Probation, chances: 0 };
}

/// What the cache's controls have decided about an entry.
#[derive(Clone, Copy)]
pub(crate) struct SlotStatus {
    pub max_age: MaxAge,
    pub invalidated: bool,
}

impl Slot {
    /// Two threads may count their hits as one.
    #[inline]
    pub fn count_hit(&self) {
        let hits = self.hits.load(Relaxed);
        if hits < MAX_HITS {
            self.hits.store(hits + 1, Relaxed);
        }
    }

    pub fn was_hit(&self) -> bool {
        self.hits.load(Relaxed) > 0
    }

    pub fn standing(&self) -> Standing {
        let bits = self.standing.load(Relaxed);
        Standing { list: List::ALL[usize::from(bits & 3)], chances: bits >> 2 }
    }

    pub fn set_standing(&self, standing: Standing) {
        self.standing.store(standing.chances << 2 | standing.list as u8, Relaxed);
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
