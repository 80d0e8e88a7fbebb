//! The management canister's methods, and who may call each.

use super::interface::CanisterId;
use super::{decode, refusal};
use crate::message::{Error, Reject, RejectCode};
use crate::state::{Origin, Request, State};
use crate::text::quoted;

pub enum Method {
    Create,
    Delete,
    Deposit,
    Install,
    ProvisionalCreate,
    ProvisionalTopUp,
    RawRand,
    Start,
    Status,
    Stop,
    Uninstall,
    UpdateSettings,
}

#[derive(PartialEq)]
enum Callers {
    Canisters,
    Controllers,
    /// Controllers, the canister itself, and those whom its settings name.
    Viewers,
}

/// The request's method, if its caller may call that.
pub fn authorize(state: &State, request: &Request) -> Result<Method, Error> {
    let (name, caller) = (&*request.method, request.caller);
    let is_ingress = matches!(request.origin, Origin::Ingress(_));
    let (method, callers) = match name {
        // These mint cycles, so it is for the embedder to say whose calls get here.
        "provisional_create_canister_with_cycles" if is_ingress => {
            return Ok(Method::ProvisionalCreate);
        }
        "provisional_top_up_canister" if is_ingress => return Ok(Method::ProvisionalTopUp),
        "create_canister" => (Method::Create, Callers::Canisters),
        "deposit_cycles" => (Method::Deposit, Callers::Canisters),
        "raw_rand" => (Method::RawRand, Callers::Canisters),
        "canister_status" => (Method::Status, Callers::Viewers),
        "delete_canister" => (Method::Delete, Callers::Controllers),
        "install_code" => (Method::Install, Callers::Controllers),
        "start_canister" => (Method::Start, Callers::Controllers),
        "stop_canister" => (Method::Stop, Callers::Controllers),
        "uninstall_code" => (Method::Uninstall, Callers::Controllers),
        "update_settings" => (Method::UpdateSettings, Callers::Controllers),
        _ => return Err(Reject::unsupported(name).into()),
    };
    if callers == Callers::Canisters {
        if !is_ingress {
            return Ok(method);
        }
        let message =
            format!("Only a canister may call the management canister's {}", quoted(name));
        return Err(Reject::new(RejectCode::CanisterReject, message).into());
    }
    let canister = state.find(decode::<CanisterId>(request)?.canister_id)?;
    let (id, settings) = (canister.id, &canister.settings);
    let is_viewer =
        callers == Callers::Viewers && (caller == id || settings.shows_status_to(caller));
    match is_viewer || settings.controllers.contains(&caller) {
        true => Ok(method),
        false => Err(refusal(format!(
            "Only a controller of canister {id} may call {name}, and {caller} is none"
        ))),
    }
}
