//! The changes that an embedder can make. Each is one [`Step`].

use std::sync::Arc;
use std::time::Duration;

use candid::Principal;
use replica_cache::{Selection, Time};

use super::Replica;
use crate::ic::install::Install;
use crate::ic::state::{Rules, State};
use crate::ic::step::{Mode, Pace, Step, hash_into, management};
use crate::ic::tags::DeclaredTags;
use crate::message::{Call, Error, Response, Ticket};
use crate::protocol::Feature;

impl Replica {
    /// Creates a canister, runs its `start` and `canister_init`, and returns its id.
    ///
    /// # Errors
    ///
    /// [`Error::Rejected`] if it traps, and others for what is wrong with `install`. No canister is
    /// then left, and no id is used up.
    pub fn install(&self, install: &Install) -> Result<Principal, Error> {
        self.step(&[b"install", &digest(install)], |step| step.install_new(install))
    }

    /// Replaces a canister's code and keeps its stable memory, and its heap too if the code asks
    /// for that. You need not be a controller.
    ///
    /// # Errors
    ///
    /// As for [`Replica::install`]. The canister is then unchanged.
    pub fn upgrade(&self, canister: Principal, install: &Install) -> Result<(), Error> {
        self.step(&[b"upgrade", canister.as_slice(), &digest(install)], |step| {
            step.install_on(canister, install, step.upgrade_mode(canister, install))
        })
    }

    /// [`Replica::upgrade`], but it replaces all of the memory. The id, balance and settings stay.
    pub fn reinstall(&self, canister: Principal, install: &Install) -> Result<(), Error> {
        self.step(&[b"reinstall", canister.as_slice(), &digest(install)], |step| {
            step.install_on(canister, install, Mode::Reinstall)
        })
    }

    /// Deletes a canister, running or not, and frees its entries. Its open calls are rejected.
    pub fn delete(&self, canister: Principal) -> Result<(), Error> {
        self.step(&[b"delete", canister.as_slice()], |step| step.delete(canister))
    }

    /// Makes a canister reject new calls, and lets it finish those that are open.
    ///
    /// # Errors
    ///
    /// [`Error::Unsettled`] if they do not finish. It then stays stopping.
    pub fn stop(&self, canister: Principal) -> Result<(), Error> {
        self.step(&[b"stop", canister.as_slice()], |step| step.stop(canister))
    }

    /// Lets a stopped canister take calls again.
    pub fn start(&self, canister: Principal) -> Result<(), Error> {
        self.step(&[b"start", canister.as_slice()], |step| step.start(canister))
    }

    /// Runs an update, and returns when it and all the calls that it caused are complete. A query
    /// method called this way bypasses the cache.
    ///
    /// # Errors
    ///
    /// [`Error::Unsettled`] past 100,000 messages or 10<sup>11</sup> instructions. A reject is a response.
    pub fn update(&self, call: &Call<'_>) -> Result<Response, Error> {
        self.step(&update_step(b"update", call), |step| step.update(call))
    }

    /// [`Replica::update`], with the response going to [a listener](crate::ReplicaBuilder::on_response).
    /// So an update that does not settle is no error, and a later step can answer it.
    pub fn submit(&self, call: &Call<'_>) -> Result<Ticket, Error> {
        self.step(&update_step(b"update", call), |step| match step.update(call) {
            Ok(_) | Err(Error::Unsettled(_)) => Ok(Ticket(step.state.height)),
            Err(error) => Err(error),
        })
    }

    /// Moves the time on and runs one round: heartbeats, timers that are due, and messages that
    /// earlier steps left over.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfRange`] if the time would not fit 64 bits.
    pub fn advance(&self, by: Duration) -> Result<(), Error> {
        self.step(&[b"advance", &by.as_nanos().to_le_bytes()], |step| {
            step.round(later(step.state.time, by)?)
        })
    }

    /// Tops a canister up, or charges it. That is no change of its state.
    ///
    /// # Errors
    ///
    ///  [`Error::OutOfRange`] for a charge above the balance.
    pub fn add_cycles(&self, canister: Principal, cycles: i128) -> Result<(), Error> {
        self.step(&[b"cycles", canister.as_slice(), &cycles.to_le_bytes()], |step| {
            step.add_cycles(canister, cycles)
        })
    }

    /// Replaces a canister's declared tags, or clears them. No cached answer of the canister outlives
    /// this. Returns the warnings of [`DeclaredTags::check`].
    ///
    /// # Errors
    ///
    ///  [`Error::InvalidTags`] if they do not fit its module.
    pub fn set_tags(
        &self,
        canister: Principal,
        tags: Option<DeclaredTags>,
    ) -> Result<Vec<String>, Error> {
        let (name, text) = tags.as_ref().map_or(("clear tags", ""), |it| ("set tags", &it.text));
        self.step(&[name.as_bytes(), canister.as_slice(), text.as_bytes()], |step| {
            step.set_tags(canister, tags.as_ref())
        })
    }

