//! Warm instances. An execution borrows one, which then needs only the pages that differ.

use std::sync::Arc;

use candid::Principal;
use lru::LruCache;
use parking_lot::Mutex;

use super::instance::Instance;
use super::{Entry, Finished, Program};
use crate::Error;
use crate::system_api::Execution;

/// Each reserves 12 GiB of addresses.
const MAX_IDLE: usize = 512;

/// Boxed, since it moves in and out of the pool for each execution.
type Warm = Box<Instance>;

pub struct Pool {
    idle: Mutex<Idle>,
    max_bytes: u64,
}

struct Idle {
    by_canister: LruCache<Principal, Vec<Warm>>,
    count: usize,
    bytes: u64,
}

impl Idle {
    fn forget(&mut self, instance: &Instance) {
        self.count -= 1;
        self.bytes -= instance.resident_bytes();
    }

    fn evict_one(&mut self) -> Option<Warm> {
        let id = *self.by_canister.peek_lru()?.0;
        let instances = self.by_canister.peek_mut(&id)?;
        let instance = instances.pop();
        if instances.is_empty() {
            self.by_canister.pop(&id);
        }
        instance.inspect(|instance| self.forget(instance))
    }
}

impl Pool {
    pub fn new(max_bytes: u64) -> Self {
        Self {
            idle: Mutex::new(Idle { by_canister: LruCache::unbounded(), count: 0, bytes: 0 }),
            max_bytes,
        }
    }

    /// Runs an entry point of the execution's canister, whose code is `program`.
    pub fn run(
        &self,
        program: &Arc<Program>,
        entry: Entry,
        execution: Execution,
    ) -> Result<Finished, Error> {
        let id = execution.canister.id;
        let mut instance = self.take_or_make(id, program)?;
        let finished = instance.run(entry, execution)?;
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
        while self.take(id).is_some() {}
    }

    fn take_or_make(&self, id: Principal, program: &Arc<Program>) -> Result<Warm, Error> {
        match self.take(id).filter(|instance| instance.runs(program)) {
            Some(instance) => Ok(instance),
            None => Instance::new(program).map(Box::new),
        }
    }

    fn take(&self, id: Principal) -> Option<Warm> {
        let mut idle = self.idle.lock();
        let instance = idle.by_canister.peek_mut(&id)?.pop()?;
        idle.forget(&instance);
        Some(instance)
    }

    fn put(&self, id: Principal, instance: Warm) {
        // Declared first, so that they are unmapped after the lock is released.
        let mut evicted = Vec::new();
        let mut idle = self.idle.lock();
        idle.count += 1;
        idle.bytes += instance.resident_bytes();
        idle.by_canister.get_or_insert_mut(id, Vec::new).push(instance);
        while idle.count.max(idle.by_canister.len()) > MAX_IDLE || idle.bytes > self.max_bytes {
            evicted.extend(idle.evict_one());
        }
    }
}
