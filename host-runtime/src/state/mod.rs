//! The whole replica at one moment. A clone takes constant time and shares everything.

mod calls;
mod canister;
mod history;
mod holds;
mod image;
mod log;
mod rules;
mod settings;
mod snapshot;

use std::collections::VecDeque;
use std::sync::Arc;

use candid::Principal;
use replica_cache::{CanisterState, Cycles, Time, Version, View};
use rpds::{HashTrieMapSync, RedBlackTreeMapSync, RedBlackTreeSetSync};

pub use self::calls::{
    CallContext, Callback, Closure, Message, Origin, Request, StopRequest, Task, nanos_or_zero,
    time_or_none,
};
pub use self::canister::{Canister, Code, Status};
pub use self::history::History;
pub use self::holds::{Backoff, HeldMessage, Hold};
pub use self::image::Image;
pub use self::log::{StoredLog, record_bytes};
pub use self::rules::Rules;
pub use self::settings::{Settings, Visibility};
pub use self::snapshot::{CanisterSnapshot, Chunks, chunk_bytes};
use crate::message::Error;
use crate::tags::{TagName, TagRules};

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
    pub tag_rules: TagRules,
    /// Messages that an earlier step had no budget for, oldest first.
    pub backlog: Arc<VecDeque<Message>>,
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
    /// Sums over the canisters.
    memory_bytes: u64,
    open_calls: usize,
}

impl State {
    pub fn new(rules: &Rules) -> Self {
        Self {
            time: rules.start,
            height: 0,
            history: rules.genesis(),
            canisters: RedBlackTreeMapSync::default(),
            tags: HashTrieMapSync::default(),
            tag_rules: TagRules::default(),
            backlog: Arc::default(),
            holds: RedBlackTreeMapSync::default(),
            backoffs: RedBlackTreeMapSync::default(),
            chosen_ids: RedBlackTreeSetSync::default(),
            next_canister_index: rules.first_canister_index,
            next_serial: 0,
            entropy: blake3::derive_key("replica entropy", &rules.seed),
            memory_bytes: 0,
            open_calls: 0,
        }
    }

    #[inline]
    pub fn get(&self, id: Principal) -> Option<&Arc<Canister>> {
        self.canisters.get(&id)
    }

    pub fn find(&self, id: Principal) -> Result<&Arc<Canister>, Error> {
        self.get(id).ok_or(Error::NoSuchCanister(id))
    }

    /// In the order of their ids.
    pub fn canisters(&self) -> impl ExactSizeIterator<Item = &Arc<Canister>> {
        self.canisters.values()
    }

    pub fn memory_bytes(&self) -> u64 {
        self.memory_bytes
    }

    /// The messages that wait for a later step.
    pub fn messages(&self) -> impl Iterator<Item = &Message> {
        self.backlog.iter().chain(self.holds.values().flat_map(Hold::messages))
    }

    pub fn open_calls(&self) -> usize {
        self.open_calls
    }

    /// Adds a canister, or replaces the one with its id.
    pub fn put(&mut self, canister: Canister) {
        self.uncount(canister.id);
        self.memory_bytes += canister.memory_bytes();
        self.open_calls += canister.callbacks.size();
        self.canisters.insert_mut(canister.id, Arc::new(canister));
    }

    /// Does nothing if there is no such canister.
    pub fn edit<T>(&mut self, id: Principal, change: impl FnOnce(&mut Canister) -> T) -> Option<T> {
        self.uncount(id);
        let canister = Arc::make_mut(self.canisters.get_mut(&id)?);
        let result = change(canister);
        self.memory_bytes += canister.memory_bytes();
        self.open_calls += canister.callbacks.size();
        Some(result)
    }

    pub fn remove(&mut self, id: Principal) {
        self.uncount(id);
        self.canisters.remove_mut(&id);
    }

    fn uncount(&mut self, id: Principal) {
        if let Some(canister) = self.canisters.get(&id) {
            self.memory_bytes -= canister.memory_bytes();
            self.open_calls -= canister.callbacks.size();
        }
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
