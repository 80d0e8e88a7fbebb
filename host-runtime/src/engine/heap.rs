//! An instance's heap, and the snapshot that it mirrors.
//!
//! Between executions the memory equals `pages`, is zero elsewhere, and has no page marked. A
//! canister's only instance has a copy of the heap. Several map one [`SharedHeap`], and each has copies
//! of just the pages that it has written since.

use std::ops::Range;
use std::sync::Arc;

use wasm_tracking::marks;
use wasmtime::{Memory, Store};

use super::shared_heap::{SharedHeap, SharedHeapClaim};
use crate::engine::memory::sys::Mapping;
use crate::engine::memory::{PAGE_BYTES, PageIndex, Pages};
use crate::limits::{MIB, WASM_PAGE};

/// Past this many spare pages, they all go back to the system.
const MAX_SPARE_PAGES: usize = 4_096;
/// Less data than this is not worth a file.
const MIN_SHARED_BYTES: u64 = MIB as u64;
/// Reading a hole in the file takes memory, so a heap is shared only if it is at most this many
/// times its data.
const MAX_SPARSENESS: u64 = 4;
/// An instance maps the base anew once it has copied one in this many of the heap's pages.
const DRIFT_DIVISOR: usize = 16;
/// But no sooner than this, which leaves room for the pages that every update writes.
const MIN_DRIFT_PAGES: usize = 128;

/// Whether an execution can afford the upkeep that takes as long as the heap is large.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    Low,
    /// Other canisters wait for it, so the upkeep is left undone.
    High,
}

pub struct Heap {
    memory: Memory,
    marks: Memory,
    mapping: Arc<Mapping>,
    pages: Pages,
    dirty: Vec<PageIndex>,
    /// Pages whose memory could go back to the system: on a base all that were written, and
    /// otherwise those that are not in `pages`.
    spare: ahash::HashSet<usize>,
    /// Each instance of the canister has one reference.
    pub base: Arc<SharedHeap>,
    /// Present while the base is mapped.
    reader: Option<Arc<SharedHeapClaim>>,
    /// The most pages that one execution has written and not kept. The next may well need them.
    scratch_pages: usize,
    /// The pages that the last rebase had to copy, less the executions and changed pages since. So
    /// rebases that gain nothing cost a bounded share of the work.
    backoff: usize,
    /// Set if an urgent execution has left a rebase undone.
    pub has_drifted: bool,
}

impl Heap {
    pub fn new(
        memory: Memory,
        marks: Memory,
        mapping: Arc<Mapping>,
        base: Arc<SharedHeap>,
    ) -> Self {
        Self {
            memory,
            marks,
            mapping,
            pages: Pages::default(),
            dirty: Vec::new(),
            spare: Default::default(),
            base,
            reader: None,
            scratch_pages: 0,
            backoff: 0,
            has_drifted: false,
        }
    }

    /// With an equal share of the base.
    pub fn resident_bytes(&self) -> u64 {
        let held = match &self.reader {
            Some(reader) => (reader.bytes / Arc::strong_count(&self.base)) as u64,
            None => self.pages.resident_bytes(),
        };
        held + (self.spare.len() * PAGE_BYTES) as u64
    }

    pub fn was_refused_growth(&self) -> bool {
        self.mapping.was_refused()
    }

    /// Copies in the pages that differ. The execution may then grow it up to `max_bytes`.
    pub fn restore(
        &mut self,
        store: &mut Store<impl Sized>,
        (pages, bytes): (&Pages, u64),
        max_bytes: u64,
        urgency: Urgency,
    ) -> wasmtime::Result<()> {
        self.mapping.set_ceiling(bytes.max(max_bytes) as usize);
        let size = self.memory.data_size(&*store) as u64;
        if size < bytes {
            self.memory.grow(&mut *store, (bytes - size) / WASM_PAGE)?;
        }
        if self.is_time_to_rebase(pages, bytes) {
            // For an empty heap, a rebase is the quick way.
            self.has_drifted = urgency == Urgency::High && self.pages.resident_bytes() > 0;
            if !self.has_drifted {
                self.rebase(store, pages, bytes)?;
            }
        }
        self.copy_in(store, pages);
        if size > bytes {
            self.mapping.shrink(store, self.memory, bytes as usize)?;
        }
        Ok(())
    }

