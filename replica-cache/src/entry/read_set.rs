//! A read set: your own record of the parts of a state that an answer rests on.

use std::sync::{Arc, OnceLock};

use super::canister::{Part, PartRead};

#[derive(Debug)]
pub(crate) struct ReadSet {
    /// Until it is filled, the answer rests on the whole state.
    pub bytes: OnceLock<Box<[u8]>>,
    /// The most bytes that it can have, which count toward the capacity from the start.
    pub room: usize,
}

/// The place for an entry's read set. See [`Reads::reserve_read_set`](crate::Reads::reserve_read_set).
#[derive(Debug)]
pub struct ReadSetSlot(pub(super) Arc<PartRead>);

impl ReadSetSlot {
    /// Gives the entry its read set, on any thread and at any time. Returns false if it does not fit.
    pub fn fill(self, bytes: Box<[u8]>) -> bool {
        matches!(&self.0.part, Part::ReadSet(it) if bytes.len() <= it.room && it.bytes.set(bytes).is_ok())
    }
}
