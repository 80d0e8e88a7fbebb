//! One part of the table, which is bounded in bytes, and its choice of what to evict.
//!
//! A hit only adds to a count in its entry. The work is done when room is needed, at the old end of
//! the lowest list that is above its share:
//!
//! | The oldest entry | Goes to |
//! |---|---|
//! | Was hit | The list above, with chances by its hits and its [worth](super::worth) |
//! | Has a chance left | The new end of its own list |
//! | Is protected | The main list |
//! | Otherwise | The [ghosts](super::ghosts). If it is asked for again soon, it starts one list higher |
//!
//! New keys start on probation, so a flood of them turns over only that list. Each step up takes
//! new hits, so a flood that repeats each key at once gets no further than the main list.

use std::sync::atomic::Ordering::Relaxed;

use super::ghosts::Ghosts;
use super::ordered_map::OrderedMap;
use super::worth::UsualCost;
use crate::entry::{Entry, List, MAX_HITS, Slot, Standing, in_place};

/// The tenths of the capacity that are meant for each list.
const SHARES: [usize; List::ALL.len()] = [1, 3, 6];
/// After this many chances, one store grants no more, since it holds the shard's lock.
const MAX_CHANCES_PER_STORE: usize = 1024;

/// Entries that have left a shard. They are dropped after its lock is released, since dropping runs
/// the embedder's code.
pub(crate) type Discarded<V> = Vec<Entry<V>>;

/// What a shard needs to choose between the answers for one key.
#[derive(Clone, Copy)]
pub(crate) struct Placement {
    /// How many answers the key may have.
    pub places: u8,
    /// The height of the chain's head.
    pub head: u64,
}

pub(super) struct Shard<V> {
    pub entries: OrderedMap<V>,
    pub capacity: usize,
    pub evictions: u64,
    /// Every entry stays on probation, and the oldest is evicted whatever it is worth.
    strict_lru: bool,
    ghosts: Ghosts,
    usual_cost: UsualCost,
}

impl<V> Shard<V> {
    pub fn new(capacity: usize, strict_lru: bool) -> Self {
        let (ghosts, usual_cost) = Default::default();
        Self { entries: OrderedMap::new(), capacity, evictions: 0, strict_lru, ghosts, usual_cost }
    }

    /// Rewards an entry for its hits, and starts their count again.
    pub fn credit(&mut self, hash: u64) {
        let Some(entry) = self.entries.get(hash) else { return };
        let (hits, mut standing) = (entry.slot.hits.swap(0, Relaxed), entry.slot.standing());
        if !self.strict_lru {
            let worth = self.usual_cost.worth(entry);
            // The move to the new end is the first of the passes.
            let chances = (standing.chances + hits * worth).min(MAX_HITS * worth);
            // One hit may be no more than a retry, so it takes two to become protected.
            let list = if hits > 1 { standing.list.above() } else { standing.list.max(List::Main) };
            standing = Standing { list, chances: chances.saturating_sub(1) };
        }
        self.entries.requeue(hash, standing);
    }

    /// Stores `entry`, which must fit the capacity. The newest answer for a key is under `hash`. An
    /// older one is kept only if there is a spare place for it. Returns whether `entry` was stored.
    pub fn insert(
        &mut self,
        hash: u64,
        entry: Entry<V>,
        placement: Placement,
        discarded: &mut Discarded<V>,
    ) -> bool {
        self.usual_cost.add(&entry);
        let mut inherited = None;
        if let Some(old) = self.entries.get(hash) {
            let old_is_newer = match (old.order, entry.order) {
                (Some(old), Some(new)) => old.is_after(new, placement.head),
                (old, _) => old.is_some(),
            };
            // A query that began on an older view can finish last. Keep the newer entry.
            if old_is_newer && !old.slot.status().invalidated {
                return self.insert_spare(hash, entry, placement.places, 0, discarded);
            }
            entry.slot.note_asked_at(old.slot.asked_at());
            if let Some(old) = self.entries.remove(hash) {
                inherited = Some(pass_on(&old.slot, &entry.slot));
                // The replaced answer is probably outdated, so it displaces none that is in use.
                self.insert_spare(hash, old, placement.places, 1, discarded);
            }
        }
        let standing = inherited.unwrap_or_else(|| self.first_standing(hash, &entry));
        self.push(hash, entry, standing, discarded);
        true
    }