    fn copy_in(&mut self, store: &mut Store<impl Sized>, pages: &Pages) {
        if self.pages.is(pages) {
            return;
        }
        let heap = self.memory.data_mut(store);
        std::mem::replace(&mut self.pages, pages.clone()).diff(pages, |index, page| {
            // A base can hold pages of a larger heap, which are not mapped.
            if let Some(into) = heap.get_mut(index.bytes()) {
                into.copy_from_slice(page.unwrap_or(&[0; PAGE_BYTES]));
                self.note_write(index, page.is_some());
            }
        });
        self.narrow_claim();
    }

    fn note_write(&mut self, index: PageIndex, is_in_snapshot: bool) {
        if is_in_snapshot && self.reader.is_none() {
            self.spare.remove(&index.0);
        } else {
            self.spare.insert(index.0);
        }
    }

    fn narrow_claim(&self) {
        if let Some(reader) = &self.reader {
            reader.holds.lock().clone_from(&self.pages);
        }
    }

    fn is_worth_sharing(&self, pages: &Pages, bytes: u64) -> bool {
        pages.resident_bytes() >= MIN_SHARED_BYTES.max(bytes / MAX_SPARSENESS)
            && Arc::strong_count(&self.base) > 1
    }

    fn is_time_to_rebase(&mut self, pages: &Pages, bytes: u64) -> bool {
        let mut new_copies = 0;
        let is_wasteful = if self.reader.is_some() {
            self.pages.diff(pages, |it, _| new_copies += usize::from(!self.spare.contains(&it.0)));
            let drift = (bytes as usize / PAGE_BYTES / DRIFT_DIVISOR).max(MIN_DRIFT_PAGES);
            self.spare.len() + new_copies > drift + self.scratch_pages
        } else {
            self.is_worth_sharing(pages, bytes)
        };
        self.backoff = self.backoff.saturating_sub(1 + new_copies);
        is_wasteful && self.backoff == 0
    }

    /// Starts afresh: on the base if there are others to share it with, or else empty.
    #[cold]
    fn rebase(
        &mut self,
        store: &mut Store<impl Sized>,
        pages: &Pages,
        bytes: u64,
    ) -> wasmtime::Result<()> {
        self.clear(store)?;
        if !self.is_worth_sharing(pages, bytes) {
            self.base.close();
            return Ok(());
        }
        // A copy does as well as a file that the system refuses.
        let Ok((file, reader)) = self.base.join(pages, bytes as usize) else {
            self.backoff = pages.resident_bytes() as usize / PAGE_BYTES;
            return Ok(());
        };
        self.mapping.map_file(&mut *store, self.memory, &file, reader.bytes)?;
        self.pages = reader.holds.lock().clone();
        self.reader = Some(reader);
        self.copy_in(store, pages);
        self.backoff = self.spare.len();
        Ok(())
    }

    fn clear(&mut self, store: &mut Store<impl Sized>) -> wasmtime::Result<()> {
        self.mapping.clear(store, self.memory)?;
        (self.pages, self.spare, self.reader) = Default::default();
        (self.scratch_pages, self.backoff, self.has_drifted) = (0, 0, false);
        Ok(())
    }

