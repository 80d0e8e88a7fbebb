//! The management canister, `aaaaa-aa`.

mod interface;

use candid::{CandidType, DecoderConfig, Principal};
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;

use self::interface::{
    CanisterId, CreateArgs, InstallArgs, InstallMode, Persistence, SettingsArgs, StatusReport,
    UpgradeFlags,
};
use super::Block;
use super::install::Mode;
use crate::call::NO_ARGUMENTS;
use crate::state::{Origin, Request, Settings, Status};
use crate::text::quoted;
use crate::{Error, Install, Module, Reject, RejectCode, Response};

/// Against a round's budget, in instructions: for a call, and for each byte of its argument.
const CALL_COST: u64 = 100_000;
const BYTE_COST: u64 = 50;
/// A module that is refused may have been unzipped and checked to its end.
const REFUSED_MODULE_COST: u64 = 5_000_000_000;

enum Reply {
    /// The cycles that came with the call go back.
    Now(Vec<u8>),
    /// They were used.
    Paid(Vec<u8>),
    Later,
}

fn decode<T: CandidType + DeserializeOwned>(request: &Request) -> Result<T, Error> {
    let mut config = DecoderConfig::new();
    config.set_skipping_quota(10_000).set_decoding_quota(request.arg.len() * 8 + 1_000_000);
    config.set_full_error_message(false);
    candid::decode_one_with_config(&request.arg, &config).map_err(Error::candid)
}

fn encode(value: impl CandidType) -> Result<Vec<u8>, Error> {
    candid::encode_one(value).map_err(Error::candid)
}

fn refusal(message: String) -> Error {
    Reject::canister_error(message).into()
}

impl Block<'_> {
    pub(super) fn manage(&mut self, request: &Request) -> Result<(), Error> {
        self.queue.charge(CALL_COST + request.arg.len() as u64 * BYTE_COST);
        let (response, refund) = match self.dispatch(request) {
            Ok(Reply::Later) => return Ok(()),
            Ok(Reply::Now(reply)) => (Ok(reply.into()), request.cycles),
            Ok(Reply::Paid(reply)) => (Ok(reply.into()), 0),
            Err(fault @ Error::HostFault(_)) => return Err(fault),
            Err(Error::Rejected(reject)) => (Err(reject), request.cycles),
            Err(Error::NoSuchCanister(id)) => (Err(Reject::no_such_canister(id)), request.cycles),
            Err(error) => (
                Err(Reject::canister_error(format!("{}: {error}", request.method))),
                request.cycles,
            ),
        };
        self.respond(request.origin, Response(response), refund);
        Ok(())
    }

    fn dispatch(&mut self, request: &Request) -> Result<Reply, Error> {
        let method = &*request.method;
        let is_ingress = matches!(request.origin, Origin::Ingress(_));
        match method {
            "create_canister" | "deposit_cycles" | "raw_rand" if is_ingress => {
                let message = format!(
                    "Only a canister may call the management canister's {}",
                    quoted(method)
                );
                return Err(Reject::new(RejectCode::CanisterReject, message).into());
            }
            "create_canister" => {
                let settings = decode::<CreateArgs>(request)?.settings.unwrap_or_default();
                let settings = settings.apply_to(Settings::new(request.caller))?;
                let canister_id = self.create(None, settings, request.cycles)?;
                return encode(CanisterId { canister_id }).map(Reply::Paid);
            }
            "deposit_cycles" => {
                let id = self.state.find(decode::<CanisterId>(request)?.canister_id)?.id;
                self.state.edit(id, |canister| {
                    canister.balance = canister.balance.saturating_add(request.cycles)
                });
                return Ok(Reply::Paid(NO_ARGUMENTS.to_vec()));
            }
            "raw_rand" => return encode(self.draw_random()).map(Reply::Now),
            "canister_status" => {
                let canister = self.state.find(decode::<CanisterId>(request)?.canister_id)?;
                if request.caller != canister.id
                    && !canister.settings.shows_status_to(request.caller)
                {
                    self.controlled(request)?;
                }
                return encode(StatusReport::of(canister)).map(Reply::Now);
            }
            "stop_canister" => {
                self.begin_stopping(self.controlled(request)?, request.origin, request.cycles)?;
                return Ok(Reply::Later);
            }
            "start_canister" => self.start(self.controlled(request)?)?,
            "uninstall_code" => self.uninstall(self.controlled(request)?)?,
            "delete_canister" => self.delete_stopped(self.controlled(request)?)?,
            "install_code" => self.install_for(request, decode(request)?)?,
            "update_settings" => self.update_settings(request, decode(request)?)?,
            _ => return Err(Reject::unsupported(method).into()),
        }
        Ok(Reply::Now(NO_ARGUMENTS.to_vec()))
    }

    /// The canister that the request names, if its caller controls that.
    fn controlled(&self, request: &Request) -> Result<Principal, Error> {
        self.check_controller(request, decode::<CanisterId>(request)?.canister_id)
    }

    fn check_controller(&self, request: &Request, id: Principal) -> Result<Principal, Error> {
        if !self.state.find(id)?.settings.controllers.contains(&request.caller) {
            let (method, caller) = (&request.method, request.caller);
            return Err(refusal(format!(
                "Only a controller of canister {id} may call {method}, and {caller} is none"
            )));
        }
        Ok(id)
    }

    fn draw_random(&mut self) -> ByteBuf {
        self.state.random_draws += 1;
        let mut hasher = blake3::Hasher::new_derive_key("replica raw_rand");
        hasher.update(&self.runtime.rules.seed).update(&self.state.random_draws.to_le_bytes());
        ByteBuf::from(*hasher.finalize().as_bytes())
    }

    fn delete_stopped(&mut self, id: Principal) -> Result<(), Error> {
        if self.state.find(id)?.status != Status::Stopped {
            return Err(refusal(format!("Canister {id} must be stopped before it is deleted")));
        }
        self.delete(id)
    }

    fn update_settings(&mut self, request: &Request, args: SettingsArgs) -> Result<(), Error> {
        let id = self.check_controller(request, args.canister_id)?;
        let settings = args.settings.apply_to(Settings::clone(&self.state.find(id)?.settings))?;
        self.reconfigure(id, |canister| canister.settings = settings.into());
        Ok(())
    }

    fn install_for(&mut self, request: &Request, args: InstallArgs) -> Result<(), Error> {
        let (id, caller) = (self.check_controller(request, args.canister_id)?, request.caller);
        let mode = match args.mode {
            InstallMode::Install => Mode::Install,
            InstallMode::Reinstall => Mode::Reinstall,
            InstallMode::Upgrade(flags) => {
                let UpgradeFlags { skip_pre_upgrade, wasm_memory_persistence } =
                    flags.unwrap_or_default();
                if wasm_memory_persistence.is_none() && self.persists_heap(id) {
                    return Err(refusal(format!(
                        "An upgrade of canister {id} must give wasm_memory_persistence"
                    )));
                }
                let keep_heap = matches!(wasm_memory_persistence, Some(Persistence::Keep));
                Mode::Upgrade { skip_pre_upgrade: skip_pre_upgrade == Some(true), keep_heap }
            }
        };
        let module = Module::new(&args.wasm_module)
            .inspect_err(|_| self.queue.charge(REFUSED_MODULE_COST))?;
        self.install_code(id, &Install::new(&module).arg(args.arg.into_vec()).caller(caller), mode)
    }
}
