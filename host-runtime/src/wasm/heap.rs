//! An instance's heap, and the snapshot that it mirrors.
//!
//! Between executions the memory equals `pages`, is zero elsewhere, and has no page marked.

use std::sync::Arc;

use wasmtime::{Memory, Store};

use crate::limits::WASM_PAGE;
use crate::memory::sys::Mapping;
use crate::memory::{PAGE_BYTES, PageIndex, Pages, marks};
use crate::system_api::Host;

/// Past this many spare pages, they all go back to the system.
const MAX_SPARE_PAGES: usize = 4_096;

pub struct Heap {
    memory: Memory,
    marks: Memory,
    mapping: Arc<Mapping>,
    pages: Pages,
    dirty: Vec<PageIndex>,
    /// Pages that are backed by memory, hold zeros, and are not in `pages`.
    spare: ahash::HashSet<usize>,
}

impl Heap {
    pub fn new(memory: Memory, marks: Memory, mapping: Arc<Mapping>) -> Self {
        Self {
            memory,
            marks,
            mapping,
            pages: Pages::default(),
            dirty: Vec::new(),
            spare: Default::default(),
        }
    }

    pub fn resident_bytes(&self) -> u64 {
        self.pages.resident_bytes() + (self.spare.len() * PAGE_BYTES) as u64
    }

    pub fn was_refused_growth(&self) -> bool {
        self.mapping.was_refused()
    }

    /// Copies in the pages that differ. The execution may then grow it up to `max_bytes`.
    pub fn restore(
        &mut self,
        store: &mut Store<Host>,
        pages: &Pages,
        bytes: u64,
        max_bytes: u64,
    ) -> wasmtime::Result<()> {
        self.mapping.set_ceiling(bytes.max(max_bytes) as usize);
        let size = self.memory.data_size(&*store) as u64;
        if size < bytes {
            self.memory.grow(&mut *store, (bytes - size) / WASM_PAGE)?;
        }
        if !self.pages.is(pages) {
            let heap = self.memory.data_mut(&mut *store);
            self.pages.diff(pages, |index, page| match page {
                Some(page) => {
                    heap[index.bytes()].copy_from_slice(page);
                    self.spare.remove(&index.0);
                }
                None => {
                    heap[index.bytes()].fill(0);
                    self.spare.insert(index.0);
                }
            });
            self.pages = pages.clone();
        }
        if size > bytes {
            self.mapping.shrink(store, self.memory, bytes as usize)?;
        }
        Ok(())
    }

    /// Returns how many pages the execution has marked. Then either commit or roll back.
    pub fn collect_dirty_pages(&mut self, store: &mut Store<Host>, has_trapped: bool) -> u64 {
        let size = self.memory.data_size(&*store);
        let marks = self.marks.data_mut(store);
        if has_trapped {
            // On some processors, a store across the end writes its first part before it traps.
            marks::mark(marks, size.saturating_sub(1)..size);
        }
        self.dirty.clear();
        marks::drain(marks, size, &mut self.dirty);
        self.dirty.len() as u64
    }

    /// The new snapshot, and how many pages it does not share with the old one.
    pub fn commit(&mut self, store: &Store<Host>) -> (Pages, u64) {
        let heap = self.memory.data(store);
        let mut new_pages = 0;
        for (index, length) in written(&self.dirty, heap.len()) {
            let page = &heap[index.bytes()];
            if page[..length] != self.pages.page(index)[..length] {
                new_pages += self.pages.write(index.bytes().start as u64, page);
                self.spare.remove(&index.0);
            } else if self.pages.get(index).is_none() {
                self.spare.insert(index.0);
            }
        }
        (self.pages.clone(), new_pages)
    }

    pub fn roll_back(&mut self, store: &mut Store<Host>) {
        let heap = self.memory.data_mut(store);
        for (index, length) in written(&self.dirty, heap.len()) {
            let page = &mut heap[index.bytes()][..length];
            match self.pages.get(index) {
                Some(original) => page.copy_from_slice(&original[..length]),
                None => {
                    page.fill(0);
                    self.spare.insert(index.0);
                }
            }
        }
    }

    pub fn release_spare_pages(&mut self) -> wasmtime::Result<()> {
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
