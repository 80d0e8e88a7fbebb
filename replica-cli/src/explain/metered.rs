//! A reader of DWARF that fails once it has gone too far, too deep or on for too long.
//!
//! The parser trusts its input. It follows nested entries by recursion, and expands a shared list
//! anew for each entry that names it.

use std::borrow::Cow;
use std::cell::Cell;
use std::time::Instant;

use addr2line::gimli::{EndianSlice, Error, LittleEndian, Reader, ReaderOffsetId, Result};

/// What has been parsed takes up to a hundred times as much memory.
const MAX_BYTES: usize = 16 << 20;
const MAX_STACK_BYTES: usize = 1 << 20;
const BYTES_PER_LOOK_AT_CLOCK: usize = 64;

/// What the readers of one module may still do.
#[derive(Debug)]
pub struct Meter {
    bytes_read: Cell<usize>,
    stack_base: usize,
    deadline: Instant,
}

impl Meter {
    pub fn new(deadline: Instant) -> Self {
        Self { bytes_read: Cell::new(0), stack_base: stack_position(), deadline }
    }

    pub fn reader<'a>(&'a self, bytes: &'a [u8]) -> Metered<'a> {
        Metered { bytes: EndianSlice::new(bytes, LittleEndian), meter: self }
    }

    /// After one failure, every charge fails.
    fn charge(&self, bytes: usize) -> Result<()> {
        let (before, after) = (self.bytes_read.get(), self.bytes_read.get() + bytes);
        let looks_at_clock = before / BYTES_PER_LOOK_AT_CLOCK != after / BYTES_PER_LOOK_AT_CLOCK;
        let is_spent = after >= MAX_BYTES
            || self.stack_base.abs_diff(stack_position()) > MAX_STACK_BYTES
            || looks_at_clock && Instant::now() > self.deadline;
        self.bytes_read.set(if is_spent { MAX_BYTES } else { after });
        if is_spent { Err(Error::TooManyIterations) } else { Ok(()) }
    }
}

fn stack_position() -> usize {
    let local = 0_u8;
    (&raw const local).addr()
}

#[derive(Clone, Debug)]
pub struct Metered<'a> {
    bytes: EndianSlice<'a, LittleEndian>,
    meter: &'a Meter,
}

impl Reader for Metered<'_> {
    type Endian = LittleEndian;
    type Offset = usize;

    fn read_slice(&mut self, into: &mut [u8]) -> Result<()> {
        self.meter.charge(into.len())?;
        self.bytes.read_slice(into)
    }

    fn find(&self, byte: u8) -> Result<usize> {
        let position = Reader::find(&self.bytes, byte);
        self.meter.charge(position.unwrap_or(self.len()))?;
        position
    }

    fn to_slice(&self) -> Result<Cow<'_, [u8]>> {
        self.meter.charge(self.len())?;
        self.bytes.to_slice()
    }

    fn to_string(&self) -> Result<Cow<'_, str>> {
        self.meter.charge(self.len())?;
        Reader::to_string(&self.bytes)
    }

    fn to_string_lossy(&self) -> Result<Cow<'_, str>> {
        self.meter.charge(self.len())?;
        Reader::to_string_lossy(&self.bytes)
    }

    fn split(&mut self, length: usize) -> Result<Self> {
        Ok(Self { bytes: self.bytes.split(length)?, meter: self.meter })
    }

    fn skip(&mut self, length: usize) -> Result<()> {
        self.bytes.skip(length)
    }

    fn truncate(&mut self, length: usize) -> Result<()> {
        self.bytes.truncate(length)
    }

    fn empty(&mut self) {
        self.bytes.empty();
    }

    fn len(&self) -> usize {
        self.bytes.len()
    }

    fn endian(&self) -> LittleEndian {
        LittleEndian
    }

    fn offset_from(&self, base: &Self) -> usize {
        Reader::offset_from(&self.bytes, &base.bytes)
    }

    fn offset_id(&self) -> ReaderOffsetId {
        self.bytes.offset_id()
    }

    fn lookup_offset_id(&self, id: ReaderOffsetId) -> Option<usize> {
        self.bytes.lookup_offset_id(id)
    }
}
