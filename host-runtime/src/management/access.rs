//! The management canister's methods, and who may call each.

use candid::Principal;

use super::{refusal, target};
use crate::message::{Error, ErrorCode, Reject};
use crate::state::{Origin, Request, State};
use crate::text::quoted;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Create,
    Delete,
    Deposit,
    Info,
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

impl Method {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "canister_info" => Self::Info,
            "canister_status" => Self::Status,
            "create_canister" => Self::Create,
            "delete_canister" => Self::Delete,
            "deposit_cycles" => Self::Deposit,
            "install_code" => Self::Install,
            "provisional_create_canister_with_cycles" => Self::ProvisionalCreate,
            "provisional_top_up_canister" => Self::ProvisionalTopUp,
            "raw_rand" => Self::RawRand,
            "start_canister" => Self::Start,
            "stop_canister" => Self::Stop,
            "uninstall_code" => Self::Uninstall,
            "update_settings" => Self::UpdateSettings,
            _ => return None,
        })
    }

    /// The method of an update or of a canister's call, if its caller may call that.
    pub fn of(request: &Request, state: &State, is_first_release: bool) -> Result<Self, Error> {
        let (name, is_ingress) = (&*request.method, matches!(request.origin, Origin::Ingress(_)));
        let method = Self::named(name)
            .filter(|method| !is_first_release || method.was_in_first_release(is_ingress))
            .ok_or_else(|| Reject::unsupported(name))?;
        if is_ingress && matches!(method, Self::Create | Self::Deposit | Self::Info | Self::RawRand)
        {
            let message =
                format!("Only a canister may call the management canister's {}", quoted(name));
            return Err(refusal(ErrorCode::REJECTED, message));
        }
        authorize(state, method, name, request.caller, &request.arg).map(|()| method)
    }

    fn was_in_first_release(self, is_ingress: bool) -> bool {
        use Method::*;
        match self {
            ProvisionalCreate | ProvisionalTopUp => is_ingress,
            Create | Delete | Deposit | Install | RawRand | Start | Status | Stop | Uninstall
            | UpdateSettings => true,
            _ => false,
        }
    }

    pub fn takes_sender_version(self) -> bool {
        use Method::*;
        matches!(self, Create | Install | ProvisionalCreate | Uninstall | UpdateSettings)
    }
}

/// Checks that the caller may call this method for the canister that the argument names.
pub fn authorize(
    state: &State,
    method: Method,
    name: &str,
    caller: Principal,
    arg: &[u8],
) -> Result<(), Error> {
    use Method::*;
    // The provisional methods mint cycles, so the embedder decides whose updates get this far.
    if matches!(method, Create | Deposit | Info | ProvisionalCreate | ProvisionalTopUp | RawRand) {
        return Ok(());
    }
    let id = target(arg)?;
    let settings = &state.find(id)?.settings;
    let is_allowed = match method {
        Status => caller == id || settings.shows_to(caller, &settings.status_visibility),
        _ => settings.controllers.contains(&caller),
    };
    if is_allowed {
        return Ok(());
    }
    let message =
        format!("Only a controller of canister {id} may call {name}, and {caller} is none");
    Err(refusal(ErrorCode::INVALID_CONTROLLER, message))
}

/// The canister that a call would change. While that canister is held, the call has to wait.
pub fn changed_canister(state: &State, request: &Request) -> Option<Principal> {
    use Method::*;
    match Method::of(request, state, false).ok()? {
        Create | Info | ProvisionalCreate | RawRand | Status => None,
        _ => target(&request.arg).ok(),
    }
}
