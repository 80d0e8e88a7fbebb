//! Executes one message, and commits what it did.

use std::sync::Arc;

use candid::Principal;
use replica_cache::{Time, Value};

use super::Step;
use super::admission::route;
use super::room::Growth;
use crate::ic::ic0::{Context, Trap};
use crate::ic::instances::{EntryPoint, Finished};
use crate::ic::module::Hook;
use crate::ic::state::{
    CallContext, Callback, Canister, Image, Message, Origin, Request, Status, Task, time_or_none,
};
use crate::ic::system_api::{ExecutionInput, ExecutionOutput, OutgoingCall};
use crate::ic::tags::{self, Invalidates};
use crate::limits;
use crate::message::{Error, ErrorCode, Reject, Response, Write, Writer};
use crate::protocol::Feature;

/// `ic-cdk-timers` runs each timer in a call from the canister to this method of its own.
const TIMER_METHOD: &str = "<ic-cdk internal> timer_executor";

/// A call context while one of its messages runs.
struct Active {
    canister: Principal,
    serial: u64,
    call: CallContext,
}

impl Step<'_> {
    pub(super) fn handle_request(&mut self, request: Request) -> Result<(), Error> {
        if request.callee == Principal::management_canister() {
            return self.manage(&request);
        }
        let (context, entry) = match route(&self.state, &request) {
            Ok(route) => route,
            Err(reject) => {
                let reject = self.as_seen_by(request.origin, reject);
                self.respond(request.origin, reject.into(), request.cycles);
                return Ok(());
            }
        };
        let is_timer = &*request.method == TIMER_METHOD && request.caller == request.callee;
        let writer = if is_timer { Writer::Timer } else { Writer::Method(request.method) };
        let mut active = self.open(request.callee, writer, request.caller, &request.arg)?;
        active.call.origin = Some(request.origin);
        active.call.available = request.cycles;
        if context == Context::REPLICATED_QUERY {
            active.call.invalidates = Invalidates::Tags(Arc::default());
        } else {
            active.call.deadline = request.deadline;
        }
        let trap =
            self.execute(&mut active, context, entry, |input| input.arg = request.arg.to_vec())?;
        self.suspend(active, trap);
        Ok(())
    }

    pub(super) fn handle_response(
        &mut self,
        id: Principal,
        serial: u64,
        response: Response,
        refund: u128,
    ) -> Result<(), Error> {
        let waiting = self.state.edit(id, |canister| {
            canister.balance = canister.balance.saturating_add(refund);
            let callback = *canister.callbacks.get(&serial)?;
            canister.callbacks.remove_mut(&serial);
            Some((callback, canister.contexts.get(&callback.context)?.clone()))
        });
        // The wait has run out, or the code that waited is gone.
        let Some((callback, mut call)) = waiting.flatten() else { return Ok(()) };
        call.open_calls -= 1;
        let mut active = Active { canister: id, serial: callback.context, call };

        let reject = response.reply().err().cloned();
        let (context, closure) = match reject {
            None => (Context::REPLY, callback.on_reply),
            Some(_) => (Context::REJECT, callback.on_reject),
        };
        let trap = self.execute(&mut active, context, EntryPoint::Callback(closure), |input| {
            input.receive(response);
            input.refunded = refund;
        })?;
        if let Some(cleanup) = callback.on_cleanup.filter(|_| trap.is_some()) {
            // Other canisters may have taken the memory since the rehearsal, which then ran no cleanup.
            let is_unforeseen = self.pace.held().is_some()
                && matches!(trap, Some(Trap::ReplicaMemoryLimit(_) | Trap::MemoryShare(_)));
            self.execute(&mut active, Context::CLEANUP, EntryPoint::Callback(cleanup), |input| {
                input.reject = reject;
                if is_unforeseen {
                    input.instruction_limit =
                        input.instruction_limit.min(limits::SLICE_INSTRUCTIONS);
                }
            })?;
        }
        self.suspend(active, trap);
        Ok(())
    }

    pub(super) fn handle_task(&mut self, id: Principal, task: Task) -> Result<(), Error> {
        let Some(canister) = self.state.get(id).filter(|it| it.status == Status::Running) else {
            return Ok(());
        };
        let (hook, writer) = match task {
            Task::Heartbeat => (Hook::Heartbeat, Writer::Heartbeat),
            Task::Timer if canister.is_timer_due(self.state.time) => (Hook::Timer, Writer::Timer),
            Task::LowMemory if canister.is_low_on_memory() => (Hook::LowMemory, Writer::System),
            // An earlier message has made it needless.
            Task::Timer | Task::LowMemory => return Ok(()),
        };
        let export = canister.module().and_then(|module| module.hook(hook));
        if task == Task::Timer {
            // No query can see the timer, so this needs no new version.
            self.state.edit(id, |canister| canister.timer = None);
        }
        let Some(export) = export else { return Ok(()) };
        let mut active = self.open(id, writer, Principal::management_canister(), &[])?;
        let trap = self.execute(&mut active, Context::TASK, EntryPoint::Export(export), |_| {})?;
        self.suspend(active, trap);
        Ok(())
    }

    fn open(
        &mut self,
        id: Principal,
        writer: Writer,
        caller: Principal,
        arg: &[u8],
    ) -> Result<Active, Error> {
        let canister = self.state.find(id)?;
        let declared = canister.code.as_ref().and_then(|code| code.tags.as_ref());
        self.queue.charge(declared.map_or(0, |_| tags::decoding_cost(arg)));
        let call = CallContext {
            origin: None,
            caller,
            deadline: None,
            available: 0,
            open_calls: 0,
            instructions: 0,
            invalidates: declared
                .map_or(Invalidates::Everything, |tags| tags.invalidates(&writer, caller, arg)),
            writer,
            setup: canister.setup,
        };
        Ok(Active { canister: id, serial: self.new_serial(), call })
    }

    /// Runs one message of a call context, and returns its trap.
    fn execute(
        &mut self,
        active: &mut Active,
        context: Context,
        entry: EntryPoint,
        prepare: impl FnOnce(&mut ExecutionInput),
    ) -> Result<Option<Trap>, Error> {
        let (canister, call) = (self.state.find(active.canister)?, &mut active.call);
        let Some(code) = &canister.code else { return Ok(None) };
        let mut input = self.runtime.input(canister, context, &self.state, call.caller);
        input.may_respond = call.origin.is_some();
        input.attached = call.available;
        input.deadline = call.deadline;
        input.earlier_instructions = call.instructions;
        let own = canister.callbacks.size();
        let all = self.pace.held().map_or(self.state.usage().open_calls, |held| held.open_calls);
        let mut shared = limits::OPEN_CALLS.saturating_sub(all);
        if !self.has(Feature::CallLimits) {
            shared = shared.min(limits::OPEN_CALLS_PER_PAIR.saturating_sub(own));
        }
        input.call_slots = shared.max(limits::RESERVED_CALLS.saturating_sub(own));
        prepare(&mut input);

        let is_guarded = matches!(call.invalidates, Invalidates::Tags(_))
            && context != Context::REPLICATED_QUERY;
        let tried =
            code.tags.as_ref().and_then(|tags| tags.tried(&call.writer)).filter(|_| is_guarded);
        let listener =
            self.runtime.listeners.outcomes.as_ref().filter(|(id, _)| *id == canister.id);
        if tried.is_some() || listener.is_some() {
            input.build = code.program.outcomes_build(&self.runtime.compiling)?;
            input.lists_outcomes = input.build.is_some();
        }

        let Finished { mut output, result, .. } =
            self.pace.run(self.runtime, &code.program, entry, input, self.effects.as_mut())?;
        if result.is_ok() {
            listener.inspect(|(_, listener)| listener(&call.writer, &output));
            if tried
                .is_some_and(|tried| !output.outcomes.as_ref().is_some_and(|it| tried.covers(it)))
            {
                call.invalidates = Invalidates::Everything;
            }
        }
        self.queue.charge(output.instructions);
        call.instructions = call.instructions.saturating_add(output.instructions);
        let calls = output.calls.iter().map(|call| call.method.len() + call.arg.len());
        let response = match (call.origin, &output.response) {
            (Some(Origin::Canister { id, .. }), Some(it)) => Some((id, it.weight() as u64)),
            _ => None,
        };
        let calls = calls.sum::<usize>() as u64;
        let checked = result.and_then(|image| {
            let new = image.as_ref().unwrap_or(&canister.image);
            let grown = new.resident_bytes().saturating_sub(canister.image.resident_bytes());
            let growth = Growth { canister: grown, calls, response };
            self.check_memory(canister, new, context, growth)?;
            if let Some(reject) = self.refuse_response(canister, growth) {
                output.response = Some(reject.into());
            }
            Ok(image)
        });
        let lines = std::mem::take(&mut output.log.lines);
        self.store_log(active.canister, lines, checked.as_ref().err());
        Ok(checked
            .map(|image| self.commit(active, output, image, context == Context::REJECT))
            .err())
    }

    /// The IC tells a canister the error code of a callee that was found, and could not run or trapped.
    fn as_seen_by(&self, origin: Origin, reject: Reject) -> Reject {
        let has_code = self.has(Feature::ErrorCodePrefix)
            && matches!(origin, Origin::Canister { .. })
            && ![ErrorCode::CANISTER_NOT_FOUND, ErrorCode::DID_NOT_REPLY].contains(&reject.error);
        if has_code { reject.with_code_in_message() } else { reject }
    }

    fn commit(
        &mut self,
        active: &mut Active,
        mut output: ExecutionOutput,
        image: Option<Image>,
        follows_reject: bool,
    ) {
        let (calls, response) = (std::mem::take(&mut output.calls), output.response.take());
        if self.state.get(active.canister).is_some_and(|it| it.setup != active.call.setup) {
            active.call.invalidates = Invalidates::Everything;
        }
        active.call.available = output.available;
        let (mut sender_version, now) = (0, self.timestamp());
        let write =
            Write { canister: active.canister, by: active.call.writer.clone(), follows_reject };
        self.write(write, &active.call.invalidates, |canister| {
            sender_version = canister.visible_version;
            canister.visible_version += 1;
            apply(canister, output, image, now);
        });
        for call in calls {
            self.perform(active, call, sender_version);
        }
        if let Some(response) = response {
            self.answer_call(&mut active.call, response);
        }
    }

    fn perform(&mut self, active: &mut Active, call: OutgoingCall, sender_version: u64) {
        let OutgoingCall { callee, cycles, on_reply, on_reject, on_cleanup, .. } = call;
        let (caller, serial) = (active.canister, self.new_serial());
        let deadline = call.timeout_seconds.and_then(|seconds| {
            time_or_none(self.state.time.0.saturating_add(seconds * 1_000_000_000))
        });
        let callback = Callback {
            context: active.serial,
            callee: (self.has(Feature::CallLimits)).then_some(callee),
            on_reply,
            on_reject,
            on_cleanup,
            deadline,
        };
        self.state.edit(caller, |canister| canister.callbacks.insert_mut(serial, callback));
        active.call.open_calls += 1;
        let origin = Origin::Canister { id: caller, callback: serial };
        let (method, arg) = (call.method.into(), call.arg.into());
        let request = Request { origin, caller, callee, method, arg, cycles, deadline };
        match self.check_sender_version(&request, sender_version) {
            Ok(()) => self.send(Message::Request(request)),
            Err(reject) => self.respond(origin, reject.into(), cycles),
        }
    }

    pub(super) fn answer_call(&mut self, call: &mut CallContext, response: Response) {
        if let Some(origin) = call.origin.take() {
            self.respond(origin, response, std::mem::take(&mut call.available));
        }
    }

    /// Keeps the context for its callbacks, or closes it.
    fn suspend(&mut self, Active { canister: id, serial, mut call }: Active, trap: Option<Trap>) {
        if call.open_calls > 0 {
            self.state.edit(id, |canister| canister.contexts.insert_mut(serial, call));
            return;
        }
        if let Some(origin) = call.origin {
            let reject = trap.map_or_else(|| Reject::no_response(id), |trap| trap.reject(id));
            self.answer_call(&mut call, self.as_seen_by(origin, reject).into());
        }
        if self.state.get(id).is_some_and(|canister| canister.contexts.contains_key(&serial)) {
            self.state.edit(id, |canister| canister.contexts.remove_mut(&serial));
            self.finish_stopping(id);
        }
    }
}

/// Takes over what an execution changed in its own canister.
pub fn apply(to: &mut Canister, output: ExecutionOutput, image: Option<Image>, now: Option<Time>) {
    to.balance = output.balance;
    to.timer = output.timer;
    if let Some(data) = output.certified_data {
        to.certified_data = data.into();
        to.timestamps.certified = now;
    }
    if let Some(image) = image {
        to.image = image;
    }
}
