//! Bounded queues with a lane for each canister or kind of work, so that none crowds out the rest.

use std::collections::HashMap;
use std::hash::Hash;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::block_in_place;

use crate::limits::QUEUE_WAIT;

/// Why work was not done.
#[derive(Clone, Copy, Debug)]
pub enum Overload {
    LaneIsFull,
    QueueIsFull,
    WaitedTooLong,
    /// It panicked, or the server is stopping.
    Failed,
}

pub struct Queue<K> {
    capacity: usize,
    workers_per_lane: usize,
    taken: Mutex<Taken<K>>,
}

struct Taken<K> {
    total: usize,
    /// Each lane's places, and the workers that it may use.
    lanes: HashMap<K, (usize, Arc<Semaphore>)>,
}

/// Drop it to leave the queue.
pub struct Slot<K: Hash + Eq> {
    queue: Arc<Queue<K>>,
    lane: K,
    workers: Arc<Semaphore>,
}

impl<K: Copy + Hash + Eq> Queue<K> {
    pub fn new(capacity: usize, workers_per_lane: usize) -> Arc<Self> {
        let taken = Mutex::new(Taken { total: 0, lanes: HashMap::new() });
        Arc::new(Self { capacity, workers_per_lane, taken })
    }

    pub fn len(&self) -> usize {
        self.taken.lock().total
    }

    pub fn enter(self: &Arc<Self>, lane: K) -> Result<Slot<K>, Overload> {
        let taken = &mut *self.taken.lock();
        if taken.total == self.capacity {
            return Err(Overload::QueueIsFull);
        }
        let new_lane = || (0, Arc::new(Semaphore::new(self.workers_per_lane)));
        let (places, workers) = taken.lanes.entry(lane).or_insert_with(new_lane);
        if *places == self.capacity.div_ceil(4) {
            return Err(Overload::LaneIsFull);
        }
        *places += 1;
        taken.total += 1;
        Ok(Slot { queue: Arc::clone(self), lane, workers: Arc::clone(workers) })
    }
}

impl<K: Hash + Eq> Slot<K> {
    /// Waits until the lane has a worker to spare.
    pub async fn turn(&self) -> OwnedSemaphorePermit {
        acquire(&self.workers).await
    }
}

impl<K: Hash + Eq> Drop for Slot<K> {
    fn drop(&mut self) {
        let mut taken = self.queue.taken.lock();
        taken.total -= 1;
        if let Some((places, _)) = taken.lanes.get_mut(&self.lane) {
            *places -= 1;
            if *places == 0 {
                taken.lanes.remove(&self.lane);
            }
        }
    }
}

/// A queue in front of some threads, for work that would hold up the threads that serve hits.
pub struct Pool<K> {
    pub queue: Arc<Queue<K>>,
    workers: Arc<Semaphore>,
}

impl<K: Copy + Hash + Eq + Send + Sync + 'static> Pool<K> {
    /// One lane never has all of the workers, so there must be at least two.
    pub fn new(workers: usize, capacity: usize) -> Self {
        let queue = Queue::new(capacity, workers - workers.div_ceil(8));
        Self { queue, workers: Arc::new(Semaphore::new(workers)) }
    }

    pub async fn turn(&self, lane: K) -> Result<Turn<K>, Overload> {
        let place = self.queue.enter(lane)?;
        let workers = async { [place.turn().await, acquire(&self.workers).await] };
        let workers = tokio::time::timeout(QUEUE_WAIT, workers).await;
        Ok(Turn { _workers: workers.map_err(|_| Overload::WaitedTooLong)?, _place: place })
    }

    /// Runs `job` on another thread. It keeps its turn, since it runs on if the client hangs up.
    pub async fn run<T: Send + 'static>(
        &self,
        lane: K,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Overload> {
        let turn = self.turn(lane).await?;
        tokio::task::spawn_blocking(|| turn.run(job)).await.map_err(|_| Overload::Failed)?
    }
}

/// The right to keep one thread busy.
pub struct Turn<K: Hash + Eq> {
    _place: Slot<K>,
    _workers: [OwnedSemaphorePermit; 2],
}

impl<K: Hash + Eq> Turn<K> {
    /// Runs `job` on this thread, whose other tasks move to another.
    pub fn run<T>(self, job: impl FnOnce() -> T) -> Result<T, Overload> {
        block_in_place(|| catch_unwind(AssertUnwindSafe(job))).map_err(|_| Overload::Failed)
    }
}

async fn acquire(workers: &Arc<Semaphore>) -> OwnedSemaphorePermit {
    Arc::clone(workers).acquire_owned().await.expect("no semaphore is closed")
}
