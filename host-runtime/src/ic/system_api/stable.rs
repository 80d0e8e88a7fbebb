//! Stable memory.

use std::collections::BTreeMap;
use std::ops::Range;

use wasm_tracking::Space;

use super::Execution;
use super::api::{Api, Result};
use crate::engine::memory::PAGE_BYTES;
use crate::ic::ic0::Context;
use crate::limits::{
    GIB, HEAP_BYTES_64, PAGE_COST, STABLE_ACCESS_PER_INSTALL, STABLE_ACCESS_PER_MESSAGE,
    STABLE_ACCESS_PER_QUERY, STABLE_BYTES, STABLE_WRITES_PER_MESSAGE, STABLE_WRITES_PER_QUERY,
};
use crate::message::ErrorCode;
use crate::protocol::Feature;

const MAX_BYTES_32: u64 = 4 * GIB;
const GROW_FAILED: u64 = u64::MAX;

impl Api<'_> {
    /// The stable memory never shrinks, so an access that is within it does not depend on its size.
    #[inline]
    fn note_size(&mut self) -> &mut Execution {
        let execution = self.execution();
        execution.note_read(Space::Size, Space::Storage as u64, 1);
        execution
    }

    fn check_32_bit(&mut self) -> Result {
        match self.note_size().stable().bytes() <= MAX_BYTES_32 {
            true => Ok(()),
            false => Err(self.misuse("the stable memory is too large for the 32-bit functions")),
        }
    }

    #[inline(always)]
    fn check_range(&mut self, offset: u64, size: u64) -> Result {
        let stable = self.execution().stable();
        if stable.contains(offset, size) {
            if stable.bytes() > STABLE_ACCESS_PER_QUERY {
                return self.touch_stable(offset, size);
            }
            return Ok(());
        }
        let length = stable.bytes();
        Err(self.misuse(format_args!(
            "{size} bytes at {offset} are outside the stable memory of {length} bytes"
        )))
    }

    pub fn stable_size(&mut self) -> Result<u64> {
        self.check_32_bit()?;
        self.stable64_size()
    }

    pub fn stable_grow(&mut self, pages: u64) -> Result<u64> {
        self.check_32_bit()?;
        Ok(self.execution().stable_mut().grow(pages, MAX_BYTES_32).unwrap_or(GROW_FAILED))
    }

    pub fn stable_write(&mut self, offset: u64, src: u64, size: u64) -> Result {
        self.check_32_bit()?;
        self.stable64_write(offset, src, size)
    }

    pub fn stable_read(&mut self, dst: u64, offset: u64, size: u64) -> Result {
        self.check_32_bit()?;
        self.stable64_read(dst, offset, size)
    }

    #[inline]
    pub fn stable64_size(&mut self) -> Result<u64> {
        Ok(self.note_size().stable().size)
    }

    pub fn stable64_grow(&mut self, pages: u64) -> Result<u64> {
        Ok(self.note_size().stable_mut().grow(pages, STABLE_BYTES).unwrap_or(GROW_FAILED))
    }

    pub fn stable64_write(&mut self, offset: u64, src: u64, size: u64) -> Result {
        self.check_range(offset, size)?;
        let execution = self.execution();
        let limit = match execution.input.context {
            // Enough to save a whole heap.
            Context::INIT | Context::PRE_UPGRADE => HEAP_BYTES_64,
            context if context.is_replicated() => STABLE_WRITES_PER_MESSAGE,
            _ => STABLE_WRITES_PER_QUERY,
        }
        .min(execution.input.memory_limit);
        if size.saturating_add(execution.output.stable_pages_written * PAGE_BYTES as u64) > limit {
            let cause = format!("one message may write to at most {limit} bytes of stable memory");
            return Err(self.fail(ErrorCode::MEMORY_ACCESS_LIMIT, cause));
        }
        let (bytes, execution) = self.heap(src, size)?;
        execution.wait_for_memory(size);
        // The canister's snapshot holds on to every old page, so this count is deterministic.
        let pages = execution.stable_mut().pages.write(offset, bytes);
        execution.output.stable_pages_written += pages;
        self.charge(pages * PAGE_COST)
    }

    #[inline(always)]
    pub fn stable64_read(&mut self, dst: u64, offset: u64, size: u64) -> Result {
        self.check_range(offset, size)?;
        let (into, execution) = self.heap_mut(dst, size)?;
        execution.stable().pages.read(offset, into);
        execution.note_read(Space::Storage, offset, size);
        Ok(())
    }

    /// Counts the distinct pages that a message touches, as the IC does.
    #[inline(never)]
    fn touch_stable(&mut self, offset: u64, size: u64) -> Result {
        let execution = self.execution();
        let limit = match execution.input.context {
            Context::INIT | Context::PRE_UPGRADE => STABLE_ACCESS_PER_INSTALL,
            Context::REPLICATED_QUERY => STABLE_ACCESS_PER_QUERY,
            context if context.is_replicated() => STABLE_ACCESS_PER_MESSAGE,
            _ => STABLE_ACCESS_PER_QUERY,
        };
        let is_limited = execution.input.protocol.has(Feature::StableAccessLimit);
        if !is_limited || size == 0 || execution.stable().bytes() <= limit {
            return Ok(());
        }
        let page = PAGE_BYTES as u64;
        let pages = offset / page..(offset + size).div_ceil(page);
        if execution.stable_pages_touched.add(pages, limit / page) {
            return Ok(());
        }
        let cause = format!("one message may touch at most {limit} bytes of stable memory");
        Err(self.fail(ErrorCode::MEMORY_ACCESS_LIMIT, cause))
    }
}

/// A sparse set of pages, with a bit for each.
#[derive(Default)]
pub struct TouchedPages {
    words: BTreeMap<u64, u64>,
    count: u64,
}

impl TouchedPages {
    /// Returns false as soon as there are more than `limit`.
    fn add(&mut self, mut pages: Range<u64>, limit: u64) -> bool {
        pages.all(|page| {
            let (word, bit) = (self.words.entry(page / 64).or_default(), 1 << (page % 64));
            self.count += u64::from(*word & bit == 0);
            *word |= bit;
            self.count <= limit
        })
    }
}
