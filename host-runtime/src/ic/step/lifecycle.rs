//! Creating, stopping, starting, emptying and deleting canisters.

use std::sync::Arc;

use candid::Principal;
use ic_management_canister_types::{ChangeDetails, ChangeOrigin, CreationRecord};
use replica_cache::Time;

use super::Step;
use crate::ic::state::{Canister, Image, Label, Origin, Settings, Status, StopRequest};
use crate::ic::step::management::environment_hash;
use crate::ic::tags::Invalidates;
use crate::limits::{CANISTERS, STOP_TIMEOUT_SECONDS};
use crate::message::{Error, ErrorCode, NO_ARGUMENTS, Reject, Response, Write, Writer, bail};
use crate::protocol::Feature;

/// As on the IC: the index, then two bytes that mark a canister's id.
fn canister_id(index: u64) -> Principal {
    Principal::from_slice(&[index.to_be_bytes().as_slice(), &[1, 1]].concat())
}

impl Step<'_> {
    pub(super) fn create(
        &mut self,
        id: Option<Principal>,
        founder: Option<Principal>,
        settings: Settings,
        cycles: u128,
        author: ChangeOrigin,
    ) -> Result<Principal, Error> {
        settings.check()?;
        let creation = CreationRecord {
            controllers: settings.controllers.clone(),
            environment_variables_hash: (!settings.env.is_empty())
                .then(|| environment_hash(&settings.env)),
        };
        if self.state.canisters().len() == CANISTERS {
            bail!(OutOfRange, "the replica has {CANISTERS} canisters, which is the limit");
        }
        if !self.has_room_for_canister(founder) {
            bail!(OutOfRange, "the creator has its share of the limit of {CANISTERS} canisters");
        }
        let mut canister =
            Canister::new(Principal::anonymous(), self.new_version(), settings, cycles);
        if self.check_room(&[(founder, canister.memory_bytes(), 0)]).is_err() {
            bail!(OutOfRange, "the replica has no memory left for another canister");
        }
        let id = match id {
            Some(id) => self.claim(id)?,
            None => self.next_id(),
        };
        (canister.id, canister.founder) = (id, founder.unwrap_or(id));
        canister.timestamps.created = self.timestamp();
        self.state.put(canister);
        self.record_change(id, author, ChangeDetails::Creation(creation));
        Ok(id)
    }

    fn claim(&mut self, id: Principal) -> Result<Principal, Error> {
        if self.state.get(id).is_some()
            || [Principal::management_canister(), Principal::anonymous()].contains(&id)
        {
            return Err(Error::IdTaken(id));
        }
        self.state.chosen_ids.insert_mut(id);
        Ok(id)
    }

    fn next_id(&mut self) -> Principal {
        loop {
            let id = canister_id(self.state.next_canister_index);
            self.state.next_canister_index += 1;
            if !self.state.chosen_ids.contains(&id) {
                return id;
            }
        }
    }

    pub fn add_cycles(&mut self, id: Principal, cycles: i128) -> Result<(), Error> {
        let balance = self.state.find(id)?.balance;
        let Some(sum) = balance.checked_add_signed(cycles) else {
            bail!(OutOfRange, "cannot add {cycles} cycles to a balance of {balance}");
        };
        self.state.edit(id, |canister| canister.balance = sum);
        Ok(())
    }

    pub fn stop(&mut self, id: Principal) -> Result<(), Error> {
        self.begin_stopping(id, self.ingress(), 0)?;
        let response = self.settle(|| format!("stopping canister {id}"))?;
        Ok(response.0.map(drop)?)
    }

    /// The response comes once the canister has no open call context.
    pub(super) fn begin_stopping(
        &mut self,
        id: Principal,
        origin: Origin,
        refund: u128,
    ) -> Result<(), Error> {
        if self.state.find(id)?.status == Status::Running {
            self.reconfigure(id, |canister| canister.status = Status::Stopping);
        } else {
            self.raise_version(id);
        }
        let deadline = Time(self.state.time.0.saturating_add(STOP_TIMEOUT_SECONDS * 1_000_000_000));
        let request = StopRequest { origin, refund, deadline };
        self.state.edit(id, |canister| Arc::make_mut(&mut canister.stop_requests).push(request));
        self.finish_stopping(id);
        Ok(())
    }

    pub(super) fn finish_stopping(&mut self, id: Principal) {
        let is_idle = |canister: &&Arc<Canister>| {
            canister.status != Status::Running && canister.contexts.is_empty()
        };
        let Some(canister) = self.state.get(id).filter(is_idle) else { return };
        if canister.status == Status::Stopping {
            self.reconfigure(id, |canister| canister.status = Status::Stopped);
        }
        self.answer_stop_requests(id, &Response(Ok(NO_ARGUMENTS.into())), |_| true);
    }

    pub(super) fn expire_stop_requests(&mut self) {
        let now = self.state.time;
        let stopping = self.state.with(Label::Waiting).filter(|it| !it.stop_requests.is_empty());
        for id in stopping.map(|canister| canister.id).collect::<Vec<_>>() {
            let reject =
                Reject::new(ErrorCode::STOP_TIMED_OUT, format!("Stopping canister {id} timed out"));
            self.answer_stop_requests(id, &reject.into(), |request| request.deadline < now);
        }
    }

    fn answer_stop_requests(
        &mut self,
        id: Principal,
        response: &Response,
        which: impl Fn(&StopRequest) -> bool,
    ) {
        let requests = self.state.edit(id, |canister| {
            Arc::make_mut(&mut canister.stop_requests)
                .extract_if(.., |request| which(request))
                .collect::<Vec<_>>()
        });
        for request in requests.into_iter().flatten() {
            self.respond(request.origin, response.clone(), request.refund);
        }
    }

    pub fn start(&mut self, id: Principal) -> Result<(), Error> {
        if self.state.find(id)?.status != Status::Running {
            self.reconfigure(id, |canister| canister.status = Status::Running);
            let reject = Reject::new(
                ErrorCode::STOPPING_CANCELLED,
                format!("Canister {id} was started again before it stopped"),
            );
            self.answer_stop_requests(id, &reject.into(), |_| true);
        } else {
            self.raise_version(id);
        }
        Ok(())
    }

    /// The IC raises a canister's version with every start and stop, even one that changes nothing.
    fn raise_version(&mut self, id: Principal) {
        if self.has(Feature::IdleStartCounts) {
            let nothing = Invalidates::Tags(Arc::default());
            self.write(Write::new(id, Writer::System), &nothing, |canister| {
                canister.visible_version += 1
            });
        }
    }

    /// Rejects the calls that the canister is serving, and forgets those that it waits for.
    pub(super) fn uninstall(&mut self, id: Principal) -> Result<(), Error> {
        let contexts = self.state.find(id)?.contexts.clone();
        self.reconfigure(id, |canister| {
            canister.code = None;
            canister.timestamps.installed = None;
            canister.image = Image::default();
            canister.certified_data = Arc::default();
            canister.timer = None;
            canister.chunks = Arc::default();
            Arc::make_mut(&mut canister.log).trim(0, 0);
            canister.contexts = Default::default();
            canister.callbacks = Default::default();
        });
        for call in contexts.values() {
            let reject =
                Reject::new(ErrorCode::REJECTED, format!("Canister {id} has been uninstalled"));
            self.answer_call(&mut call.clone(), reject.into());
        }
        self.finish_stopping(id);
        Ok(())
    }

    pub fn delete(&mut self, id: Principal) -> Result<(), Error> {
        self.uninstall(id)?;
        self.state.remove(id);
        self.deleted.push(id);
        Ok(())
    }
}
