//! Runs an update or a canister's call to the management canister.

use std::sync::Arc;

use candid::{CandidType, Principal};
use ic_management_canister_types::{
    CanisterIdRecord, CanisterInfoArgs, CanisterInstallMode, CanisterSettings, ChangeDetails,
    ChangeOrigin, ControllersChangeRecord, CreateCanisterArgs, FromCanisterRecord, InstallCodeArgs,
    ProvisionalCreateCanisterWithCyclesArgs, ProvisionalTopUpCanisterArgs,
    ReadCanisterSnapshotDataResult as Data, UpdateSettingsArgs, UpgradeFlags,
    WasmMemoryPersistence,
};
use serde::Deserialize;
use serde_bytes::ByteBuf;

use super::chunks::hashes;
use super::replies::{encode_info, encode_metadata};
use super::settings::changed_settings;
use super::status::{info, metadata, status};
use super::{BYTE_COST, Method, cycles, decode, encode, fetch_logs, refusal, reject_for, target};
use crate::ic::install::{DEFAULT_CYCLES, Install};
use crate::ic::module::{self, Module};
use crate::ic::state::{Canister, Origin, Request, Settings, Status};
use crate::ic::step::Step;
use crate::ic::step::history::user;
use crate::ic::step::install::Mode;
use crate::limits;
use crate::message::{Error, ErrorCode, NO_ARGUMENTS, Reject, Response, bail, refuse};
use crate::protocol::Feature;

/// What a call counts for against a round's budget, in instructions, beside its argument.
const CALL_COST: u64 = 100_000;
/// A module that is refused may have been unzipped and checked to its end.
const REFUSED_MODULE_COST: u64 = 5_000_000_000;

enum Reply {
    /// The cycles that came with the call go back.
    Now(Vec<u8>),
    /// The cycles were used.
    Paid(Vec<u8>),
    Later,
}

/// The canister version that the sender of a request claims to have.
fn claimed_version(request: &Request) -> Option<u64> {
    #[derive(CandidType, Deserialize)]
    struct Claim {
        sender_canister_version: Option<u64>,
    }
    decode::<Claim>(&request.arg).ok()?.sender_canister_version
}

/// Who makes the change that a request asks for.
pub(super) fn author(request: &Request) -> ChangeOrigin {
    match request.origin {
        Origin::Ingress(_) => user(request.caller),
        Origin::Canister { id, .. } => ChangeOrigin::FromCanister(FromCanisterRecord {
            canister_id: id,
            canister_version: claimed_version(request),
        }),
    }
}

/// The code that a reject has without [`Feature::ManagementCodes`].
fn with_coarse_code(mut reject: Reject) -> Reject {
    reject.error = match reject.error {
        ErrorCode::METHOD_NOT_FOUND => ErrorCode::CANISTER_NOT_FOUND,
        ErrorCode::INVALID_MANAGEMENT_PAYLOAD
        | ErrorCode::SUBNET_OVERSUBSCRIBED
        | ErrorCode::TOO_MANY_CANISTERS => ErrorCode::CONTRACT_VIOLATION,
        error => error,
    };
    reject
}