    /// Puts `entry` in the spare place that has gone unused for longest. It is discarded if that
    /// place was used within the last `min_unused` answers for the key.
    fn insert_spare(
        &mut self,
        hash: u64,
        entry: Entry<V>,
        places: u8,
        min_unused: u8,
        discarded: &mut Discarded<V>,
    ) -> bool {
        const EMPTY: u8 = u8::MAX;
        let mut unused = |hash| {
            let spare = self.entries.get(hash).map(|entry| &entry.slot);
            let Some(spare) = spare.filter(|it| !it.status().invalidated) else { return EMPTY };
            let unused = match spare.was_hit() {
                true => 0,
                false => (spare.unused.load(Relaxed) + 1).min(EMPTY - 1),
            };
            spare.unused.store(unused, Relaxed);
            if unused == 0 {
                self.credit(hash);
            }
            unused
        };
        // An entry from a file takes only an empty place.
        let min_unused = if entry.order.is_none() { EMPTY } else { min_unused };
        let spares = (1..places).map(|place| in_place(hash, place));
        match spares.map(|hash| (unused(hash), hash)).max() {
            Some((unused, hash)) if unused >= min_unused && !entry.slot.status().invalidated => {
                entry.slot.unused.store(0, Relaxed);
                discarded.extend(self.entries.remove(hash));
                // An older answer has to earn its standing, or it would crowd out the newest ones.
                self.push(hash, entry, Standing::LOWEST, discarded);
                true
            }
            _ => {
                discarded.push(entry);
                false
            }
        }
    }

    fn push(
        &mut self,
        hash: u64,
        entry: Entry<V>,
        standing: Standing,
        discarded: &mut Discarded<V>,
    ) {
        self.make_room(standing.list, entry.slot.bytes.load(Relaxed) as usize, discarded);
        self.entries.push(hash, entry, standing);
    }

    /// Where the entry of a new key starts.
    fn first_standing(&self, hash: u64, entry: &Entry<V>) -> Standing {
        if self.strict_lru {
            return Standing::LOWEST;
        }
        let chances = self.usual_cost.worth(entry).saturating_sub(1);
        let bytes = entry.slot.bytes.load(Relaxed) as usize;
        let has_room = |list: &List| {
            self.entries.bytes() + bytes <= self.capacity && !self.is_over_share(*list, bytes)
        };
        let earned = [
            self.ghosts.get(hash).map(List::above),
            (chances > 0).then_some(List::Main),
            // Until the shard is full, no entry gets to prove itself, so the first ones are trusted.
            List::ALL.into_iter().rfind(has_room),
            // A file's safest entry is loaded last. The others then sink to their lists in order.
            entry.order.is_none().then_some(List::Protected),
        ];
        Standing { list: earned.into_iter().flatten().max().unwrap_or(List::Probation), chances }
    }

    fn is_over_share(&self, list: List, more_bytes: usize) -> bool {
        self.entries.bytes_in(list) + more_bytes > self.capacity / 10 * SHARES[list as usize]
    }

    /// Evicts until `bytes` more fit the capacity. They are meant for the list `target`.
    pub fn make_room(&mut self, target: List, bytes: usize, discarded: &mut Discarded<V>) {
        let mut granted = 0;
        while self.entries.bytes() > self.capacity - bytes {
            let is_over =
                |list: &List| self.is_over_share(*list, if *list == target { bytes } else { 0 });
            // A large entry can need more than its list holds. It then takes from the lowest others.
            let mut lists = List::ALL.into_iter().filter(is_over).chain(List::ALL);
            let Some((hash, oldest)) = lists.find_map(|list| self.entries.oldest(list)) else {
                return;
            };
            let Standing { list, chances } = oldest.slot.standing();
            let may_stay = !self.strict_lru && !oldest.slot.status().invalidated;
            if may_stay && oldest.slot.was_hit() {
                self.credit(hash);
            } else if may_stay && chances > 0 && granted < MAX_CHANCES_PER_STORE {
                granted += 1;
                self.entries.requeue(hash, Standing { list, chances: chances - 1 });
            } else if may_stay && list == List::Protected {
                self.entries.requeue(hash, Standing { list: List::Main, chances });
            } else {
                if !self.strict_lru {
                    self.ghosts.add(hash, list, self.entries.len());
                }
                self.evictions += 1;
                discarded.extend(self.entries.remove(hash));
            }
        }
    }
}

/// Moves the hits of a replaced entry to its successor, and returns the successor's standing.
fn pass_on(old: &Slot, new: &Slot) -> Standing {
    let mut standing = old.standing();
    // An answer that dies before it is used again saves no work, however costly it is.
    if !old.was_hit() {
        standing.chances = standing.chances.min(MAX_HITS - 1);
    }
    new.hits.store(old.hits.swap(0, Relaxed), Relaxed);
    standing
}
