//! Listens to what changes one canister.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use candid::Principal;
use itertools::Itertools;
use parking_lot::Mutex;

use crate::caching::replica::ReplicaBuilder;
use crate::ic::interface::is_of_framework;
use crate::message::{Write, Writer};

/// Whether the canister starts it by itself: a timer, a heartbeat or a framework's method.
pub fn is_task(writer: &Writer) -> bool {
    !matches!(writer, Writer::Method(name) if !is_of_framework(name))
}

/// What one step did to the canister.
#[derive(Default)]
pub struct Written {
    /// The method that was called, and then the canister's own tasks.
    pub writers: Vec<Writer>,
    /// The outcomes of each one's messages, in order.
    pub outcomes: BTreeMap<Writer, Vec<u32>>,
    pub instructions: u64,
}

#[derive(Clone, Default)]
pub struct Writes(Arc<Mutex<(BTreeSet<Writer>, Written)>>);

impl Writes {
    pub fn listen(&self, canister: Principal, builder: ReplicaBuilder) -> ReplicaBuilder {
        let (for_writes, for_outcomes) = (self.clone(), self.clone());
        let on_write = move |write: Write| {
            if write.canister == canister {
                for_writes.0.lock().0.insert(write.by);
            }
        };
        builder.on_write(on_write).on_outcomes(
            canister,
            Arc::new(move |writer, output| {
                let (_, written) = &mut *for_outcomes.0.lock();
                let known = written.outcomes.entry(writer.clone()).or_default();
                *known =
                    known.iter().merge(output.outcomes.iter().flatten()).dedup().copied().collect();
                written.instructions += output.instructions;
            }),
        )
    }

    /// All since the last call. Other methods than `called` were called by canisters, with arguments that
    /// we do not see, so this step is no evidence about them.
    pub fn take(&self, called: Option<&Writer>) -> Written {
        let (all, written) = std::mem::take(&mut *self.0.lock());
        if all.contains(&Writer::System) || called.is_some_and(|writer| !all.contains(writer)) {
            return Written::default();
        }
        let tasks = all.into_iter().filter(|writer| is_task(writer) && Some(writer) != called);
        let writers = called.cloned().into_iter().chain(tasks).collect();
        Written { writers, ..written }
    }
}
