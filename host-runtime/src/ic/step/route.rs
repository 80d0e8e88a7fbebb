//! Which entry point a request goes to.

use crate::ic::ic0::Context;
use crate::ic::instances::EntryPoint;
use crate::ic::module::MethodKind;
use crate::ic::state::{Origin, Request, State};
use crate::message::{ErrorCode, Reject};
use crate::text::quoted;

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
        return Err(Reject::new(
            ErrorCode::TOO_FEW_CYCLES_IN_CALL,
            format!("Canister {id} takes no call with fewer than {minimum} cycles"),
        ));
    }
    match kind {
        MethodKind::Update => Ok((Context::UPDATE, EntryPoint::Export(export))),
        MethodKind::Query => Ok((Context::REPLICATED_QUERY, EntryPoint::Export(export))),
        MethodKind::CompositeQuery => Err(Reject::new(
            ErrorCode::COMPOSITE_QUERY_AS_UPDATE,
            format!(
                "The composite query {} of canister {id} can only be called as a query",
                quoted(method)
            ),
        )),
    }
}
