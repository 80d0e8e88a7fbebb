//! The map of dirty pages. Instrumented code writes it, as a second memory that the canister's own
//! instructions cannot name.
//!
//! It has a byte for each group of pages, and then a byte for each page. So finding the dirty pages
//! of a 1 GiB heap reads 512 bytes, and as many for each group that is marked.

use std::ops::Range;

use super::{PAGE_BYTES, PageIndex};
use crate::limits::{HEAP_BYTES_64, WASM_PAGE};

pub const PAGE_SHIFT: u32 = PAGE_BYTES.ilog2();
pub const GROUP_SHIFT: u32 = 9;
const GROUP_PAGES: usize = 1 << GROUP_SHIFT;

/// Where the bytes for pages start.
pub const PAGES_OFFSET: usize = 4096;
pub const WASM_PAGES: u64 =
    (PAGES_OFFSET as u64 + (HEAP_BYTES_64 >> PAGE_SHIFT)).div_ceil(WASM_PAGE);

/// One mark stands for all stores from one address whose offsets differ only below this.
pub const OFFSET_WINDOW: u64 = 256;
/// So a mark also covers this much of the next page: the window and the widest store.
pub const OVERHANG: usize = OFFSET_WINDOW as usize + 16;

/// Marks the pages of a range that lies within the heap.
pub fn mark(marks: &mut [u8], bytes: Range<usize>) {
    if bytes.is_empty() {
        return;
    }
    for page in bytes.start >> PAGE_SHIFT..=(bytes.end - 1) >> PAGE_SHIFT {
        marks[page >> GROUP_SHIFT] = 1;
        marks[PAGES_OFFSET + page] = 1;
    }
}

/// Moves the marked pages of a heap of this size to `dirty`, in order.
pub fn drain(marks: &mut [u8], heap_bytes: usize, dirty: &mut Vec<PageIndex>) {
    let (groups, pages) = marks.split_at_mut(PAGES_OFFSET);
    let group_count = heap_bytes.div_ceil(PAGE_BYTES * GROUP_PAGES).next_multiple_of(CHUNK);
    drain_bytes(&mut groups[..group_count], |group| {
        let first = group * GROUP_PAGES;
        drain_bytes(&mut pages[first..][..GROUP_PAGES], |page| dirty.push(PageIndex(first + page)));
    });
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