    /// Changes the rules. No cached answer and no [rehearsal](crate::Rehearsal) outlives that. Under a
    /// lower memory limit, canisters keep what they hold and cannot grow.
    pub fn set_rules(&self, rules: Rules) {
        self.edit(|state| state.set_rules(rules));
        self.shared.runtime.set_memory_limit(rules.memory_limit);
        self.shared.worker.announce_step();
    }

    /// Sets what the next results of `raw_rand` come from. Give fresh random bytes before each round,
    /// and nobody can foretell them, even with the seed and a checkpoint.
    pub fn set_entropy(&self, entropy: [u8; 32]) {
        self.edit(|state| state.set_entropy(entropy));
    }

    /// A change that is no step, and so leaves the height and the tickets as they are.
    fn edit(&self, change: impl FnOnce(&mut State)) {
        let _turn = self.shared.writer.lock();
        let mut state = State::clone(&self.shared.state.load());
        change(&mut state);
        self.shared.state.store(Arc::new(state));
    }

    /// Invalidates the queries that carry this [tag](Call::tag), those in flight too.
    pub fn bump_tag(&self, name: &str) {
        let bumped = self.step_at(Pace::Whole, &[b"tag", name.as_bytes()], |step| {
            let version = step.new_version();
            step.state.tags.insert_mut(name.as_bytes().into(), version);
            Ok(())
        });
        bumped.expect("a step that executes nothing cannot fail");
    }

    fn step<T>(
        &self,
        request: &[&[u8]],
        run: impl FnOnce(&mut Step<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.step_at(Pace::Whole, request, |step| step.resume_all().and_then(|()| run(step)))
    }

    pub(super) fn step_at<T>(
        &self,
        pace: Pace,
        request: &[&[u8]],
        run: impl FnOnce(&mut Step<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let shared = &*self.shared;
        let turn = shared.writer.lock();
        let mut step = Step::new(&shared.runtime, State::clone(&shared.state.load()), request);
        let has_receipts = step.state.rules.protocol.has(Feature::Receipts);
        step.effects = (has_receipts && !matches!(pace, Pace::Whole)).then(blake3::Hasher::new);
        (step.pace, step.journal) = (pace, shared.journal.as_ref());
        let result = run(&mut step);
        if !matches!(result, Ok(_) | Err(Error::Unsettled(_))) {
            return result;
        }
        step.finish()?;

        let Step { state, deleted, responses, .. } = step;
        let now = state.time;
        shared.state.store(Arc::new(state));
        if let Some(listener) = &shared.runtime.listeners.response {
            responses.into_iter().for_each(&**listener);
        }
        drop(turn);

        for id in deleted {
            shared.cache.remove(Selection::Receiver(id.as_slice()));
            shared.runtime.pool.release(id);
            shared.journal.iter().for_each(|journal| journal.lock().forget(id));
        }
        shared.cache.expire_idle(now);
        shared.worker.announce_step();
        result
    }
}

pub(super) fn later(time: Time, by: Duration) -> Result<Time, Error> {
    u64::try_from(u128::from(time.0) + by.as_nanos()).map(Time).map_err(|_| {
        Error::OutOfRange("the time would pass the year 2554, where 64 bits end".to_owned())
    })
}

pub(super) fn update_step<'a>(kind: &'a [u8], call: &'a Call<'_>) -> [&'a [u8]; 5] {
    [kind, call.canister.as_slice(), call.caller.as_slice(), call.method.as_bytes(), &call.arg]
}

fn digest(install: &Install) -> [u8; 32] {
    // No `..`, so that a new field cannot be left out.
    let Install {
        module,
        arg,
        caller,
        id,
        cycles,
        env,
        wasm_memory_limit,
        tags,
        discard_heap,
        saved,
    } = install;
    let saved = saved.as_ref().map(|it| {
        (management::encode(&it.metadata), *it.heap.hash().as_bytes(), *it.stable.hash().as_bytes())
    });
    let id = id.as_ref().map(Principal::as_slice);
    let tags = tags.as_ref().map(|tags| &*tags.text);
    let hasher = &mut blake3::Hasher::new();
    hash_into(hasher, (module.sha256(), arg, caller.as_slice(), id, cycles, env));
    hash_into(hasher, (wasm_memory_limit, tags, discard_heap, saved));
    hasher.finalize().into()
}
