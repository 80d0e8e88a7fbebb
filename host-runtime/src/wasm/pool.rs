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

pub struct Pool {
    idle: Mutex<Idle>,
    max_bytes: u64,
}

struct Idle {
    by_canister: LruCache<Principal, Vec<Box<Instance>>>,
    count: usize,
    bytes: u64,
}

impl Idle {
    fn forget(&mut self, instance: &Instance) {
        self.count -= 1;
        self.bytes -= instance.resident_bytes();
    }

    fn pop_oldest(&mut self) -> Vec<Box<Instance>> {
        let instances =
            self.by_canister.pop_lru().map(|(_, instances)| instances).unwrap_or_default();
        instances.iter().for_each(|instance| self.forget(instance));
        instances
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

    fn take_or_make(&self, id: Principal, program: &Arc<Program>) -> Result<Box<Instance>, Error> {
        match self.take(id).filter(|instance| instance.runs(program)) {
            Some(instance) => Ok(instance),
            None => Instance::new(program).map(Box::new),
        }
    }

    fn take(&self, id: Principal) -> Option<Box<Instance>> {
        let mut idle = self.idle.lock();
        let instance = idle.by_canister.peek_mut(&id)?.pop()?;
        idle.forget(&instance);
        Some(instance)
    }

    fn put(&self, id: Principal, instance: Box<Instance>) {
        // Declared first, so that they are unmapped after the lock is released.
        let mut evicted = Vec::new();
        let mut idle = self.idle.lock();
        idle.count += 1;
        idle.bytes += instance.resident_bytes();
        idle.by_canister.get_or_insert_mut(id, Vec::new).push(instance);
        while idle.count.max(idle.by_canister.len()) > MAX_IDLE || idle.bytes > self.max_bytes {
            evicted.extend(idle.pop_oldest());
        }
    }
}
