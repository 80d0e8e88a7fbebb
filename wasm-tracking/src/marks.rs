//! The map of dirty pages. Instrumented code writes it, as a second memory that the module's own
//! instructions cannot name.
//!
//! It has a byte for each group of pages, and then a byte for each page. So finding the dirty pages
//! of a 1 GiB heap reads 512 bytes, and as many for each group that is marked.

use std::ops::Range;

use crate::handle::{self, Handle};
use crate::limits::{CODE_BYTES, FUNCTIONS, MAX_HEAP_BYTES, WASM_PAGE};

/// The size of a page that can be marked.
pub const PAGE_BYTES: usize = 4096;
pub(crate) const PAGE_SHIFT: u32 = PAGE_BYTES.ilog2();
pub(crate) const GROUP_SHIFT: u32 = 9;
const GROUP_PAGES: usize = 1 << GROUP_SHIFT;

/// Where the bytes for pages start.
pub(crate) const PAGES_OFFSET: usize = 4096;
/// Where the shadow build's filter starts. For each address modulo the period, it counts the bytes
/// of the heap that have a handle. It repeats, so that an address and an offset can be reduced apart.
pub(crate) const FILTER_OFFSET: usize = PAGES_OFFSET + (MAX_HEAP_BYTES >> PAGE_SHIFT) as usize;
pub(crate) const FILTER_PERIOD: usize = 1 << 16;
const FILTER_END: usize = FILTER_OFFSET + 2 * FILTER_PERIOD + size_of::<u128>();
/// Where the host notes recent loads that gave a handle. A slot has the complement of an aligned address,
/// and the handle of the value there.
pub(crate) const LOADS_OFFSET: usize = FILTER_END;
pub(crate) const LOAD_SLOTS: usize = 256;
pub(crate) const SLOT_BYTES: usize = 2 * size_of::<u64>();
/// Where comparisons note how far each value may fall and rise. A slot has the complements of the two,
/// so zeros set no limit. That of the handle zero counts the shortcuts that have run.
pub(crate) const HOLDS_OFFSET: usize = LOADS_OFFSET + LOAD_SLOTS * SLOT_BYTES;
/// Where a light build sets a byte for each function that it enters.
pub(crate) const ENTERED_OFFSET: usize = HOLDS_OFFSET + handle::INDICES * SLOT_BYTES;
/// Where a scratch build's log starts.
pub(crate) const LOG_OFFSET: usize =
    (ENTERED_OFFSET + FUNCTIONS).next_multiple_of(WASM_PAGE as usize);
pub(crate) const LOG_BYTES: usize = 1 << 20;
/// Where a byte is set for each outcome. A byte of code has at most two.
pub(crate) const OUTCOMES_OFFSET: usize = LOG_OFFSET + LOG_BYTES;
pub(crate) const WASM_PAGES: u64 = (OUTCOMES_OFFSET + 2 * CODE_BYTES) as u64 / WASM_PAGE;

/// One mark stands for all stores from one address whose offsets differ only below this.
pub(crate) const OFFSET_WINDOW: u64 = 256;
/// A mark also covers this much of the next page, since near stores share one.
pub const OVERHANG: usize = OFFSET_WINDOW as usize + 16;

/// Marks the pages of a range that lies within the heap.
#[inline]
pub fn mark(marks: &mut [u8], bytes: Range<usize>) {
    if bytes.is_empty() {
        return;
    }
    for page in bytes.start >> PAGE_SHIFT..=(bytes.end - 1) >> PAGE_SHIFT {
        marks[page >> GROUP_SHIFT] = 1;
        marks[PAGES_OFFSET + page] = 1;
    }
}

/// Visits the marked pages of a heap of this size in order, and clears their marks.
pub fn drain(marks: &mut [u8], heap_bytes: usize, mut visit: impl FnMut(usize)) {
    let (groups, pages) = marks.split_at_mut(PAGES_OFFSET);
    let group_count = heap_bytes.div_ceil(PAGE_BYTES * GROUP_PAGES).next_multiple_of(CHUNK);
    drain_bytes(&mut groups[..group_count], |group| {
        let first = group * GROUP_PAGES;
        drain_bytes(&mut pages[first..][..GROUP_PAGES], |page| visit(first + page));
    });
}

/// The numbers of those of the first `count` outcomes that are marked, in order. It clears them.
pub(crate) fn drain_outcomes(marks: &mut [u8], count: usize) -> Vec<u32> {
    let mut outcomes = Vec::new();
    let bytes = &mut marks[OUTCOMES_OFFSET..][..count.next_multiple_of(CHUNK)];
    drain_bytes(bytes, |outcome| outcomes.push(outcome as u32));
    outcomes
}

/// Returns false if the filter cannot count another byte there.
pub(crate) fn add_to_filter(marks: &mut [u8], address: u64) -> bool {
    counters(marks, address).all(|count| count.checked_add(1).map(|more| *count = more).is_some())
}

pub(crate) fn remove_from_filter(marks: &mut [u8], address: u64) {
    counters(marks, address).for_each(|count| *count -= 1);
    load_slot(marks, address).fill(0);
}

/// Notes the handle of the eight bytes at `address`, until one of them leaves the filter.
pub(crate) fn note_load(marks: &mut [u8], address: u64, handle: Handle) {
    if address.is_multiple_of(8) {
        let slot = [!address, handle.into()].map(u64::to_le_bytes);
        load_slot(marks, address).copy_from_slice(slot.as_flattened());
    }
}

fn load_slot(marks: &mut [u8], address: u64) -> &mut [u8] {
    &mut marks[LOADS_OFFSET + (address / 8) as usize % LOAD_SLOTS * SLOT_BYTES..][..SLOT_BYTES]
}

/// Clears a slot of the holds, and gives its two numbers.
pub(crate) fn take_hold(marks: &mut [u8], index: usize) -> [u64; 2] {
    let (slot, _) = marks[HOLDS_OFFSET + index * SLOT_BYTES..].as_chunks_mut();
    [0, 1].map(|half| u64::from_le_bytes(std::mem::take(&mut slot[half])))
}

fn counters(marks: &mut [u8], address: u64) -> impl Iterator<Item = &mut u8> {
    let first = FILTER_OFFSET + address as usize % FILTER_PERIOD;
    marks[first..FILTER_END].iter_mut().step_by(FILTER_PERIOD)
}

const CHUNK: usize = size_of::<u128>();

fn drain_bytes(bytes: &mut [u8], mut visit: impl FnMut(usize)) {
    for (index, chunk) in bytes.as_chunks_mut::<CHUNK>().0.iter_mut().enumerate() {
        let mut marked = u128::from_le_bytes(*chunk);
        if marked != 0 {
            *chunk = [0; CHUNK];
        }
        while marked != 0 {
            visit(index * CHUNK + marked.trailing_zeros() as usize / 8);
            marked &= marked - 1;
        }
    }
}
