//! Finds the canisters that a step has to look at, so that idle ones cost it nothing.

use candid::Principal;
use replica_cache::Time;
use rpds::RedBlackTreeSetSync;

use super::{Canister, Status};
use crate::ic::module::Hook;

/// A reason to look a canister up.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Label {
    /// It is running, and has a heartbeat.
    Heartbeat,
    /// It is running, and its timer is set to this.
    Timer(Time),
    /// It has an open call or a request to stop, whose deadline may pass.
    Waiting,
    LargeHeap,
    CompositeQuery,
    /// It has the module with this SHA-256 hash.
    Module([u8; 32]),
    /// It holds this many bytes. Each canister has this label, and it sorts last.
    Holds(u64),
}

/// Each kind of label has its own position.
pub type Labels = [Option<Label>; 7];

pub fn labels(canister: &Canister, bytes: u64) -> Labels {
    let module = canister.module();
    let has_composite_query = module.is_some_and(|it| it.outline().exports.has_composite_query);
    let running = module.filter(|_| canister.status == Status::Running);
    let is_waiting = !canister.callbacks.is_empty() || !canister.stop_requests.is_empty();
    [
        running.and_then(|module| module.hook(Hook::Heartbeat)).map(|_| Label::Heartbeat),
        running.and(canister.timer).map(Label::Timer),
        is_waiting.then_some(Label::Waiting),
        canister.image.has_large_heap().then_some(Label::LargeHeap),
        has_composite_query.then_some(Label::CompositeQuery),
        module.map(|module| Label::Module(module.sha256())),
        Some(Label::Holds(bytes)),
    ]
}

/// It follows from the canisters, so it is neither stored nor hashed.
#[derive(Clone, Default)]
pub struct Index(RedBlackTreeSetSync<(Label, Principal)>);

impl Index {
    pub fn replace(&mut self, id: Principal, old: Labels, new: Labels) {
        for (old, new) in old.into_iter().zip(new).filter(|(old, new)| old != new) {
            if let Some(label) = old {
                self.0.remove_mut(&(label, id));
            }
            if let Some(label) = new {
                self.0.insert_mut((label, id));
            }
        }
    }

    /// In the order of their ids.
    pub fn with(&self, label: Label) -> impl Iterator<Item = Principal> {
        self.between(label, label)
    }

    /// In the order of their timers.
    pub fn with_due_timer(&self, now: Time) -> impl Iterator<Item = Principal> {
        self.between(Label::Timer(Time(0)), Label::Timer(now))
    }

    /// The bytes of the canister that holds most, and its id.
    pub fn largest(&self) -> Option<(u64, Principal)> {
        let &(Label::Holds(bytes), id) = self.0.last()? else { return None };
        Some((bytes, id))
    }

    fn between(&self, first: Label, last: Label) -> impl Iterator<Item = Principal> {
        // The management canister's id is empty, and so the lowest.
        let rest = self.0.range((first, Principal::management_canister())..);
        rest.take_while(move |(label, _)| *label <= last).map(|(_, id)| *id)
    }
}
