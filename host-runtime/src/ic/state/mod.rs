//! The whole replica at one moment. A clone takes constant time and shares everything.

mod calls;
mod canister;
mod genesis;
mod history;
mod holds;
mod image;
mod index;
mod log;
mod rules;
mod settings;
mod snapshot;
mod usage;

use std::collections::VecDeque;
use std::sync::Arc;

use candid::Principal;
use replica_cache::{CanisterState, Cycles, Time, Version, View};
use rpds::{HashTrieMapSync, RedBlackTreeMapSync, RedBlackTreeSetSync};

pub use self::calls::{
    CallContext, Callback, Closure, Message, Origin, Request, StopRequest, Task, nanos_or_zero,
    time_or_none,
};
pub use self::canister::{Canister, Code, Status, Timestamps};
pub use self::genesis::Genesis;
pub use self::history::History;
pub use self::holds::{Backoff, HeldMessage, Hold};
pub use self::image::Image;
use self::index::Index;
pub use self::index::Label;
pub use self::log::{StoredLog, record_bytes};
pub use self::rules::{ChosenRules, Rules, TagRules};
pub(crate) use self::settings::convert_visibility;
pub use self::settings::{Settings, Visibility};
pub use self::snapshot::{CanisterSnapshot, Chunks, Part, Snapshots, chunk_bytes};
use self::usage::{Footprint, Usage};
use crate::ic::tags::{TagName, TagVersions};
use crate::message::Error;

#[derive(Clone)]
pub struct State {
    pub time: Time,
    /// How many steps the embedder has taken.
    pub height: u64,
    /// A hash over the rules and all of those steps, from which everything else here follows.
    pub history: Version,
    canisters: RedBlackTreeMapSync<Principal, Arc<Canister>>,
    /// The embedder's tags.
    pub tags: HashTrieMapSync<Box<[u8]>, Version>,
    pub rules: Rules,
    /// Messages that an earlier step had no budget for, oldest first.
    pub backlog: Arc<VecDeque<Message>>,
    /// The responses of `raw_rand`, which wait for the next round.
    pub next_round: Arc<VecDeque<Message>>,
    /// What sliced steps have put off, by canister.
    pub holds: RedBlackTreeMapSync<Principal, Hold>,
    pub backoffs: RedBlackTreeMapSync<Principal, Backoff>,
    /// Ids that were asked for, and so are never handed out.
    pub chosen_ids: RedBlackTreeSetSync<Principal>,
    pub next_canister_index: u64,
    /// Numbers call contexts and callbacks.
    pub next_serial: u64,
    /// What the next `raw_rand` comes from. It reveals neither the seed nor earlier draws.
    pub entropy: [u8; 32],
    /// A hash of what the latest step did, if it was sliced. A checkpoint leaves it out.
    pub effects: [u8; 32],
    usage: Usage,
    index: Index,
}

impl State {
    pub fn new(genesis: &Genesis) -> Self {
        Self {
            time: genesis.start,
            height: 0,
            history: genesis.version(),
            canisters: RedBlackTreeMapSync::default(),
            tags: HashTrieMapSync::default(),
            rules: Rules::default(),
            backlog: Arc::default(),
            next_round: Arc::default(),
            holds: RedBlackTreeMapSync::default(),
            backoffs: RedBlackTreeMapSync::default(),
            chosen_ids: RedBlackTreeSetSync::default(),
            next_canister_index: genesis.first_canister_index,
            next_serial: 0,
            entropy: blake3::derive_key("replica entropy", &genesis.seed),
            effects: [0; 32],
            usage: Usage::default(),
            index: Index::default(),
        }
    }

    pub fn set_entropy(&mut self, entropy: [u8; 32]) {
        self.entropy = entropy;
        self.history.0 = blake3::keyed_hash(&self.history.0, &entropy).into();
    }

