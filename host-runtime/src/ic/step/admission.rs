//! Whether a call gets to run.

use candid::Principal;

use crate::ic::ic0::Context;
use crate::ic::instances::EntryPoint;
use crate::ic::module::{Hook, MethodKind};
use crate::ic::runtime::Runtime;
use crate::ic::state::{Origin, Request, State};
use crate::ic::step::management::{Method, reject_for};
use crate::message::{Call, Error, ErrorCode, Reject, check_argument, refuse};
use crate::text::quoted;

/// The reject that an update would get on this state before it changed anything.
pub fn screen(runtime: &Runtime, state: &State, call: &Call<'_>) -> Result<Option<Reject>, Error> {
    let request = Request::ingress(call, Origin::Ingress(state.height));
    let refusal = match call.canister == Principal::management_canister() {
        true => Method::of(&request, state).err().map(|error| reject_for(&call.method, error)),
        false => route(state, &request).err(),
    };
    Ok(inspect(runtime, state, call)?.or(refusal))
}

/// The reject of an update that is too large, or that `inspect_message` does not accept.
pub fn inspect(runtime: &Runtime, state: &State, call: &Call<'_>) -> Result<Option<Reject>, Error> {
    if let Err(reject) = check_argument(&call.arg) {
        return Ok(Some(reject));
    }
    let Some(canister) = state.get(call.canister) else { return Ok(None) };
    let Ok(code) = canister.running_code() else { return Ok(None) };
    let module = &code.program.module;
    let Some(hook) =
        module.hook(Hook::InspectMessage).filter(|_| module.method(&call.method).is_some())
    else {
        return Ok(None);
    };
    let mut input = runtime.input(canister, Context::INSPECT, state, call.caller);
    (input.method, input.arg) = (call.method.to_string(), call.arg.to_vec());
    input.share = Some(runtime.query_memory.share());
    let finished = runtime.run(&code.program, EntryPoint::Export(hook), input)?;
    Ok(match finished.result {
        Err(trap) => Some(trap.reject(canister.id)),
        Ok(_) if finished.output.accepted => None,
        Ok(_) => {
            let (id, method) = (canister.id, quoted(&call.method));
            let message =
                format!("Canister {id} did not accept the call to {method} in inspect_message");
            Some(Reject::new(ErrorCode::REJECTED, message))
        }
    })
}

/// The entry point that a request goes to.
pub fn route(state: &State, request: &Request) -> Result<(Context, EntryPoint), Reject> {
    let (id, method) = (request.callee, &*request.method);
    let canister = state.get(id).ok_or_else(|| Reject::no_such_canister(id))?;
    let found = canister.running_code()?.program.module.method(method);
    let (kind, export) = found.ok_or_else(|| Reject::no_such_method(id, "update", method))?;
    let minimum = canister.settings.minimum_incoming_cycles;
    if matches!(request.origin, Origin::Canister { .. })
        && request.caller != id
        && request.cycles < minimum
    {
        refuse!(
            TOO_FEW_CYCLES_IN_CALL,
            "Canister {id} takes no call with fewer than {minimum} cycles"
        );
    }
    match kind {
        MethodKind::Update => Ok((Context::UPDATE, EntryPoint::Export(export))),
        MethodKind::Query => Ok((Context::REPLICATED_QUERY, EntryPoint::Export(export))),
        MethodKind::CompositeQuery => {
            let name = quoted(method);
            refuse!(
                COMPOSITE_QUERY_AS_UPDATE,
                "The composite query {name} of canister {id} can only be called as a query"
            )
        }
    }
}
