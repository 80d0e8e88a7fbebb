//! The management canister's methods, and who may call each.

use candid::Principal;
use ic_management_canister_types::InstallChunkedCodeArgs;

use super::{decode, refusal, target};
use crate::ic::state::{Origin, Request, State};
use crate::message::{Error, ErrorCode, Reject};
use crate::protocol::Feature;
use crate::text::quoted;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    ClearChunks,
    Create,
    Delete,
    DeleteSnapshot,
    Deposit,
    FetchLogs,
    GetTags,
    Info,
    Install,
    InstallChunks,
    ListChunks,
    ListSnapshots,
    LoadSnapshot,
    Metadata,
    ProvisionalCreate,
    ProvisionalTopUp,
    RawRand,
    ReadSnapshotData,
    ReadSnapshotMetadata,
    SetTags,
    Start,
    Status,
    Stop,
    TakeSnapshot,
    Uninstall,
    UpdateSettings,
    UploadChunk,
    UploadSnapshotData,
    UploadSnapshotMetadata,
}

impl Method {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "canister_info" => Self::Info,
            "canister_metadata" => Self::Metadata,
            "canister_status" => Self::Status,
            "clear_chunk_store" => Self::ClearChunks,
            "create_canister" => Self::Create,
            "delete_canister" => Self::Delete,
            "delete_canister_snapshot" => Self::DeleteSnapshot,
            "deposit_cycles" => Self::Deposit,
            "fetch_canister_logs" => Self::FetchLogs,
            "install_chunked_code" => Self::InstallChunks,
            "install_code" => Self::Install,
            "list_canister_snapshots" => Self::ListSnapshots,
            "load_canister_snapshot" => Self::LoadSnapshot,
            "provisional_create_canister_with_cycles" => Self::ProvisionalCreate,
            "provisional_top_up_canister" => Self::ProvisionalTopUp,
            "raw_rand" => Self::RawRand,
            "read_canister_snapshot_data" => Self::ReadSnapshotData,
            "read_canister_snapshot_metadata" => Self::ReadSnapshotMetadata,
            // The IC does not have these two.
            "replica_get_tags" => Self::GetTags,
            "replica_set_tags" => Self::SetTags,
            "start_canister" => Self::Start,
            "stop_canister" => Self::Stop,
            "stored_chunks" => Self::ListChunks,
            "take_canister_snapshot" => Self::TakeSnapshot,
            "uninstall_code" => Self::Uninstall,
            "update_settings" => Self::UpdateSettings,
            "upload_canister_snapshot_data" => Self::UploadSnapshotData,
            "upload_canister_snapshot_metadata" => Self::UploadSnapshotMetadata,
            "upload_chunk" => Self::UploadChunk,
            _ => return None,
        })
    }

    /// The method of an update or of a canister's call, if its caller may call that.
    pub fn of(request: &Request, state: &State) -> Result<Self, Error> {
        let protocol = state.rules.protocol;
        let (name, is_ingress) = (&*request.method, matches!(request.origin, Origin::Ingress(_)));
        let method = Self::named(name)
            .filter(|method| protocol.has(Feature::MoreManagement) || method.is_basic(is_ingress))
            .filter(|method| protocol.has(Feature::SpecifiedReplies) || *method != Self::Metadata)
            .ok_or_else(|| Reject::unsupported(name))?;
        if is_ingress
            && matches!(
                method,
                Self::Create
                    | Self::Deposit
                    | Self::FetchLogs
                    | Self::Info
                    | Self::Metadata
                    | Self::RawRand
            )
        {
            let message =
                format!("Only a canister may call the management canister's {}", quoted(name));
            return Err(refusal(ErrorCode::REJECTED, message));
        }
        authorize(state, method, name, request.caller, &request.arg).map(|()| method)
    }

    fn is_basic(self, is_ingress: bool) -> bool {
        use Method::*;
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
        use Method::*;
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
    use Method::*;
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
    use Method::*;
    match Method::of(request, state).ok()? {
        Create | FetchLogs | GetTags | Info | ListChunks | ListSnapshots | Metadata
        | ProvisionalCreate | RawRand | ReadSnapshotData | ReadSnapshotMetadata | Status => None,
        method => method.target(&request.arg).ok(),
    }
}