    /// Under other rules the same canisters may give other answers, so they get new versions.
    pub fn set_rules(&mut self, rules: Rules) {
        if std::mem::replace(&mut self.rules, rules) == rules {
            return;
        }
        self.history.0 =
            blake3::keyed_hash(&self.history.0, format!("{rules:?}").as_bytes()).into();
        let history = self.history;
        let renewed = |old: Version| Version(blake3::keyed_hash(&history.0, &old.0).into());
        for id in self.canisters.clone().keys() {
            self.edit(*id, |canister| {
                canister.version = renewed(canister.version);
                canister.setup = renewed(canister.setup);
                canister.tag_versions = TagVersions::new(canister.version);
                let renew = |(serial, call): (&u64, &CallContext)| {
                    (*serial, CallContext { setup: renewed(call.setup), ..call.clone() })
                };
                canister.contexts = canister.contexts.iter().map(renew).collect();
            });
        }
        // A rehearsal belongs to one allocation, so none from under the old rules fits any more.
        for (id, hold) in &self.holds.clone() {
            let held = Arc::new(HeldMessage::clone(&hold.held));
            self.holds.insert_mut(*id, Hold { held, ..hold.clone() });
        }
    }

    #[inline]
    pub fn get(&self, id: Principal) -> Option<&Arc<Canister>> {
        self.canisters.get(&id)
    }

    pub fn find(&self, id: Principal) -> Result<&Arc<Canister>, Error> {
        self.get(id).ok_or(Error::NoSuchCanister(id))
    }

    pub fn code(&self, id: Principal) -> Option<&Code> {
        self.get(id)?.code.as_ref()
    }

    /// In the order of their ids.
    pub fn canisters(&self) -> impl ExactSizeIterator<Item = &Arc<Canister>> {
        self.canisters.values()
    }

    pub fn usage(&self) -> &Usage {
        &self.usage
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    /// The canisters with this label, in the order of their ids.
    pub fn with(&self, label: Label) -> impl Iterator<Item = &Arc<Canister>> {
        self.index.with(label).map(|id| &self.canisters[&id])
    }

    /// The messages that wait for a later step.
    pub fn messages(&self) -> impl Iterator<Item = &Message> {
        let held = self.holds.values().flat_map(Hold::messages);
        self.backlog.iter().chain(&*self.next_round).chain(held)
    }

    /// Adds a canister, or replaces the one with its id.
    pub fn put(&mut self, canister: impl Into<Arc<Canister>>) {
        let canister = canister.into();
        self.note_change(canister.id, self.footprint(canister.id), Some(Footprint::of(&canister)));
        self.canisters.insert_mut(canister.id, canister);
    }

    /// Does nothing if there is no such canister.
    pub fn edit<T>(&mut self, id: Principal, change: impl FnOnce(&mut Canister) -> T) -> Option<T> {
        let canister = Arc::make_mut(self.canisters.get_mut(&id)?);
        let old = Footprint::of(canister);
        let result = change(canister);
        let new = Footprint::of(canister);
        self.note_change(id, Some(old), Some(new));
        Some(result)
    }

    pub fn remove(&mut self, id: Principal) {
        self.note_change(id, self.footprint(id), None);
        self.canisters.remove_mut(&id);
    }

    fn note_change(&mut self, id: Principal, old: Option<Footprint>, new: Option<Footprint>) {
        let labels = |it: Option<Footprint>| it.map(|it| it.labels).unwrap_or_default();
        self.index.replace(id, labels(old), labels(new));
        self.usage.replace(old, new);
    }

    fn footprint(&self, id: Principal) -> Option<Footprint> {
        self.get(id).map(|canister| Footprint::of(canister))
    }

    #[inline]
    fn get_by_bytes(&self, id: &[u8]) -> Option<&Arc<Canister>> {
        self.get(Principal::try_from_slice(id).ok()?)
    }
}

impl View for State {
    #[inline]
    fn time(&self) -> Time {
        self.time
    }

    #[inline]
    fn canister(&self, id: &[u8]) -> Option<CanisterState> {
        let canister = self.get_by_bytes(id)?;
        let state = CanisterState::new(canister.version).with_setup(canister.setup);
        Some(state.with_balance(Cycles(canister.balance)))
    }

    fn tag(&self, name: &[u8]) -> Option<Version> {
        match TagName::parse(name)? {
            TagName::Embedder(name) => self.tags.get(name).copied(),
            TagName::Declared(canister, slot) => {
                Some(self.get_by_bytes(canister)?.tag_versions.of(slot))
            }
        }
    }

    fn height(&self) -> u64 {
        self.height
    }
}
