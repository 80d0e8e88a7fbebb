//! A snapshot of all that a canister's code can change.

use std::sync::Arc;

use crate::engine::memory::{Pages, StableMemory};
use crate::ic::ic0::Trap;
use crate::ic::module::Module;
use crate::limits::{LARGE_HEAP_BYTES, SLICE_HEAP_GROWTH};
use crate::protocol::{Feature, Protocol};

#[derive(Clone, Default)]
pub struct Image {
    pub heap: Pages,
    pub heap_bytes: u64,
    /// The bits of the mutable globals. `None` while they are as the module sets them.
    pub globals: Option<Arc<[u128]>>,
    pub stable: StableMemory,
}

impl Image {
    pub fn initial(module: &Module) -> Self {
        let (heap, heap_bytes) =
            (module.outline().initial_pages.clone(), module.wasm().heap.initial_bytes);
        Self { heap, heap_bytes, ..Self::default() }
    }

    /// Pages that were never written count against no limit, and one execution can touch them all.
    #[inline]
    pub fn check_untouched(&self, protocol: Protocol, limit: u64) -> Result<(), Trap> {
        let bytes = self.heap_bytes.saturating_sub(self.heap.resident_bytes());
        match bytes > limit.max(SLICE_HEAP_GROWTH) && protocol.has(Feature::MemoryShares) {
            true => Err(Trap::UntouchedHeap { bytes, limit }),
            false => Ok(()),
        }
    }

    /// Whether the heap is worth an instance that queries do not use.
    pub fn has_large_heap(&self) -> bool {
        self.heap.resident_bytes() >= LARGE_HEAP_BYTES
    }

    pub fn resident_bytes(&self) -> u64 {
        self.heap.resident_bytes() + self.stable.pages.resident_bytes()
    }
}
