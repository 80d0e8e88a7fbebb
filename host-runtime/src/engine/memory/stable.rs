//! Stable memory, which lives on the host's side and costs only what is written.

use super::Pages;
use crate::limits::WASM_PAGE;

#[derive(Clone, Default)]
pub struct StableMemory {
    pub pages: Pages,
    /// In Wasm pages.
    pub size: u64,
}

impl StableMemory {
    pub fn bytes(&self) -> u64 {
        self.size * WASM_PAGE
    }

    pub fn contains(&self, offset: u64, size: u64) -> bool {
        offset.checked_add(size).is_some_and(|end| end <= self.bytes())
    }

    /// The old size, unless the new one would be above `max_bytes`.
    pub fn grow(&mut self, wasm_pages: u64, max_bytes: u64) -> Option<u64> {
        let size =
            self.size.checked_add(wasm_pages).filter(|size| *size <= max_bytes / WASM_PAGE)?;
        Some(std::mem::replace(&mut self.size, size))
    }
}
