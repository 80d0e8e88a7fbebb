//! The canisters whose updates have been slow of late. It steers which updates go into a block, and
//! never what they do.

use std::collections::HashMap;
use std::time::Instant;

use candid::Principal;
use parking_lot::Mutex;

use crate::limits::SLOW_MEMORY;

#[derive(Default)]
pub struct SlowCanisters(Mutex<HashMap<Principal, Instant>>);

impl SlowCanisters {
    pub fn add(&self, canister: Principal) {
        let mut slow = self.0.lock();
        slow.retain(|_, since| since.elapsed() < SLOW_MEMORY);
        slow.insert(canister, Instant::now());
    }

    pub fn has(&self, canister: Principal) -> bool {
        self.0.lock().get(&canister).is_some_and(|since| since.elapsed() < SLOW_MEMORY)
    }
}
