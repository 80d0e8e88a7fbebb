//! The latest writes with declared tags, in which an audit looks for a broken promise.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

use candid::Principal;
use replica_cache::Version;

use crate::engine::memory::{PAGE_BYTES, Pages};
use crate::ic::state::Canister;
use crate::message::Writer;

const MAX_RECORDS: usize = 4096;
/// The records hold on to at most one in this many bytes of the memory limit.
const MEMORY_DIVISOR: u64 = 16;

/// A write that declared tags let answers outlive.
#[derive(Clone)]
pub struct Record {
    pub before: Arc<Canister>,
    /// That of the state after its step.
    pub height: u64,
    pub writer: Writer,
    pub tags: Arc<[String]>,
    /// Those of the pages that the write replaced, which only this record holds.
    bytes: u64,
}

impl Record {
    pub fn new(
        mut before: Arc<Canister>,
        after: &Canister,
        height: u64,
        writer: Writer,
        tags: Arc<[String]>,
    ) -> Self {
        fn memories(it: &Canister) -> [&Pages; 3] {
            [&it.image.heap, &it.image.stable.pages, &it.tag_versions.slots]
        }
        let mut bytes = PAGE_BYTES as u64;
        for (old, new) in memories(&before).into_iter().zip(memories(after)) {
            old.diff(new, |_, _| bytes += PAGE_BYTES as u64);
        }
        // No query can see these, and they can be freed with no write.
        let it = Arc::make_mut(&mut before);
        (it.chunks, it.snapshots, it.log, it.history) = Default::default();
        (it.contexts, it.callbacks, it.stop_requests) = Default::default();
        Self { before, height, writer, tags, bytes }
    }
}

#[derive(Default)]
pub struct Journal {
    /// The oldest comes first.
    records: VecDeque<Record>,
    bytes: u64,
    canisters: HashMap<Principal, Writers>,
    /// Counts the times that a canister's answers have outlived a kind of write for the first time.
    novelties: u64,
}

/// The kinds of write that a canister's answers have outlived.
struct Writers {
    setup: Version,
    kinds: BTreeSet<Writer>,
    /// [`Journal::novelties`] when the last was added.
    novelty: u64,
    has_records: bool,
}

impl Journal {
    pub fn push(&mut self, record: Record, memory_limit: u64) {
        let setup = record.before.setup;
        let new = || Writers { setup, kinds: BTreeSet::new(), novelty: 0, has_records: true };
        let writers = self.canisters.entry(record.before.id).or_insert_with(new);
        if writers.setup != setup {
            *writers = new();
        }
        writers.has_records = true;
        if writers.kinds.insert(record.writer.clone()) {
            self.novelties += 1;
            writers.novelty = self.novelties;
        }
        self.bytes += record.bytes;
        self.records.push_back(record);
        while (self.records.len() > MAX_RECORDS || self.bytes > memory_limit / MEMORY_DIVISOR)
            && let Some(oldest) = self.records.pop_front()
        {
            self.bytes -= oldest.bytes;
        }
    }

    /// Call it after a write that no answer outlives. The records would pin what that has replaced.
    pub fn drop_records(&mut self, id: Principal) {
        if self.canisters.get_mut(&id).is_some_and(|it| std::mem::take(&mut it.has_records)) {
            self.records.retain(|record| record.before.id != id);
            self.bytes = self.records.iter().map(|record| record.bytes).sum();
        }
    }

    pub fn forget(&mut self, id: Principal) {
        self.drop_records(id);
        self.canisters.remove(&id);
    }

    pub fn records(&self) -> impl DoubleEndedIterator<Item = &Record> {
        self.records.iter()
    }

    pub fn writers(&self, id: Principal) -> impl Iterator<Item = &Writer> {
        self.canisters.get(&id).into_iter().flat_map(|writers| &writers.kinds)
    }

    /// It changes when answers first outlive a kind of write: those of this canister, or of any.
    pub fn novelty(&self, id: Option<Principal>) -> u64 {
        id.map_or(self.novelties, |id| self.canisters.get(&id).map_or(0, |it| it.novelty))
    }
}
