//! What an execution read of one canister, and the check that a view still agrees with it.

use std::sync::Arc;

use super::dependencies::Moved;
use super::read_set::ReadSet;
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
    /// If it read only a part of the state, a new version is fine as long as that part is the same.
    pub part: Option<Arc<PartRead>>,
}

#[derive(Debug)]
pub(crate) enum Part {
    /// The write log proves that these have not changed.
    Keys(KeySet),
    /// Only the view's word says that the answer has not changed.
    ReadSet(ReadSet),
}

#[derive(Debug)]
pub(crate) struct PartRead {
    pub part: Part,
    /// The latest version in which the part was found to be as the execution saw it. So it is
    /// checked only once for each version, and each block's writes are searched only once.
    checked: SeqLock,
}

impl PartRead {
    pub fn new(part: Part, checked: Version) -> Arc<Self> {
        Arc::new(Self { part, checked: SeqLock::new(&checked.0) })
    }

    /// Checks that the part is the same in the versions `executed` and `now`.
    #[inline(always)]
    pub fn check(
        &self,
        id: &[u8],
        executed: &Version,
        now: &CanisterState,
        view: &(impl View + ?Sized),
    ) -> Result<Moved, Cause> {
        if !self.checked.holds(&now.version.0) {
            self.check_anew(id, executed, view)?;
        }
        Ok(Moved(if matches!(self.part, Part::Keys(_)) { 0 } else { Moved::STATE }))
    }

    /// This asks the view for the state again. If it took the state as an argument, every hit would
    /// have to copy that state to memory.
    #[inline(never)]
    fn check_anew(
        &self,
        id: &[u8],
        executed: &Version,
        view: &(impl View + ?Sized),
    ) -> Result<(), Cause> {
        let now = view.canister(id).ok_or(Cause::State)?;
        let change = match &self.part {
            Part::Keys(keys) => {
                let log = view.write_log().ok_or(Cause::State)?;
                log.change(id, keys, self.checked_or(*executed), now.version)
            }
            Part::ReadSet(it) if it.bytes.get().is_some_and(|it| view.read_set_holds(id, it)) => {
                Change::None { is_newer: true }
            }
            Part::ReadSet(_) => Change::Unknown,
        };
        match change {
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
        allocated(ARC_COUNTS + size_of::<Self>())
            + match &self.part {
                Part::Keys(keys) => keys.heap_bytes(),
                Part::ReadSet(it) => allocated(it.room),
            }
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
            part: None,
        }
    }

    /// Checks that what was read is the same in `now`, which has another version.
    #[inline(always)]
    pub fn check_new_state(
        &self,
        id: &[u8],
        now: &CanisterState,
        view: &(impl View + ?Sized),
    ) -> Result<Moved, Cause> {
        let by_tags = if self.trusts_tags { Moved::STATE } else { 0 };
        match &self.part {
            _ if now.setup != self.setup => Err(Cause::State),
            Some(read) => Ok(Moved(by_tags | read.check(id, &self.version, now, view)?.0)),
            None if self.trusts_tags => Ok(Moved(by_tags)),
            None => Err(Cause::State),
        }
    }

    pub fn keys(&self) -> Option<&KeySet> {
        if let Part::Keys(keys) = &self.part.as_ref()?.part { Some(keys) } else { None }
    }

    pub fn read_set(&self) -> Option<&ReadSet> {
        if let Part::ReadSet(it) = &self.part.as_ref()?.part { Some(it) } else { None }
    }

    /// The latest version that is known to agree with the part that was read.
    pub fn checked(&self) -> Version {
        self.part.as_ref().map_or(self.version, |read| read.checked_or(self.version))
    }

    /// A key that was read, and that has been written since.
    pub fn changed_key(&self, id: &[u8], view: &(impl View + ?Sized)) -> Option<Box<[u8]>> {
        let (keys, now) = (self.keys()?, view.canister(id)?.version);
        match view.write_log()?.change(id, keys, self.checked(), now) {
            Change::Key(key) => Some(key),
            _ => None,
        }
    }

    pub fn part_bytes(&self) -> usize {
        self.part.as_deref().map_or(0, PartRead::bytes)
    }

    /// A value by which reads of one canister are sorted and their duplicates are found.
    pub fn identity(&self) -> impl Ord {
        let part = (self.keys(), self.read_set().map(std::ptr::from_ref));
        (&self.version, &self.setup, self.seen_balance, self.balance, self.trusts_tags, part)
    }
}
