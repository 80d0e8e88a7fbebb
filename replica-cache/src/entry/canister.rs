//! What an execution read of one canister, and the check that a view still agrees with it.

use std::sync::Arc;

use super::span::Span;
use crate::call::{
    ARC_COUNTS, CanisterState, Cause, Change, Cycles, KeySet, Version, View, allocated,
};
use crate::sync::SeqLock;

#[derive(Clone, Debug)]
pub(crate) struct CanisterRead {
    pub version: Version,
    pub setup: Version,
    pub seen_balance: Cycles,
    pub balance: Span<Cycles>,
    /// If this is set, a new version is fine as long as the tags that were read are the same.
    pub trusts_tags: bool,
    /// If there are keys, a new version is fine as long as none of them was written.
    pub keys: Option<Arc<KeysRead>>,
}

#[derive(Debug)]
pub(crate) struct KeysRead {
    pub keys: KeySet,
    /// The latest version in which the keys were found to be as the execution saw them. A check
    /// starts from here, so each block's writes are searched only once.
    checked: SeqLock,
}

impl KeysRead {
    pub fn new(keys: KeySet, checked: Version) -> Arc<Self> {
        Arc::new(Self { keys, checked: SeqLock::new(&checked.0) })
    }

    /// Checks that none of the keys was written between the versions `executed` and `now`.
    #[inline(always)]
    pub fn check(
        &self,
        id: &[u8],
        executed: &Version,
        now: &CanisterState,
        view: &(impl View + ?Sized),
    ) -> Result<(), Cause> {
        match self.checked.holds(&now.version.0) {
            true => Ok(()),
            false => self.check_log(id, executed, view),
        }
    }

    /// This asks the view for the state again. If it took the state as an argument, every hit would
    /// have to copy that state to memory.
    #[inline(never)]
    fn check_log(
        &self,
        id: &[u8],
        executed: &Version,
        view: &(impl View + ?Sized),
    ) -> Result<(), Cause> {
        let (log, now) = view.write_log().zip(view.canister(id)).ok_or(Cause::State)?;
        match log.change(id, &self.keys, self.checked_or(*executed), now.version) {
            // A query on an old block must not move `checked` back, or it could leave the log's window.
            Change::None { is_newer: false } => {}
            Change::None { is_newer: true } => self.checked.try_set(&now.version.0),
            Change::Key(_) => return Err(Cause::Key),
            Change::Unknown => return Err(Cause::State),
        }
        Ok(())
    }

    fn checked_or(&self, executed: Version) -> Version {
        self.checked.try_get().map_or(executed, Version)
    }

    pub fn bytes(&self) -> usize {
        allocated(ARC_COUNTS + size_of::<Self>()) + self.keys.heap_bytes()
    }
}

impl CanisterRead {
    pub fn new(seen: CanisterState) -> Self {
        let CanisterState { version, setup, balance: seen_balance, .. } = seen;
        Self {
            version,
            setup,
            seen_balance,
            balance: Span::BALANCES,
            trusts_tags: false,
            keys: None,
        }
    }

    /// Checks that what was read is the same in `now`, which has another version.
    #[inline(always)]
    pub fn check_new_state(
        &self,
        id: &[u8],
        now: &CanisterState,
        view: &(impl View + ?Sized),
    ) -> Result<(), Cause> {
        match &self.keys {
            _ if now.setup != self.setup => Err(Cause::State),
            Some(read) => read.check(id, &self.version, now, view),
            None if self.trusts_tags => Ok(()),
            None => Err(Cause::State),
        }
    }

    /// The latest version that is known to agree with the keys that were read.
    pub fn checked(&self) -> Version {
        self.keys.as_ref().map_or(self.version, |read| read.checked_or(self.version))
    }

    /// A key that was read, and that has been written since.
    pub fn changed_key(&self, id: &[u8], view: &(impl View + ?Sized)) -> Option<Box<[u8]>> {
        let (keys, now) = (&self.keys.as_ref()?.keys, view.canister(id)?.version);
        match view.write_log()?.change(id, keys, self.checked(), now) {
            Change::Key(key) => Some(key),
            _ => None,
        }
    }

    pub fn key_bytes(&self) -> usize {
        self.keys.as_deref().map_or(0, KeysRead::bytes)
    }

    /// A value by which reads of one canister are sorted and their duplicates are found.
    pub fn identity(&self) -> impl Ord {
        let keys = self.keys.as_ref().map(|read| &read.keys);
        (&self.version, &self.setup, self.seen_balance, self.balance, self.trusts_tags, keys)
    }
}
