//! Adds to the history and to the stored log of a canister. Only the management canister reads those,
//! and its answers are never cached, so they need no new state version.

use std::sync::Arc;

use candid::Principal;
use ic_management_canister_types::{Change, ChangeDetails, ChangeOrigin, FromUserRecord};

use super::Step;
use crate::ic::ic0::Trap;
use crate::protocol::Feature;

pub fn user(user_id: Principal) -> ChangeOrigin {
    ChangeOrigin::FromUser(FromUserRecord { user_id })
}

impl Step<'_> {
    /// Call it after the change, so that it has the new canister version.
    pub(super) fn record_change(
        &mut self,
        id: Principal,
        origin: ChangeOrigin,
        details: ChangeDetails,
    ) {
        if !self.has(Feature::LogsAndHistory) {
            return;
        }
        let (timestamp_nanos, details) = (self.state.time.0, Some(details));
        self.state.edit(id, |canister| {
            let canister_version = canister.visible_version;
            let change = Change { timestamp_nanos, canister_version, origin, details };
            Arc::make_mut(&mut canister.history).push(change);
        });
    }

    /// Stores what a message printed, and its trap.
    pub(super) fn store_log(
        &mut self,
        id: Principal,
        mut lines: Vec<Vec<u8>>,
        trap: Option<&Trap>,
    ) {
        lines.extend(
            trap.filter(|it| it.is_worth_logging()).map(|it| format!("[TRAP]: {it}").into()),
        );
        if lines.is_empty() || !self.has(Feature::LogsAndHistory) {
            return;
        }
        let now = self.state.time.0;
        self.state.edit(id, |canister| {
            let (log, limit) =
                (Arc::make_mut(&mut canister.log), canister.settings.log_memory_limit);
            lines.into_iter().for_each(|line| log.push(now, line, limit));
        });
    }
}
