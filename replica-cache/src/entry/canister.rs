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
    /// The tags that were read are checked in place of the state version.
    pub trusts_tags: bool,
    /// These keys are checked in place of the state version.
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
            Some(read) if read.checked.try_get() == Some(now.version.0) => Ok(()),
            Some(read) => self.check_log(read, id, view),
            None if self.trusts_tags => Ok(()),
            None => Err(Cause::State),
        }
    }

    /// It asks the view again, so that the hit which calls it can keep the state in registers.
    #[inline(never)]
    fn check_log(
        &self,
        read: &KeysRead,
        id: &[u8],
        view: &(impl View + ?Sized),
    ) -> Result<(), Cause> {
        let (log, now) = view.write_log().zip(view.canister(id)).ok_or(Cause::State)?;
        match log.change(id, &read.keys, self.checked(), now.version) {
            // A query on an old block must not move the mark back, or it could leave the window.
            Change::None { is_newer: false } => {}
            Change::None { is_newer: true } => read.checked.try_set(&now.version.0),
            Change::Key(_) => return Err(Cause::Key),
            Change::Unknown => return Err(Cause::State),
        }
        Ok(())
    }

    /// The latest version that is known to agree with the keys that were read.
    pub fn checked(&self) -> Version {
        self.keys.as_ref().and_then(|read| read.checked.try_get()).map_or(self.version, Version)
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
        let own = allocated(ARC_COUNTS + size_of::<KeysRead>());
        self.keys.as_ref().map_or(0, |read| own + read.keys.heap_bytes())
    }

    /// Two reads of one canister are the same if this is equal.
    pub fn identity(&self) -> impl Ord {
        let keys = self.keys.as_ref().map(|read| &read.keys);
        (&self.version, &self.setup, self.seen_balance, self.balance, self.trusts_tags, keys)
    }
}
