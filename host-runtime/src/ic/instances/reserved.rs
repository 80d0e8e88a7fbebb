//! An instance for each canister with a large heap, which only its sliced steps use.
//!
//! Bringing a large heap into an instance takes seconds. So no query may take this instance away,
//! and whatever has to be copied into it is copied outside those steps.

use std::collections::HashMap;
use std::sync::Arc;

use candid::Principal;

use super::instance::Instance;
use super::{EntryPoint, Finished, Pool};
use crate::engine::heap::Urgency;
use crate::engine::shared_heap::SharedHeap;
use crate::ic::program::Program;
use crate::ic::state::Canister;
use crate::ic::system_api::{Execution, ExecutionInput};
use crate::limits::{BUILDS_OF_RESERVED_INSTANCE, RESERVED_INSTANCES};
use crate::message::Error;

pub type Reservations = HashMap<Principal, Reserved>;

pub struct Reserved {
    /// `None` while it runs.
    instance: Option<Box<Instance>>,
    /// This reference makes even a canister's only instance map the shared heap, so that a query's
    /// new instance finds that ready.
    pub shared_heap: Arc<SharedHeap>,
}

impl Pool {
    /// As [`Pool::run`], but on the reserved instance if the canister has one.
    pub fn run_reserved(
        &self,
        program: &Arc<Program>,
        entry: EntryPoint,
        input: ExecutionInput,
        urgency: Urgency,
    ) -> Result<Finished, Error> {
        let (id, is_large) = (input.canister.id, input.canister.image.has_large_heap());
        let urgency = if is_large { urgency } else { Urgency::Low };
        let execution = Execution::new(input);
        execution.wait_for_memory(0);
        self.with_reserved(id, program, is_large, |it| it.run(entry, execution, urgency))
    }

    pub fn reserved_ids(&self) -> Vec<Principal> {
        self.reserved.lock().keys().copied().collect()
    }

    /// Brings the reserved instance to this state, while no step needs it.
    pub fn prepare_reserved(&self, canister: &Canister) -> Result<(), Error> {
        let Some(code) = canister.code.as_ref().filter(|_| canister.image.has_large_heap()) else {
            return Ok(());
        };
        self.with_reserved(canister.id, &code.program, true, |it| it.load(&canister.image))
    }

    /// Replaces a reserved instance that is missing or has drifted from the shared heap. Steps go on
    /// using the old one meanwhile.
    pub fn renew_reserved(&self, canister: &Canister) -> Result<(), Error> {
        let id = canister.id;
        let Some(code) = canister.code.as_ref().filter(|_| canister.image.has_large_heap()) else {
            let _unmapped_after_the_lock = self.reserved.lock().remove(&id);
            return Ok(());
        };
        let is_due = |all: &Reservations| match all.get(&id) {
            Some(reserved) => reserved.instance.as_ref().is_some_and(|it| it.has_drifted()),
            None => all.len() < RESERVED_INSTANCES,
        };
        if !is_due(&self.reserved.lock()) {
            return Ok(());
        }
        let shared_heap = self.shared_heap(id);
        let mut instance = Box::new(Instance::new(&code.program, Arc::clone(&shared_heap))?);
        instance.load(&canister.image)?;
        let mut all = self.reserved.lock();
        let new = Reserved { instance: Some(instance), shared_heap };
        let old = if is_due(&all) { all.insert(id, new) } else { Some(new) };
        drop((all, old));
        Ok(())
    }

    fn with_reserved<T>(
        &self,
        id: Principal,
        program: &Arc<Program>,
        is_large: bool,
        work: impl FnOnce(&mut Instance) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let reserved = self.reserved.lock().get_mut(&id).and_then(|it| it.instance.take());
        let reserved = reserved.filter(|instance| instance.runs(program));
        let done =
            reserved.map_or_else(|| self.take_or_make(id, program), Ok).and_then(|mut it| {
                let shared_heap = is_large.then(|| it.shared_heap());
                Ok((work(&mut it)?, it, shared_heap))
            });
        let mut all = self.reserved.lock();
        let _unmapped_after_the_lock = all.remove(&id);
        let result = done.map(|(result, instance, shared_heap)| {
            let instance = Some(instance).filter(|it| it.is_reusable());
            // One that queries have used can hold many builds. The idle pool counts those.
            let is_lean =
                instance.as_ref().is_some_and(|it| it.builds() <= BUILDS_OF_RESERVED_INSTANCE);
            match shared_heap.filter(|_| is_lean && all.len() < RESERVED_INSTANCES) {
                Some(shared_heap) => drop(all.insert(id, Reserved { instance, shared_heap })),
                None => instance.into_iter().for_each(|instance| self.put(id, instance)),
            }
            result
        });
        drop(all);
        result
    }
}
