//! Which bytes of the heap hold part of a value that has a handle.
//!
//! A store gives its bytes the handle of its value, and a load of the same eight bytes gets it back.
//! Any other load of such bytes gets the handle of a *mixture*. A mixture can be stored again, and
//! each byte keeps its origin. Any other use pins them all, unless they are the low half of one value.

use std::collections::BTreeMap;
use std::ops::Range;

use super::ranges::Ranges;
use super::rules::Operand;
use crate::handle::{Handle, MIXTURE};
use crate::instrument::Operation;
use crate::marks;

/// Past either of these, a value is pinned rather than followed.
const MAX_BYTES: usize = 16 << 10;
const MAX_MIXTURES: usize = 4096;
/// A step in the map of bytes takes about as long as this much other work.
const LOOKUP_WORK: u32 = 2;

const VALUE_BYTES: u8 = size_of::<u64>() as u8;

/// One byte of a value with a handle.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Origin {
    handle: Handle,
    /// The least significant byte is the first.
    byte: u8,
    /// Which store wrote it. Values with one handle can differ by a constant, so their bytes must
    /// not be taken for those of one value.
    store: u32,
}

/// The bytes of a range that have an origin, by their distance from its start.
type Bytes = Vec<(u64, Origin)>;

#[derive(Default)]
pub struct Shadow {
    /// What the handles in memory stand for.
    pub ranges: Ranges,
    bytes: BTreeMap<u64, Origin>,
    mixtures: Vec<Bytes>,
    stores: u32,
}

impl Shadow {
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// The handle of the value in `span`.
    pub fn load(&mut self, span: Range<u64>, marks: &mut [u8]) -> Handle {
        let bytes = self.read(span.clone());
        let Some(&(_, first)) = bytes.first() else { return 0 };
        if span.end - span.start == u64::from(VALUE_BYTES) && is_start_of_value(&bytes, VALUE_BYTES)
        {
            marks::note_load(marks, span.start, first.handle);
            return first.handle;
        }
        if self.mixtures.last() != Some(&bytes) {
            if self.mixtures.len() == MAX_MIXTURES {
                pin(&bytes, &mut self.ranges);
                return 0;
            }
            self.mixtures.push(bytes);
        }
        MIXTURE + self.mixtures.len() as Handle - 1
    }

    /// Notes that `span` gets the low bytes of a value. With no handle, it may be of any length.
    pub fn store(&mut self, span: Range<u64>, handle: Handle, marks: &mut [u8]) {
        if self.is_empty() && handle == 0 {
            return;
        }
        self.stores += u32::from(handle != 0);
        let origin = |byte: u8| (byte.into(), Origin { handle, byte, store: self.stores });
        let mut bytes: Bytes = match mixture(&self.mixtures, handle) {
            Some(mixture) => mixture.clone(),
            None if handle == 0 => Vec::new(),
            None => (0..VALUE_BYTES).map(origin).collect(),
        };
        bytes.retain(|(distance, _)| *distance < span.end - span.start);
        self.write(span, &bytes, marks);
    }

    pub fn copy(&mut self, to: Range<u64>, from: Range<u64>, marks: &mut [u8]) {
        if !self.is_empty() {
            let bytes = self.read(from);
            self.write(to, &bytes, marks);
        }
    }

    /// Pins whatever lies in `span`, which is about to leave the execution.
    pub fn pin(&mut self, span: Range<u64>) {
        pin(&self.read(span), &mut self.ranges);
    }

    /// A handle that [`Ranges`] knows, for a use of the operand's first `length` bytes. A mixture is
    /// pinned, unless it is the low half of one value.
    pub fn resolve(&mut self, operand: Operand, length: u64) -> Operand {
        let Some(mixture) = mixture(&self.mixtures, operand.handle) else { return operand };
        self.ranges.spend(1);
        let used = &mixture[..mixture.partition_point(|(distance, _)| *distance < length)];
        let handle = if is_start_of_value(used, VALUE_BYTES / 2) {
            let half = Operand { value: (operand.value as u32).into(), handle: used[0].1.handle };
            self.ranges.compute(Operation::LowHalf, half, 0)
        } else {
            pin(used, &mut self.ranges);
            0
        };
        Operand { handle, ..operand }
    }

    pub fn pin_value(&mut self, handle: Handle) {
        match mixture(&self.mixtures, handle) {
            Some(mixture) => pin(mixture, &mut self.ranges),
            None => self.ranges.pin(handle),
        }
    }

    /// Forgets every byte, and leaves the filter empty for the next execution.
    pub fn clear(&mut self, marks: &mut [u8]) {
        for address in std::mem::take(&mut self.bytes).into_keys() {
            marks::remove_from_filter(marks, address);
        }
    }

    fn read(&mut self, span: Range<u64>) -> Bytes {
        let start = span.start;
        let bytes: Bytes =
            self.bytes.range(span).map(|(address, origin)| (address - start, *origin)).collect();
        self.ranges.spend(LOOKUP_WORK + bytes.len() as u32 / u32::from(VALUE_BYTES));
        bytes
    }

    fn write(&mut self, span: Range<u64>, bytes: &[(u64, Origin)], marks: &mut [u8]) {
        let start = span.start;
        for (address, _) in self.bytes.extract_if(span, |_, _| true) {
            marks::remove_from_filter(marks, address);
        }
        self.ranges.spend(LOOKUP_WORK * (1 + bytes.len() as u32));
        for (distance, origin) in bytes {
            // An address that wraps is out of bounds, so the instruction is about to trap.
            let Some(address) = start.checked_add(*distance) else { return };
            if self.bytes.len() < MAX_BYTES && marks::add_to_filter(marks, address) {
                self.bytes.insert(address, *origin);
            } else {
                self.ranges.pin(origin.handle);
            }
        }
    }
}

fn mixture(all: &[Bytes], handle: Handle) -> Option<&Bytes> {
    all.get(handle.checked_sub(MIXTURE)? as usize)
}

fn pin(bytes: &[(u64, Origin)], ranges: &mut Ranges) {
    for run in bytes.chunk_by(|(_, one), (_, next)| one.handle == next.handle) {
        ranges.pin(run[0].1.handle);
    }
}

/// Whether these are just the first `length` bytes that one store wrote, each in its place.
fn is_start_of_value(bytes: &[(u64, Origin)], length: u8) -> bool {
    let whole =
        |first: Origin| (0..length).map(move |byte| (byte.into(), Origin { byte, ..first }));
    bytes.first().is_some_and(|(_, first)| whole(*first).eq(bytes.iter().copied()))
}