impl Step<'_> {
    /// As on the IC, a wrong `sender_canister_version` fails the call, and not the message that made it.
    pub fn check_sender_version(&mut self, request: &Request, version: u64) -> Result<(), Reject> {
        if request.callee != Principal::management_canister()
            || !self.has(Feature::SenderVersion)
            || !Method::named(&request.method).is_some_and(Method::takes_sender_version)
        {
            return Ok(());
        }
        self.queue.charge(request.arg.len() as u64 * BYTE_COST);
        if let Some(claimed) = claimed_version(request).filter(|claimed| *claimed != version) {
            refuse!(
                CONTRACT_VIOLATION,
                "The sender_canister_version is {claimed}, and the sender has version {version}"
            );
        }
        Ok(())
    }

    pub fn manage(&mut self, request: &Request) -> Result<(), Error> {
        self.queue.charge(CALL_COST + request.arg.len() as u64 * BYTE_COST);
        let (mut response, refund) = match self.dispatch(request) {
            Ok(Reply::Later) => return Ok(()),
            Ok(Reply::Now(reply)) => {
                // Only a log or a part of a snapshot is large, and the first protocol had neither.
                self.queue
                    .charge(reply.len().saturating_sub(limits::TEXT_BYTES) as u64 * BYTE_COST);
                (Ok(reply.into()), request.cycles)
            }
            Ok(Reply::Paid(reply)) => (Ok(reply.into()), 0),
            Err(fault @ Error::HostFault(_)) => return Err(fault),
            Err(error) => (Err(reject_for(&request.method, error)), request.cycles),
        };
        if !self.has(Feature::ManagementCodes) {
            response = response.map_err(with_coarse_code);
        }
        self.respond(request.origin, Response(response), refund);
        Ok(())
    }

    fn dispatch(&mut self, request: &Request) -> Result<Reply, Error> {
        let (arg, protocol) = (&*request.arg, self.state.rules.protocol);
        let nothing = |()| NO_ARGUMENTS.to_vec();
        let reply = match Method::of(request, &self.state)? {
            Method::Create => {
                let CreateCanisterArgs { settings, .. } = decode(arg)?;
                return self.create_for(request, None, settings, request.cycles).map(Reply::Paid);
            }
            Method::ProvisionalCreate => {
                let args: ProvisionalCreateCanisterWithCyclesArgs = decode(arg)?;
                let amount = args.amount.map_or(Ok(DEFAULT_CYCLES), cycles)?;
                self.create_for(request, args.specified_id, args.settings, amount)
            }
            Method::Deposit => {
                return self.deposit(target(arg)?, request.cycles).map(nothing).map(Reply::Paid);
            }
            Method::ProvisionalTopUp => {
                let ProvisionalTopUpCanisterArgs { canister_id, amount } = decode(arg)?;
                self.deposit(canister_id, cycles(amount)?).map(nothing)
            }
            Method::RawRand => {
                let drawn = encode(self.draw_random());
                self.respond_in_next_round(request, Response(Ok(drawn.into())));
                return Ok(Reply::Later);
            }
            Method::Status => Ok(encode(status(self.state.find(target(arg)?)?, protocol))),
            Method::Info => {
                let CanisterInfoArgs { canister_id, num_requested_changes } = decode(arg)?;
                let canister = self.state.find(canister_id)?;
                let info = info(canister, num_requested_changes.unwrap_or(0));
                Ok(encode_info(info, protocol))
            }
            Method::Metadata => metadata(&self.state, request.caller, decode(arg)?).map(encode),
            Method::FetchLogs => fetch_logs(&self.state, decode(arg)?).map(encode),
            Method::UploadChunk => self.upload_chunk(decode(arg)?).map(encode),
            Method::ListChunks => Ok(encode(hashes(&self.state.find(target(arg)?)?.chunks))),
            Method::ClearChunks => self.clear_chunks(target(arg)?).map(nothing),
            Method::InstallChunks => self.install_chunks(request, decode(arg)?).map(nothing),
            Method::TakeSnapshot => self.take_snapshot(request, decode(arg)?).map(encode),
            Method::LoadSnapshot => self.load_snapshot(request, decode(arg)?).map(nothing),
            Method::ListSnapshots => self.list_snapshots(target(arg)?).map(encode),
            Method::DeleteSnapshot => self.delete_snapshot(decode(arg)?).map(nothing),
            Method::ReadSnapshotMetadata => {
                Ok(encode_metadata(self.read_snapshot_metadata(decode(arg)?)?, protocol))
            }
            Method::ReadSnapshotData => {
                self.read_snapshot_data(decode(arg)?).map(|chunk| encode(Data { chunk }))
            }
            Method::UploadSnapshotMetadata => {
                self.upload_snapshot_metadata(decode(arg)?).map(encode)
            }
            Method::UploadSnapshotData => self.upload_snapshot_data(decode(arg)?).map(nothing),
            Method::Stop => {
                self.begin_stopping(target(arg)?, request.origin, request.cycles)?;
                return Ok(Reply::Later);
            }
            Method::Start => self.start(target(arg)?).map(nothing),
            Method::Uninstall => self.uninstall_for(request, target(arg)?).map(nothing),
            Method::Delete => self.delete_stopped(target(arg)?).map(nothing),
            Method::Install => self.install_for(request, decode(arg)?).map(nothing),
            Method::SetTags => self.set_tags_for_controller(arg),
            Method::GetTags => self.tags_for_controller(arg),
            Method::UpdateSettings => self.update_settings(request, decode(arg)?).map(nothing),
        };
        reply.map(Reply::Now)
    }

    fn create_for(
        &mut self,
        request: &Request,
        id: Option<Principal>,
        settings: Option<CanisterSettings>,
        cycles: u128,
    ) -> Result<Vec<u8>, Error> {
        let (defaults, change) =
            (Settings::new(request.caller, &self.state.rules), settings.unwrap_or_default());
        let settings = changed_settings(request, defaults, change, self.state.rules.protocol)?;
        let founder = self.family_to_join(request.caller);
        let full = match self.has_room_for_canister(founder) {
            true => ErrorCode::SUBNET_OVERSUBSCRIBED,
            false => ErrorCode::TOO_MANY_CANISTERS,
        };
        let canister_id = self.create(id, founder, settings, cycles, author(request)).map_err(
            |error| match error {
                Error::OutOfRange(cause) => refusal(full, format!("{}: {cause}", request.method)),
                error => error,
            },
        )?;
        Ok(encode(CanisterIdRecord { canister_id }))
    }

    fn deposit(&mut self, id: Principal, cycles: u128) -> Result<(), Error> {
        let add =
            |canister: &mut Canister| canister.balance = canister.balance.saturating_add(cycles);
        self.state.edit(id, add).ok_or(Error::NoSuchCanister(id))
    }

    fn draw_random(&mut self) -> ByteBuf {
        let drawn = blake3::derive_key("replica raw_rand", &self.state.entropy);
        self.state.entropy = blake3::derive_key("replica entropy", &self.state.entropy);
        ByteBuf::from(drawn)
    }

    pub(super) fn uninstall_for(&mut self, request: &Request, id: Principal) -> Result<(), Error> {
        let old_code = self.state.find(id)?.code.clone();
        self.uninstall(id)?;
        self.warn_of_lost_tags(id, old_code.as_ref());
        self.record_change(id, author(request), ChangeDetails::CodeUninstall);
        Ok(())
    }

    fn delete_stopped(&mut self, id: Principal) -> Result<(), Error> {
        if self.state.find(id)?.status != Status::Stopped {
            refuse!(NOT_STOPPED, "Canister {id} must be stopped before it is deleted");
        }
        self.delete(id)
    }

    fn update_settings(
        &mut self,
        request: &Request,
        args: UpdateSettingsArgs,
    ) -> Result<(), Error> {
        let (id, names_controllers) = (args.canister_id, args.settings.controllers.is_some());
        let old = Settings::clone(&self.state.find(id)?.settings);
        let old_log_limit = old.log_memory_limit;
        let settings = changed_settings(request, old, args.settings, self.state.rules.protocol)?;
        let controllers = settings.controllers.clone();
        self.require_room(id, settings.log_memory_limit.saturating_sub(old_log_limit))?;
        self.reconfigure(id, |canister| {
            Arc::make_mut(&mut canister.log).trim(0, settings.log_memory_limit);
            canister.settings = settings.into();
        });
        if names_controllers {
            let change = ChangeDetails::ControllersChange(ControllersChangeRecord { controllers });
            self.record_change(id, author(request), change);
        }
        Ok(())
    }

    pub(super) fn install_for(
        &mut self,
        request: &Request,
        args: InstallCodeArgs,
    ) -> Result<(), Error> {
        let id = args.canister_id;
        let mode = match args.mode {
            CanisterInstallMode::Install => Mode::Install,
            CanisterInstallMode::Reinstall => Mode::Reinstall,
            CanisterInstallMode::Upgrade(flags) => {
                let UpgradeFlags { skip_pre_upgrade, wasm_memory_persistence } =
                    flags.unwrap_or_default();
                if wasm_memory_persistence.is_none() && self.persists_heap(id) {
                    refuse!(
                        CONTRACT_VIOLATION,
                        "An upgrade of canister {id} must give wasm_memory_persistence"
                    );
                }
                let keep_heap = wasm_memory_persistence == Some(WasmMemoryPersistence::Keep);
                Mode::Upgrade { skip_pre_upgrade: skip_pre_upgrade == Some(true), keep_heap }
            }
        };
        let module = self.check_module(id, &args.wasm_module)?;
        let mut install = Install::new(&module).arg(args.arg).caller(request.caller);
        if matches!(mode, Mode::Upgrade { .. }) {
            install = self.with_lasting_tags(id, install);
        }
        self.install_code(id, &install, mode, author(request))
    }

    pub(super) fn check_module(&mut self, id: Principal, bytes: &[u8]) -> Result<Module, Error> {
        let checked = self.pace.module(bytes).and_then(|module| {
            if self.has(Feature::IcModules) && module::is_text(bytes) && !self.may_keep(id, &module)
            {
                bail!(
                    InvalidModule,
                    "it is in the text format, and the IC takes only binary and gzipped modules"
                );
            }
            self.check_installable(id, &module).map(|()| module)
        });
        checked.inspect_err(|error| {
            if matches!(error, Error::InvalidModule(_)) {
                self.queue.charge(REFUSED_MODULE_COST);
            }
        })
    }
}
