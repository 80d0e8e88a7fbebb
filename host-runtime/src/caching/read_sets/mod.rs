//! Read sets, with which an answer outlives the writes that leave its bytes alone.
//!
//! A [scratch execution](wasm_tracking::Scratch) finds those bytes. The manual's page "Read sets" says what
//! that proves, and what is only tested.

mod encoding;
mod ledger;
mod scratch;
mod record;

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use candid::Principal;
use parking_lot::Mutex;
use replica_cache::{Cache, CanisterState, Selection, Time, Version, View};

use self::encoding::Origin;
pub use self::ledger::{Ending, ReadSetReport};
use self::ledger::{Ledger, Reason};
pub use self::record::Target;
use super::background::Background;
use super::payback::ByMethod;
use crate::ic::runtime::Runtime;
use crate::ic::state::State;
use crate::ic::tags::Distrust;
use crate::message::Response;

/// What one replica knows of its methods' read sets. It is no part of the state.
pub struct ReadSets {
    ledgers: ByMethod<Ledger>,
    /// Set if no query may wait for a compile or a second execution.
    background: Option<Background>,
    cache: Weak<Cache<Response>>,
    /// The methods that have been switched off since this was last taken.
    switched_off: Mutex<BTreeMap<(Principal, String), Distrust>>,
}

impl ReadSets {
    pub fn new(cache: &Arc<Cache<Response>>, is_in_background: bool) -> Arc<Self> {
        Arc::new(Self {
            ledgers: ByMethod::new(),
            background: is_in_background.then(Background::default),
            cache: Arc::downgrade(cache),
            switched_off: Mutex::default(),
        })
    }

    fn switch_off(&self, runtime: &Runtime, distrust: Distrust) {
        if runtime.distrusted.insert(distrust.clone()) {
            // The entry of a composite query names the canisters that it read, but not their methods.
            let entries = Selection::Receiver(distrust.canister.as_slice());
            self.cache.upgrade().inspect(|cache| _ = cache.remove(entries));
            self.switched_off.lock().insert((distrust.canister, distrust.query.clone()), distrust);
        }
    }

    pub fn take_switched_off(&self) -> Vec<Distrust> {
        std::mem::take(&mut *self.switched_off.lock()).into_values().collect()
    }

    /// Returns once the recordings that are due now have been made.
    pub fn catch_up(&self) {
        self.background.iter().for_each(Background::wait);
    }

    /// One for each query method that has missed lately.
    pub fn reports(&self, runtime: &Runtime, state: &State) -> Vec<ReadSetReport> {
        let mut reports = Vec::new();
        self.ledgers.for_each(|id, hash, export, ledger| {
            let module = state.get(id).and_then(|it| it.module()).filter(|it| it.hash() == hash);
            if let Some(method) = module.and_then(|it| it.method_name(export)) {
                let is_off = runtime.distrusted.contains(id, hash.into(), method);
                reports.push(ledger.report(id, method, is_off.then_some(Reason::Differs)));
            }
        });
        reports.sort_by(|a, b| (a.canister, &a.method).cmp(&(b.canister, &b.method)));
        reports
    }
}

/// A state as the cache sees it.
pub struct StateView<'a> {
    pub state: &'a State,
    pub runtime: &'a Runtime,
    pub read_sets: Option<&'a Arc<ReadSets>>,
}

impl View for StateView<'_> {
    #[inline]
    fn time(&self) -> Time {
        self.state.time
    }

    #[inline]
    fn canister(&self, id: &[u8]) -> Option<CanisterState> {
        self.state.canister(id)
    }

    fn tag(&self, name: &[u8]) -> Option<Version> {
        self.state.tag(name)
    }

    fn height(&self) -> u64 {
        self.state.height
    }

    fn read_set_holds(&self, id: &[u8], read_set: &[u8]) -> bool {
        let check = || {
            let (read_sets, canister) =
                (self.read_sets?, self.state.get(Principal::try_from_slice(id).ok()?)?);
            let (id, module) = (canister.id, &canister.code.as_ref()?.program.module);
            let (Origin { export, cost }, ending) =
                encoding::check(read_set, module, &canister.image)?;
            read_sets.ledgers.get(id, module, export).note_check(ending, cost);
            // A saved cache, or a fork's parent, can have entries of a method that is switched off here.
            let is_off =
                |method| self.runtime.distrusted.contains(id, module.hash().into(), method);
            Some(
                ending.is_none()
                    && (self.runtime.distrusted.is_empty() || !is_off(module.method_name(export)?)),
            )
        };
        check() == Some(true)
    }
}
