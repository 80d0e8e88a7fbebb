//! Model checks of the lock that lends entries. Under the model checker, threads with even ids share
//! two seats, and those with odd ids share another two.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use shuttle::thread::{self, JoinHandle};

use crate::model_tests::check;
use crate::sync::{Counted, LendingLock, Loan, Reader};

/// Counts how often it is dropped. The counter outlives it, so a test sees an early drop.
struct Tracked(Arc<AtomicUsize>);

impl Drop for Tracked {
    fn drop(&mut self) {
        self.0.fetch_add(1, SeqCst);
    }
}

struct Data {
    value: Counted<Tracked>,
    drops: Arc<AtomicUsize>,
    is_being_written: AtomicBool,
}

type Lock = Arc<LendingLock<Data, Tracked>>;

/// Data with a new value, and that value's count of drops.
fn data() -> (Data, Arc<AtomicUsize>) {
    let drops = Arc::<AtomicUsize>::default();
    let value = Counted::with_tail(Tracked(drops.clone()), b"tail");
    (Data { value, drops: drops.clone(), is_being_written: false.into() }, drops)
}

fn lock() -> (Lock, Arc<AtomicUsize>) {
    let (data, drops) = data();
    let lock = Arc::new(LendingLock::new(data));
    // This sets the main thread's bit.
    borrow(&lock);
    (lock, drops)
}

fn borrow(lock: &Lock) -> (Loan<Tracked>, Arc<AtomicUsize>) {
    let mut drops = None;
    let loan = lock.lend(Reader::of_model_thread(), |data| {
        thread::yield_now();
        assert!(!data.is_being_written.load(SeqCst));
        drops = Some(data.drops.clone());
        Some(&data.value)
    });
    loan.zip(drops).unwrap()
}

fn give_back((loan, drops): (Loan<Tracked>, Arc<AtomicUsize>)) {
    thread::yield_now();
    assert_eq!(drops.load(SeqCst), 0);
    assert_eq!(loan.tail(), b"tail");
}

fn replace(lock: &Lock, writer: Option<Reader>) -> Arc<AtomicUsize> {
    let (new, drops) = data();
    lock.write(writer, |data| {
        data.is_being_written.store(true, SeqCst);
        thread::yield_now();
        *data = new;
    });
    drops
}

fn spawn<T: Send + 'static>(lock: &Lock, run: fn(Lock) -> T) -> JoinHandle<T> {
    let lock = Arc::clone(lock);
    thread::spawn(move || run(lock))
}

fn assert_each_was_dropped_once(counts: &[Arc<AtomicUsize>]) {
    assert!(counts.iter().all(|drops| drops.load(SeqCst) == 1), "{counts:?}");
}

#[test]
fn a_value_lives_until_its_last_loan_ends_and_is_then_dropped_once() {
    check(|| {
        let (lock, first) = lock();
        let readers =
            [(); 3].map(|()| spawn(&lock, |it| (0..3).for_each(|_| give_back(borrow(&it)))));
        let writer = spawn(&lock, |it| replace(&it, Some(Reader::of_model_thread())));
        let second = replace(&lock, None);
        drop(lock);
        readers.into_iter().for_each(|reader| reader.join().unwrap());
        assert_each_was_dropped_once(&[first, second, writer.join().unwrap()]);
    });
}

#[test]
fn more_loans_than_seats_outlive_their_thread_and_their_lock() {
    check(|| {
        let (lock, first) = lock();
        let reader = spawn(&lock, |it| [(); 4].map(|()| borrow(&it)));
        let second = replace(&lock, None);
        drop(lock);
        reader.join().unwrap().into_iter().for_each(give_back);
        assert_each_was_dropped_once(&[first, second]);
    });
}

#[test]
fn a_writer_never_pays_for_another_locks_loan_in_the_same_seat() {
    check(|| {
        let ((ours, first), (other, others)) = (lock(), lock());
        let loan = borrow(&ours);
        let writer = spawn(&ours, |it| replace(&it, None));
        give_back(loan);
        let loan = borrow(&other);
        drop((ours, other));
        give_back(loan);
        assert_each_was_dropped_once(&[writer.join().unwrap(), first, others]);
    });
}

#[test]
fn a_reader_that_finds_nothing_frees_its_seat() {
    check(|| {
        let (lock, first) = lock();
        let writer = spawn(&lock, |it| replace(&it, None));
        assert!(lock.lend(Reader::of_model_thread(), |_| None).is_none());
        let second = writer.join().unwrap();
        drop(lock);
        assert_each_was_dropped_once(&[first, second]);
    });
}
