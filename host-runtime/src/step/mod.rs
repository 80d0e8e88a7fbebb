//! One step of the writer: an update, a round, or a change to a canister.
//!
//! A step works on its own copy of the state. Queries see that only once it is whole, and never
//! if the host fails halfway.

mod admission;
mod chunks;
mod commit;
mod history;
mod holds;
mod install;
mod journal;
mod lifecycle;
mod management;
mod messages;
mod pace;
mod route;
mod schedule;
mod snapshot_transfer;
mod snapshots;
mod tags;

use std::collections::VecDeque;

use candid::Principal;
use replica_cache::Version;

pub use self::admission::screen;
pub use self::holds::{Rehearsal, rehearse};
pub use self::journal::{JOURNAL_LENGTH, Record};
pub use self::pace::Pace;
use self::schedule::Queue;
use crate::message::{Response, Ticket, Write, Writer};
use crate::runtime::Runtime;
use crate::state::{Canister, State};
use crate::tags::Invalidates;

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
    /// The writes that declared tags let answers outlive, if an audit wants them.
    pub journal: Option<VecDeque<Record>>,
}

impl<'a> Step<'a> {
    /// `request` must hold all that the embedder asks for, or two states could get one version.
    pub fn new(runtime: &'a Runtime, mut state: State, request: &[&[u8]]) -> Self {
        let mut history = blake3::Hasher::new_keyed(&state.history.0);
        history.update(&[runtime.protocol as u8]);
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
        }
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
        id: Principal,
        by: &Writer,
        invalidates: &Invalidates,
        change: impl FnOnce(&mut Canister),
    ) {
        let write = || Write { canister: id, by: by.clone() };
        if let (Some(journal), Invalidates::Tags(tags)) = (&mut self.journal, invalidates) {
            if journal.len() == JOURNAL_LENGTH {
                journal.pop_front();
            }
            journal.push_back(Record {
                before: self.state.clone(),
                write: write(),
                tags: tags.clone(),
            });
        }
        let version = self.new_version();
        self.state.edit(id, |canister| {
            change(canister);
            canister.version = version;
            canister.tag_versions.bump(invalidates, version);
        });
        if let Some(listener) = &self.runtime.listeners.write {
            listener(write());
        }
        self.watch_memory(id);
    }

    /// Changes the code, the settings or the status, which no cached answer of any kind outlives.
    fn reconfigure(&mut self, id: Principal, change: impl FnOnce(&mut Canister)) {
        let setup = self.new_version();
        self.state.backoffs.remove_mut(&id);
        self.write(id, &Writer::System, &Invalidates::Everything, |canister| {
            let visible_version = canister.visible_version + 1;
            change(canister);
            (canister.setup, canister.visible_version) = (setup, visible_version);
        });
    }
}
