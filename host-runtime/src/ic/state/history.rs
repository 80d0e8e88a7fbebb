//! The changes to a canister's code and controllers, which `canister_info` reports.

use std::collections::VecDeque;

use ic_management_canister_types::Change;

use crate::limits::RECENT_CHANGES;

#[derive(Clone, Default)]
pub struct History {
    /// How many changes there have been, counting those that are no longer kept.
    pub total: u64,
    /// The oldest comes first.
    pub recent: VecDeque<Change>,
}

impl History {
    pub fn push(&mut self, change: Change) {
        if self.recent.len() == RECENT_CHANGES {
            self.recent.pop_front();
        }
        self.recent.push_back(change);
        self.total += 1;
    }
}