    /// Returns how many pages the execution has marked. Then either commit or roll back.
    pub fn collect_dirty_pages(&mut self, store: &mut Store<impl Sized>, has_trapped: bool) -> u64 {
        let size = self.memory.data_size(&*store);
        let marks = self.marks.data_mut(store);
        if has_trapped {
            // On some processors, a store across the end writes its first part before it traps.
            marks::mark(marks, size.saturating_sub(1)..size);
        }
        self.dirty.clear();
        marks::drain(marks, size, |page| self.dirty.push(PageIndex(page)));
        self.dirty.len() as u64
    }

    /// The words of four bytes in this range that the execution has changed.
    pub fn changed_words(&self, store: &Store<impl Sized>, range: &Range<u64>) -> Vec<u64> {
        let (heap, mut changed) = (self.memory.data(store), Vec::new());
        for (index, _) in written(&self.dirty, heap.len()) {
            let start = (index.bytes().start as u64).max(range.start);
            let (old, end) = (self.pages.page(index), (index.bytes().end as u64).min(range.end));
            let differs = |at: usize| heap[at..][..4] != old[at % PAGE_BYTES..][..4];
            changed.extend(
                (start.next_multiple_of(4)..end).step_by(4).filter(|at| differs(*at as usize)),
            );
        }
        changed
    }

    /// The new snapshot, and how many pages it does not share with the old one.
    pub fn commit(&mut self, store: &Store<impl Sized>) -> (Pages, u64) {
        let (heap, dirty) = (self.memory.data(store), std::mem::take(&mut self.dirty));
        let mut new_pages = 0;
        for (index, length) in written(&dirty, heap.len()) {
            let page = &heap[index.bytes()];
            let has_changed = page[..length] != self.pages.page(index)[..length];
            if has_changed {
                new_pages += self.pages.write(index.bytes().start as u64, page);
            }
            self.note_write(index, has_changed || self.pages.get(index).is_some());
        }
        self.dirty = dirty;
        self.narrow_claim();
        (self.pages.clone(), new_pages)
    }

    pub fn roll_back(&mut self, store: &mut Store<impl Sized>) {
        let heap = self.memory.data_mut(store);
        for (index, length) in written(&self.dirty, heap.len()) {
            let original = self.pages.get(index);
            heap[index.bytes()][..length]
                .copy_from_slice(&original.unwrap_or(&[0; PAGE_BYTES])[..length]);
            if original.is_none() || self.reader.is_some() {
                self.spare.insert(index.0);
            }
        }
        // A marked page can bring the next one with it.
        self.scratch_pages = self.scratch_pages.max(2 * self.dirty.len()).min(MAX_SPARE_PAGES);
    }

    pub fn release_spare_pages(
        &mut self,
        store: &mut Store<impl Sized>,
        urgency: Urgency,
    ) -> wasmtime::Result<()> {
        if self.reader.is_some() {
            // A released page would show the file again. Smaller amounts wait for a rebase.
            let is_bloated = self.dirty.len() > MAX_SPARE_PAGES && urgency == Urgency::Low;
            return if is_bloated { self.clear(store) } else { Ok(()) };
        }
        if self.spare.len() <= MAX_SPARE_PAGES {
            return Ok(());
        }
        let mut spare: Vec<usize> = std::mem::take(&mut self.spare).into_iter().collect();
        spare.sort_unstable();
        self.dirty = Vec::new();
        spare.chunk_by(|a, b| a + 1 == *b).try_for_each(|run| {
            self.mapping.release_zeros(run[0] * PAGE_BYTES..(run[0] + run.len()) * PAGE_BYTES)
        })
    }
}

/// Each page that may have been written, and how much of its start.
fn written(marked: &[PageIndex], heap_bytes: usize) -> impl Iterator<Item = (PageIndex, usize)> {
    marked.iter().enumerate().flat_map(move |(position, &index)| {
        let next = index.next();
        let has_overhang =
            marked.get(position + 1) != Some(&next) && next.bytes().end <= heap_bytes;
        [(index, PAGE_BYTES)].into_iter().chain(has_overhang.then_some((next, marks::OVERHANG)))
    })
}
