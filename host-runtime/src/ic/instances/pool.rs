//! Warm instances. An execution borrows one, which then needs only the pages that differ.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use candid::Principal;
use lru::LruCache;
use parking_lot::Mutex;

use super::instance::Instance;
use super::reserved::Reservations;
use super::{EntryPoint, Finished, Urgency};
use crate::engine::shared_heap::SharedHeap;
use crate::ic::program::Program;
use crate::ic::system_api::Execution;
use crate::limits::{BUILDS_OF_IDLE_INSTANCES, IDLE_INSTANCES};
use crate::message::Error;

/// One in this many executions takes the instance that has been idle longest. An instance that fell
/// behind would pin its snapshot, and keep the [`SharedHeap`] from following the state.
const ROTATION: u32 = 64;

pub struct Pool {
    idle: Mutex<Idle>,
    /// Lock it before `idle`, if both are needed.
    pub(super) reserved: Mutex<Reservations>,
    max_bytes: AtomicU64,
}

struct Idle {
    by_canister: LruCache<Principal, Siblings>,
    count: usize,
    builds: usize,
    bytes: u64,
}

/// The instances of one canister.
#[derive(Default)]
struct Siblings {
    /// The one that ran last is at the back.
    idle: VecDeque<Warm>,
    base: Weak<SharedHeap>,
    turn: u32,
}

struct Warm {
    /// Boxed, since it moves in and out of the pool for each execution.
    instance: Box<Instance>,
    bytes: u64,
}

impl Idle {
    fn forget(&mut self, warm: Warm) -> Box<Instance> {
        self.count -= 1;
        self.builds -= warm.instance.builds();
        self.bytes -= warm.bytes;
        warm.instance
    }

    fn evict_one(&mut self) -> Option<Box<Instance>> {
        let id = *self.by_canister.peek_lru()?.0;
        let instances = &mut self.by_canister.peek_mut(&id)?.idle;
        let warm = instances.pop_front();
        if instances.is_empty() {
            self.by_canister.pop(&id);
        }
        warm.map(|warm| self.forget(warm))
    }
}

impl Pool {
    pub fn new(max_bytes: u64) -> Self {
        Self {
            idle: Mutex::new(Idle {
                by_canister: LruCache::unbounded(),
                count: 0,
                builds: 0,
                bytes: 0,
            }),
            reserved: Mutex::default(),
            max_bytes: max_bytes.into(),
        }
    }

    /// Sets the bytes that idle instances may hold.
    pub fn resize(&self, max_bytes: u64) {
        self.max_bytes.store(max_bytes, Relaxed);
    }

    /// Runs an entry point of the execution's canister, whose code is `program`.
    pub fn run(
        &self,
        program: &Arc<Program>,
        entry: EntryPoint,
        execution: Execution,
    ) -> Result<Finished, Error> {
        let id = execution.input.canister.id;
        execution.wait_for_memory(0);
        let mut instance = self.take_or_make(id, program)?;
        let finished = instance.run(entry, execution, Urgency::Low)?;
        if instance.is_reusable() {
            self.put(id, instance);
        }
        Ok(finished)
    }

    /// Has an instance ready, which also shows that the program can have one.
    pub fn warm(&self, id: Principal, program: &Arc<Program>) -> Result<(), Error> {
        self.take_or_make(id, program).map(|instance| self.put(id, instance))
    }

    /// Frees the instances of a canister that is gone.
    pub fn release(&self, id: Principal) {
        let _unmapped_after_the_lock = self.reserved.lock().remove(&id);
        while self.take(id).is_some() {}
    }

    pub(super) fn take_or_make(
        &self,
        id: Principal,
        program: &Arc<Program>,
    ) -> Result<Box<Instance>, Error> {
        match std::iter::from_fn(|| self.take(id)).find(|instance| instance.runs(program)) {
            Some(instance) => Ok(instance),
            None => Instance::new(program, self.shared_heap(id)).map(Box::new),
        }
    }

    pub(super) fn shared_heap(&self, id: Principal) -> Arc<SharedHeap> {
        if let Some(reserved) = self.reserved.lock().get(&id) {
            return Arc::clone(&reserved.shared_heap);
        }
        let mut idle = self.idle.lock();
        let siblings = idle.by_canister.get_or_insert_mut(id, Siblings::default);
        let base = siblings.base.upgrade().unwrap_or_default();
        siblings.base = Arc::downgrade(&base);
        base
    }

    fn take(&self, id: Principal) -> Option<Box<Instance>> {
        let mut idle = self.idle.lock();
        let siblings = idle.by_canister.peek_mut(&id)?;
        siblings.turn = (siblings.turn + 1) % ROTATION;
        let warm = match siblings.turn {
            0 => siblings.idle.pop_front(),
            _ => siblings.idle.pop_back(),
        }?;
        Some(idle.forget(warm))
    }

    pub(super) fn put(&self, id: Principal, instance: Box<Instance>) {
        let warm = Warm { bytes: instance.resident_bytes(), instance };
        // Declared first, so that they are unmapped after the lock is released.
        let mut evicted = Vec::new();
        let mut idle = self.idle.lock();
        idle.count += 1;
        idle.builds += warm.instance.builds();
        idle.bytes += warm.bytes;
        idle.by_canister.get_or_insert_mut(id, Siblings::default).idle.push_back(warm);
        while idle.count.max(idle.by_canister.len()) > IDLE_INSTANCES
            || idle.builds > BUILDS_OF_IDLE_INSTANCES
            || idle.bytes > self.max_bytes.load(Relaxed)
        {
            evicted.extend(idle.evict_one());
        }
    }
}
