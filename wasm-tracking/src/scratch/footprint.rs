//! The parts of a state that an execution has read.

use std::ops::Range;

use ahash::{HashMap, HashMapExt};

use super::Obstacle;

const LINE_BYTES: u64 = u64::BITS as u64;
const MAX_LINES: usize = 2_048;
const USUAL_LINES: usize = 224;
const SPACE_SHIFT: u32 = 56;

/// What an address means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Space {
    /// A byte of the module's memory.
    Heap,
    /// A byte of storage that the host keeps for it.
    Storage,
    /// A position in [`Module::mutable_globals`](crate::Module::mutable_globals).
    Global,
    /// The size of the space with this number.
    Size,
}

impl Space {
    /// In the order of their numbers.
    pub const ALL: [Self; 4] = [Self::Heap, Self::Storage, Self::Global, Self::Size];
}

/// Addresses that were read. They lie between two multiples of 64.
#[derive(Clone, Debug)]
pub struct Span {
    /// What they mean.
    pub space: Space,
    /// Which they are.
    pub addresses: Range<u64>,
    /// The first function that read near them. For what an import read, it is zero.
    pub function: u16,
}

/// A set of addresses, in at most 2,048 lines of 64.
#[derive(Clone)]
pub struct Footprint {
    /// By space and number: a bit for each address, and the function.
    lines: HashMap<u64, (u64, u16)>,
}

impl Default for Footprint {
    fn default() -> Self {
        Self { lines: HashMap::with_capacity(USUAL_LINES) }
    }
}

impl Footprint {
    /// Adds `length` addresses, which must exist.
    #[inline]
    pub fn add(&mut self, space: Space, start: u64, length: u64, function: u16) {
        for (line, bits) in lines(space, start..start + length) {
            if self.lines.len() > MAX_LINES {
                return;
            }
            self.lines.entry(line).or_insert((0, function)).0 |= bits;
        }
    }

    /// Takes out bytes of the heap.
    pub fn remove(&mut self, addresses: Range<u64>) {
        for (line, bits) in lines(Space::Heap, addresses) {
            self.lines.entry(line).and_modify(|it| it.0 &= !bits);
        }
    }

    /// What it holds, in order.
    pub fn spans(self) -> Result<impl Iterator<Item = Span>, Obstacle> {
        if self.lines.len() > MAX_LINES {
            return Err(Obstacle::TooManyReads);
        }
        let mut lines: Vec<_> = self.lines.into_iter().collect();
        lines.sort_unstable_by_key(|(key, _)| *key);
        Ok(lines.into_iter().flat_map(|(key, (mut bits, function))| {
            let space = Space::ALL[(key >> SPACE_SHIFT) as usize];
            let line = key % (1 << SPACE_SHIFT) * LINE_BYTES;
            std::iter::from_fn(move || {
                let first = (bits != 0).then(|| bits.trailing_zeros())?;
                let end = first + (bits >> first).trailing_ones();
                bits &= u64::MAX.checked_shl(end).unwrap_or(0);
                Some(Span {
                    space,
                    addresses: line + u64::from(first)..line + u64::from(end),
                    function,
                })
            })
        }))
    }
}

/// The key of each line that has some of the addresses, and their bits.
#[inline]
fn lines(space: Space, mut addresses: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    std::iter::from_fn(move || {
        let (line, first) = (addresses.start / LINE_BYTES, addresses.start % LINE_BYTES);
        let count = (addresses.end - addresses.start).min(LINE_BYTES - first);
        addresses.start += count;
        (count > 0).then(|| {
            ((space as u64) << SPACE_SHIFT | line, u64::MAX >> (LINE_BYTES - count) << first)
        })
    })
}
