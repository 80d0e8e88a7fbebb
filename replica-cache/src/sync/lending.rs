//! A reader-writer lock that lends out the counted values behind it. This is the crate's only
//! `unsafe` code.
//!
//! With an `RwLock` and an `Arc`, a lookup makes four atomic writes to memory that all threads share.
//! Here it makes two, and both go to a *seat* that belongs to the reading thread:
//!
//! 1. The reader writes the lock's id to a free seat. That stands for a read lock.
//! 2. It finds its value and notes the address in the seat. That ends the read lock, and the seat is
//!    now a hazard pointer. The value is on [`Loan`], and its reference count was never written.
//! 3. Dropping the loan frees the seat.
//!
//! A writer waits for the seats that are at step 1. It then *pays* for each loan, by adding the
//! reference that the reader left out. After that it may drop any value.
//!
//! A writer does not visit every thread. The lock has a bit for each thread that has read since the
//! last write, and the writer visits only those. A thread whose bit is clear goes through an ordinary
//! `RwLock` once, and sets the bit there.

#![expect(unsafe_code, reason = "a loan is a reference that is not counted")]

use std::cell::UnsafeCell;
use std::ffi::c_void;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release, SeqCst};

use crossbeam_utils::CachePadded;
use triomphe::ThinArc;

use super::seats::{FREE, LENT, PAID, Reader, Seat, new_lock_id};
use super::{AtomicU64, RwLock, unpoisoned, yield_now};

/// Like an `Arc<H>`, with some bytes after the `H` in the same allocation.
pub(crate) struct Counted<H>(ThinArc<H, u8>);

impl<H> Counted<H> {
    #[inline]
    pub fn with_tail(head: H, tail: &[u8]) -> Self {
        Self(ThinArc::from_header_and_slice(head, tail))
    }

    #[inline]
    pub fn tail(&self) -> &[u8] {
        &self.0.slice
    }

    /// The size of the allocation, which also has the count and the tail's length.
    pub fn size(&self) -> usize {
        size_of::<usize>() + size_of_val(&*self.0)
    }

    /// # Safety
    ///
    /// `address` must be that of a `Counted<H>`, which must stay alive while the result is used.
    #[inline]
    unsafe fn uncounted(address: *const c_void) -> ManuallyDrop<Self> {
        // SAFETY: the caller promises a live value. `ManuallyDrop` leaves its count alone.
        ManuallyDrop::new(Self(unsafe { ThinArc::from_raw(address) }))
    }
}

impl<H> Clone for Counted<H> {
    #[inline]
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<H> Deref for Counted<H> {
    type Target = H;

    #[inline]
    fn deref(&self) -> &H {
        &self.0.header.header
    }
}

// The value is on the heap and never moves, as with `Arc`.
impl<H> Unpin for Counted<H> {}

/// Keeps a value alive like a clone of it. It holds no lock, and may outlive the lock that lent it.
pub(crate) struct Loan<H> {
    value: ManuallyDrop<Counted<H>>,
    /// The seat that protects the value. Without one, the value is counted.
    seat: Option<&'static Seat>,
}

impl<H> From<Counted<H>> for Loan<H> {
    #[inline]
    fn from(value: Counted<H>) -> Self {
        Self { value: ManuallyDrop::new(value), seat: None }
    }
}

impl<H> Deref for Loan<H> {
    type Target = Counted<H>;

    #[inline]
    fn deref(&self) -> &Counted<H> {
        &self.value
    }
}

impl<H> Drop for Loan<H> {
    #[inline]
    fn drop(&mut self) {
        if self.seat.is_none_or(|seat| seat.state.swap(FREE, AcqRel) == PAID) {
            // SAFETY: the loan owns one count, from the start or from the writer that paid for it.
            // The value is not used again.
            drop(unsafe { ManuallyDrop::take(&mut self.value) });
        }
    }
}

/// A lock around a `T` that owns some `Counted<H>` values. Loans rely on `T` keeping each of them
/// until it is changed through [`LendingLock::write`], or dropped.
pub(crate) struct LendingLock<T, H> {
    id: u64,
    /// The readers that may use their seats. Only a holder of `gate` changes this.
    readers: AtomicU64,
    /// It has its own cache line, so that a thread at the gate does not slow those in their seats.
    gate: CachePadded<RwLock<()>>,
    data: UnsafeCell<T>,
    lends: PhantomData<Counted<H>>,
}

// SAFETY: as with `RwLock`, threads share `&T` or take turns with `&mut T`. Any of them may clone or
// drop a `Counted<H>`.
unsafe impl<T: Send + Sync, H: Send + Sync> Sync for LendingLock<T, H> {}

impl<T, H> LendingLock<T, H> {
    pub fn new(data: T) -> Self {
        let (readers, gate, data) =
            (AtomicU64::new(0), RwLock::new(()).into(), UnsafeCell::new(data));
        Self { id: new_lock_id(), readers, gate, data, lends: PhantomData }
    }

