//! The seats in which threads say what they are reading. `lending.rs` explains their use.
//!
//! The seats are static, since a loan can outlive both its thread and its lock.

use std::ffi::c_void;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{self, AtomicUsize};

use crossbeam_utils::CachePadded;
use thread_local::ThreadLocal;

use super::{AtomicPtr, AtomicU64};

/// Threads beyond this many share seats with others, which is slower but still right. The model
/// checker gets small numbers, so that it sees threads share seats and run out of them.
const READERS: usize = if cfg!(test) { 2 } else { u64::BITS as usize };
const SEATS_PER_READER: usize = if cfg!(test) { 2 } else { 8 };

pub(super) const FREE: u64 = 0;
/// A writer has paid for the seat's loan.
pub(super) const PAID: u64 = 1;
/// This bit is added to a lock's id while the seat holds a loan from that lock.
pub(super) const LENT: u64 = 1;

/// An even number above zero that no other lock has had.
pub(super) fn new_lock_id() -> u64 {
    static NEXT: atomic::AtomicU64 = atomic::AtomicU64::new(2);
    NEXT.fetch_add(2, Relaxed)
}

pub(super) struct Seat {
    /// [`FREE`], then a lock's id, then that id with [`LENT`], and then perhaps [`PAID`].
    pub state: AtomicU64,
    /// The address of the value that is lent.
    pub address: AtomicPtr<c_void>,
}

type AllSeats = [CachePadded<[Seat; SEATS_PER_READER]>; READERS];

const fn free_seats() -> AllSeats {
    const fn seat() -> Seat {
        Seat { state: AtomicU64::new(FREE), address: AtomicPtr::new(std::ptr::null_mut()) }
    }
    [const { CachePadded::new([const { seat() }; SEATS_PER_READER]) }; READERS]
}

#[cfg(not(test))]
static SEATS: AllSeats = free_seats();
#[cfg(test)]
shuttle::lazy_static! {
    static ref SEATS: AllSeats = free_seats();
}

/// A thread's number, which picks its seats.
#[derive(Clone, Copy)]
pub(crate) struct Reader(usize);

/// The calling thread's number. A new thread takes over the number of one that has ended.
impl Default for Reader {
    fn default() -> Self {
        static NUMBERS: ThreadLocal<usize> = ThreadLocal::new();
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        Self(*NUMBERS.get_or(|| NEXT.fetch_add(1, Relaxed)))
    }
}

impl Reader {
    /// The model checker runs all of its threads on one real thread, so it numbers them itself.
    #[cfg(test)]
    pub fn of_model_thread() -> Self {
        Self(shuttle::current::me().into())
    }

    #[inline]
    pub(super) fn bit(self) -> u64 {
        1 << (self.0 % READERS)
    }

    #[inline]
    pub(super) fn each_in(mut bits: u64) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let reader = (bits != 0).then(|| Self(bits.trailing_zeros() as usize))?;
            bits &= bits - 1;
            Some(reader)
        })
    }

    #[inline]
    pub(super) fn seats(self) -> &'static [Seat; SEATS_PER_READER] {
        &SEATS[self.0 % READERS]
    }

    /// Writes a lock's id to a free seat, if this reader has one.
    #[inline(always)]
    pub(super) fn claim(self, lock: u64) -> Option<Claim> {
        let take = |seat: &&Seat| {
            seat.state.load(Relaxed) == FREE
                && seat.state.compare_exchange(FREE, lock, SeqCst, Relaxed).is_ok()
        };
        self.seats().iter().find(take).map(Claim)
    }
}

/// A seat that stands for a read lock. Dropping this frees the seat.
pub(super) struct Claim(&'static Seat);

impl Claim {
    /// Leaves the seat taken, for a loan.
    #[inline]
    pub fn keep(self) -> &'static Seat {
        std::mem::ManuallyDrop::new(self).0
    }
}

impl Drop for Claim {
    #[inline]
    fn drop(&mut self) {
        self.0.state.store(FREE, Release);
    }
}
