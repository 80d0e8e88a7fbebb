//! One step of the writer: an update, a round, or a change to a canister.
//!
//! A step works on its own copy of the state. Queries see that only once it is whole, and never
//! if the host fails halfway.

mod admission;
mod effects;
mod history;
mod holds;
mod install;
mod journal;
mod lifecycle;
pub mod management;
mod messages;
mod pace;
mod room;
mod schedule;
mod tags;

use candid::Principal;
use parking_lot::Mutex;
use replica_cache::{Time, Version};

pub use self::admission::screen;
pub use self::effects::hash_into;
pub use self::holds::{Rehearsal, rehearse};
pub use self::install::Mode;
pub use self::journal::{Journal, Record};
pub use self::pace::Pace;
use self::schedule::Queue;
use crate::ic::runtime::Runtime;
use crate::ic::state::{Canister, State};
use crate::ic::tags::Invalidates;
use crate::limits;
use crate::message::{Error, Response, Ticket, Write, Writer};
use crate::protocol::Feature;

pub struct Step<'a> {
    runtime: &'a Runtime,
    pub state: State,
    pub pace: Pace,
    queue: Queue,
    /// The response to the embedder's call.
    answer: Option<Response>,
    /// The responses to its calls of this step and of earlier ones, if it listens for them.
    pub responses: Vec<(Ticket, Response)>,
    versions: u64,
    pub deleted: Vec<Principal>,
    /// A step that is undone leaves its records, which at worst name the wrong write in an audit.
    pub journal: Option<&'a Mutex<Journal>>,
    /// Hashes what the step does, if that is wanted.
    pub effects: Option<blake3::Hasher>,
}

impl<'a> Step<'a> {
    /// `request` must hold all that the embedder asks for, or two states could get one version.
    pub fn new(runtime: &'a Runtime, mut state: State, request: &[&[u8]]) -> Self {
        let mut history = blake3::Hasher::new_keyed(&state.history.0);
        for part in request {
            history.update(&(part.len() as u64).to_le_bytes()).update(part);
        }
        state.history = Version(history.finalize().into());
        state.height += 1;
        let queue = Queue::new(&state);
        Self {
            runtime,
            state,
            pace: Pace::Whole,
            queue,
            answer: None,
            responses: Vec::new(),
            versions: 0,
            deleted: Vec::new(),
            journal: None,
            effects: None,
        }
    }

    fn has(&self, feature: Feature) -> bool {
        self.state.rules.protocol.has(feature)
    }

    fn timestamp(&self) -> Option<Time> {
        self.has(Feature::Timestamps).then_some(self.state.time)
    }

    fn note_effect(&mut self, value: impl bincode::Encode) {
        self.effects.iter_mut().for_each(|hasher| hash_into(hasher, &value));
    }

    /// Runs what is left, such as rejects to a deleted canister's callers.
    pub fn finish(&mut self) -> Result<(), Error> {
        self.run_queue(limits::ROUND)?;
        let canisters = self.state.canisters().len();
        self.note_effect((self.state.next_serial, canisters, self.state.usage().bytes));
        self.state.effects = self.effects.as_ref().map_or([0; 32], |it| it.finalize().into());
        Ok(())
    }

    /// A version that no other state has, in any history. Its first half alone is unique too.
    pub fn new_version(&mut self) -> Version {
        self.versions += 1;
        let mut version = self.state.history;
        for (byte, count) in version.0.iter_mut().zip(self.versions.to_le_bytes()) {
            *byte ^= count;
        }
        version
    }

    fn new_serial(&mut self) -> u64 {
        self.state.next_serial += 1;
        self.state.next_serial
    }

    /// Makes a change that queries can see.
    fn write(
        &mut self,
        write: Write,
        invalidates: &Invalidates,
        change: impl FnOnce(&mut Canister),
    ) {
        let (id, by) = (write.canister, &write.by);
        let is_journaled = self.journal.is_some() && matches!(invalidates, Invalidates::Tags(_));
        let before = self.state.get(id).filter(|_| is_journaled).cloned();
        let version = self.new_version();
        let grown = self.state.edit(id, |canister| {
            change(canister);
            canister.version = version;
            let old = canister.tag_versions.slots.resident_bytes();
            canister.tag_versions.bump(invalidates, version);
            Some(canister.tag_versions.slots.resident_bytes()).filter(|new| *new > old)
        });
        // Tags cost no canister its memory. With no room for them, every answer is dropped.
        let is_too_large = grown.flatten().is_some_and(|bytes| !self.has_room_for_tags(bytes));
        if is_too_large {
            self.state.edit(id, |it| it.tag_versions.bump(&Invalidates::Everything, version));
        }
        if let Some(journal) = self.journal {
            match (before.zip(self.state.get(id)), invalidates) {
                (Some((before, after)), Invalidates::Tags(tags)) if !is_too_large => {
                    let (height, limit) = (self.state.height, self.state.rules.memory_limit);
                    let record = Record::new(before, after, height, by.clone(), tags.clone());
                    journal.lock().push(record, limit);
                }
                _ => journal.lock().drop_records(id),
            }
        }
        self.note_effect(id.as_slice());
        if let Some(listener) = &self.runtime.listeners.write {
            listener(write);
        }
        self.watch_memory(id);
    }

    /// Changes the code, the settings or the status, which no cached answer of any kind outlives.
    fn reconfigure(&mut self, id: Principal, change: impl FnOnce(&mut Canister)) {
        let setup = self.new_version();
        self.state.backoffs.remove_mut(&id);
        self.write(Write::new(id, Writer::System), &Invalidates::Everything, |canister| {
            let visible_version = canister.visible_version + 1;
            change(canister);
            (canister.setup, canister.visible_version) = (setup, visible_version);
        });
    }
}
