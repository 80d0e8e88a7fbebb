//! Adds to the history of a canister.

use std::sync::Arc;

use candid::Principal;
use ic_management_canister_types::{Change, ChangeDetails, ChangeOrigin, FromUserRecord};

use super::Step;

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
        if self.runtime.is_first_release {
            return;
        }
        let (timestamp_nanos, details) = (self.state.time.0, Some(details));
        self.state.edit(id, |canister| {
            let canister_version = canister.visible_version;
            let change = Change { timestamp_nanos, canister_version, origin, details };
            Arc::make_mut(&mut canister.history).push(change);
        });
    }
}
