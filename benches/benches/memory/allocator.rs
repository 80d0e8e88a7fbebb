//! The system's allocator, with counters.

#![expect(unsafe_code, reason = "`GlobalAlloc` is an unsafe trait")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);
static HELD: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static COUNTING: Counting = Counting;

/// What glibc's `malloc` spends: a word of header, padding to 16, and no less than 32.
fn footprint(layout: Layout) -> usize {
    (layout.size() + 8).next_multiple_of(16).max(32)
}

// SAFETY: every block comes from `System` and goes back to it unchanged. The counting neither
// allocates nor unwinds.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        let before = HELD.fetch_add(footprint(layout), Relaxed);
        PEAK.fetch_max(before.wrapping_add(footprint(layout)), Relaxed);
        // SAFETY: our caller promises the same of `layout` as `System` requires.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HELD.fetch_sub(footprint(layout), Relaxed);
        // SAFETY: our caller got `block` from `alloc` with this layout, so it is `System`'s.
        unsafe { System.dealloc(block, layout) }
    }
}

/// How many allocations `action` makes.
pub fn allocations(action: impl FnOnce()) -> usize {
    let before = ALLOCATIONS.load(Relaxed);
    action();
    ALLOCATIONS.load(Relaxed) - before
}

/// The bytes that the program holds now.
pub fn held_bytes() -> usize {
    HELD.load(Relaxed)
}

/// The most bytes that `action` holds at any moment.
pub fn peak_bytes(action: impl FnOnce()) -> usize {
    let before = HELD.load(Relaxed);
    PEAK.store(before, Relaxed);
    action();
    PEAK.load(Relaxed) - before
}
