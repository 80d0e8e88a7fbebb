//! The management canister's methods, and who may call each.

use candid::Principal;
use ic_management_canister_types::InstallChunkedCodeArgs;

use self::Method::*;
use super::{decode, refusal, target};
use crate::ic::state::{Origin, Request, State};
use crate::message::{Error, ErrorCode, Reject, refuse};
use crate::protocol::Feature;
use crate::text::quoted;

macro_rules! methods {
    ($($name:literal => $method:ident,)*) => {
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub enum Method { $($method),* }

        const NAMES: &[(&str, Method)] = &[$(($name, Method::$method)),*];
    };
}

methods! {
    "canister_info" => Info,
    "canister_metadata" => Metadata,
    "canister_status" => Status,
    "clear_chunk_store" => ClearChunks,
    "create_canister" => Create,
    "delete_canister" => Delete,
    "delete_canister_snapshot" => DeleteSnapshot,
    "deposit_cycles" => Deposit,
    "fetch_canister_logs" => FetchLogs,
    "install_chunked_code" => InstallChunks,
    "install_code" => Install,
    "list_canister_snapshots" => ListSnapshots,
    "load_canister_snapshot" => LoadSnapshot,
    "provisional_create_canister_with_cycles" => ProvisionalCreate,
    "provisional_top_up_canister" => ProvisionalTopUp,
    "raw_rand" => RawRand,
    "read_canister_snapshot_data" => ReadSnapshotData,
    "read_canister_snapshot_metadata" => ReadSnapshotMetadata,
    // The IC does not have these two.
    "replica_get_tags" => GetTags,
    "replica_set_tags" => SetTags,
    "start_canister" => Start,
    "stop_canister" => Stop,
    "stored_chunks" => ListChunks,
    "take_canister_snapshot" => TakeSnapshot,
    "uninstall_code" => Uninstall,
    "update_settings" => UpdateSettings,
    "upload_canister_snapshot_data" => UploadSnapshotData,
    "upload_canister_snapshot_metadata" => UploadSnapshotMetadata,
    "upload_chunk" => UploadChunk,
}

impl Method {
    pub fn named(name: &str) -> Option<Self> {
        NAMES.iter().find(|(known, _)| *known == name).map(|(_, method)| *method)
    }

    /// The method of an update or of a canister's call, if its caller may call that.
    pub fn of(request: &Request, state: &State) -> Result<Self, Error> {
        let protocol = state.rules.protocol;
        let (name, is_ingress) = (&*request.method, matches!(request.origin, Origin::Ingress(_)));
        let method = Self::named(name)
            .filter(|method| protocol.has(Feature::MoreManagement) || method.is_basic(is_ingress))
            .filter(|method| protocol.has(Feature::SpecifiedReplies) || *method != Self::Metadata)
            .ok_or_else(|| Reject::unsupported(name))?;
        if is_ingress && matches!(method, Create | Deposit | FetchLogs | Info | Metadata | RawRand)
        {
            refuse!(
                REJECTED,
                "Only a canister may call the management canister's {}",
                quoted(name)
            );
        }
        authorize(state, method, name, request.caller, &request.arg).map(|()| method)
    }

    fn is_basic(self, is_ingress: bool) -> bool {
        match self {
            ProvisionalCreate | ProvisionalTopUp => is_ingress,
            Create | Delete | Deposit | Install | RawRand | Start | Status | Stop | Uninstall
            | UpdateSettings => true,
            _ => false,
        }
    }

    /// The canister that a call to this method is about.
    pub fn target(self, arg: &[u8]) -> Result<Principal, Error> {
        match self {
            Self::InstallChunks => {
                decode::<InstallChunkedCodeArgs>(arg).map(|it| it.target_canister)
            }
            _ => target(arg),
        }
    }

    pub fn takes_sender_version(self) -> bool {
        matches!(
            self,
            Create
                | Install
                | InstallChunks
                | LoadSnapshot
                | ProvisionalCreate
                | TakeSnapshot
                | Uninstall
                | UpdateSettings
        )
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
    // The provisional methods mint cycles, so the embedder decides whose updates get this far.
    if matches!(
        method,
        Create | Deposit | Info | Metadata | ProvisionalCreate | ProvisionalTopUp | RawRand
    ) {
        return Ok(());
    }
    let id = method.target(arg)?;
    let settings = &state.find(id)?.settings;
    let shows =
        |visibility| (settings.shows_to(caller, visibility, &state.rules), ErrorCode::REJECTED);
    let controls = state.rules.is_among(&settings.controllers, caller);
    let (is_allowed, error) = match method {
        FetchLogs => shows(&settings.log_visibility),
        ListSnapshots | ReadSnapshotData | ReadSnapshotMetadata => {
            shows(&settings.snapshot_visibility)
        }
        Status => (caller == id || shows(&settings.status_visibility).0, ErrorCode::STATUS_DENIED),
        ClearChunks | ListChunks | UploadChunk => {
            (caller == id || controls, ErrorCode::INVALID_CONTROLLER)
        }
        _ => (controls, ErrorCode::INVALID_CONTROLLER),
    };
    if is_allowed {
        return Ok(());
    }
    let message =
        format!("Only a controller of canister {id} may call {name}, and {caller} is none");
    Err(refusal(error, message))
}

/// The canister that a call would change. While that canister is held, the call has to wait.
pub fn changed_canister(state: &State, request: &Request) -> Option<Principal> {
    match Method::of(request, state).ok()? {
        Create | FetchLogs | GetTags | Info | ListChunks | ListSnapshots | Metadata
        | ProvisionalCreate | RawRand | ReadSnapshotData | ReadSnapshotMetadata | Status => None,
        method => method.target(&request.arg).ok(),
    }
}