    /// Lends the value that `find` picks. A writer spins while `find` runs, so it must be quick.
    #[inline(always)]
    pub fn lend(
        &self,
        reader: Reader,
        find: impl FnOnce(&T) -> Option<&Counted<H>>,
    ) -> Option<Loan<H>> {
        // The reader takes its seat and then looks at its bit. A writer clears the bit and then looks
        // at the seat. All four steps are `SeqCst`, so at least one of the two sees the other.
        let claim = reader.claim(self.id).filter(|_| self.readers.load(SeqCst) & reader.bit() != 0);
        let Some(claim) = claim else { return self.clone_out(reader, find).map(Loan::from) };
        // SAFETY: the bit was set, so no writer is at work, and the next one waits for this seat.
        let address = find(unsafe { &*self.data.get() })?.0.as_ptr();
        let seat = claim.keep();
        seat.address.store(address.cast_mut(), Release);
        seat.state.store(self.id | LENT, Release);
        // SAFETY: `data` keeps the value alive until it is changed or dropped. Before either,
        // `recall_loans` finds this seat and pays for the loan.
        Some(Loan { value: unsafe { Counted::uncounted(address) }, seat: Some(seat) })
    }

    /// The slow path, for a reader whose bit is clear or who has no free seat.
    #[cold]
    #[inline(never)]
    fn clone_out(
        &self,
        reader: Reader,
        find: impl FnOnce(&T) -> Option<&Counted<H>>,
    ) -> Option<Counted<H>> {
        self.read(|data| {
            if self.readers.load(Acquire) & reader.bit() == 0 {
                self.readers.fetch_or(reader.bit(), SeqCst);
            }
            find(data).cloned()
        })
    }

    /// Runs `read` under an ordinary read lock.
    pub fn read<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        let _gate = unpoisoned(self.gate.read());
        // SAFETY: a writer holds the gate for as long as it has `&mut T`.
        read(unsafe { &*self.data.get() })
    }

    /// Runs `write` with no reader left. If the calling thread will soon read again, it can pass its
    /// number to keep its bit.
    pub fn write<R>(&self, writer: Option<Reader>, write: impl FnOnce(&mut T) -> R) -> R {
        let _gate = unpoisoned(self.gate.write());
        self.recall_loans();
        // SAFETY: no reader is left in a seat, and a new one finds its bit clear and waits at the gate.
        let result = write(unsafe { &mut *self.data.get() });
        self.readers.store(writer.map_or(0, Reader::bit), Release);
        result
    }

    /// Clears the readers' bits, waits for those that are reading, and pays for their loans. The
    /// caller must keep everyone out of the gate.
    fn recall_loans(&self) {
        for reader in Reader::each_in(self.readers.swap(0, SeqCst)) {
            for seat in reader.seats() {
                if seat.state.load(SeqCst) & !LENT == self.id {
                    self.recall(seat);
                }
            }
        }
    }

    /// Waits for a seat to finish reading, and pays if it then has a loan from this lock.
    #[cold]
    fn recall(&self, seat: &Seat) {
        let lent = self.id | LENT;
        let mut state = seat.state.load(Acquire);
        while state == self.id {
            yield_now();
            state = seat.state.load(Acquire);
        }
        // The loan can end at any moment, and another lock can then use the seat. This lock makes no
        // new loans, so if the state is `lent` before and after, the address is that of our loan.
        let address = seat.address.load(Acquire);
        if state == lent && seat.state.load(Acquire) == lent {
            // SAFETY: this lock lent the value, and `data` has not changed since.
            let payment = Counted::clone(&*unsafe { Counted::<H>::uncounted(address) });
            if seat.state.compare_exchange(lent, PAID, AcqRel, Acquire).is_ok() {
                std::mem::forget(payment);
            }
        }
    }
}

impl<T, H> Drop for LendingLock<T, H> {
    fn drop(&mut self) {
        self.recall_loans();
    }
}
