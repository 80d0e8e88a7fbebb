//! The management canister, `aaaaa-aa`.

mod access;
mod interface;

use candid::{CandidType, DecoderConfig, Principal};
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;

use self::access::{Method, authorize};
use self::interface::{
    CanisterId, CreateArgs, InstallArgs, InstallMode, Persistence, ProvisionalCreateArgs,
    SettingsArgs, StatusReport, TopUpArgs, UpgradeFlags,
};
use super::Step;
use super::install::Mode;
use crate::install::{DEFAULT_CYCLES, Install};
use crate::message::{Error, NO_ARGUMENTS, Reject, Response};
use crate::module::Module;
use crate::state::{Canister, Request, Settings, State, Status};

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
    // Finding the canister's id skips a whole module, and skipping counts fifty-fold.
    let skipping = request.arg.len() * 2 + 10_000;
    config.set_skipping_quota(skipping).set_decoding_quota(skipping * 50 + 1_000_000);
    config.set_full_error_message(false);
    candid::decode_one_with_config(&request.arg, &config).map_err(Error::candid)
}

fn encode(value: impl CandidType) -> Result<Vec<u8>, Error> {
    candid::encode_one(value).map_err(Error::candid)
}

fn refusal(message: String) -> Error {
    Reject::canister_error(message).into()
}

fn reject_for(request: &Request, error: Error) -> Reject {
    match error {
        Error::Rejected(reject) => reject,
        Error::NoSuchCanister(id) => Reject::no_such_canister(id),
        error => Reject::canister_error(format!("{}: {error}", request.method)),
    }
}

/// The reject of a call that its caller may not make.
pub fn screen(state: &State, request: &Request) -> Option<Reject> {
    authorize(state, request).err().map(|error| reject_for(request, error))
}

impl Step<'_> {
    pub(super) fn manage(&mut self, request: &Request) -> Result<(), Error> {
        self.queue.charge(CALL_COST + request.arg.len() as u64 * BYTE_COST);
        let (response, refund) = match self.dispatch(request) {
            Ok(Reply::Later) => return Ok(()),
            Ok(Reply::Now(reply)) => (Ok(reply.into()), request.cycles),
            Ok(Reply::Paid(reply)) => (Ok(reply.into()), 0),
            Err(fault @ Error::HostFault(_)) => return Err(fault),
            Err(error) => (Err(reject_for(request, error)), request.cycles),
        };
        self.respond(request.origin, Response(response), refund);
        Ok(())
    }

    fn dispatch(&mut self, request: &Request) -> Result<Reply, Error> {
        let target = || decode::<CanisterId>(request).map(|args| args.canister_id);
        match authorize(&self.state, request)? {
            Method::Create => {
                let settings = decode::<CreateArgs>(request)?.settings.unwrap_or_default();
                let settings = settings.apply_to(Settings::new(request.caller))?;
                let canister_id = self.create(None, settings, request.cycles)?;
                return encode(CanisterId { canister_id }).map(Reply::Paid);
            }
            Method::ProvisionalCreate => {
                let ProvisionalCreateArgs { amount, settings, specified_id } = decode(request)?;
                let settings =
                    settings.unwrap_or_default().apply_to(Settings::new(request.caller))?;
                let cycles = amount.unwrap_or(DEFAULT_CYCLES);
                let canister_id = self.create(specified_id, settings, cycles)?;
                return encode(CanisterId { canister_id }).map(Reply::Now);
            }
            Method::Deposit => {
                self.deposit(target()?, request.cycles)?;
                return Ok(Reply::Paid(NO_ARGUMENTS.to_vec()));
            }
            Method::ProvisionalTopUp => {
                let TopUpArgs { canister_id, amount } = decode(request)?;
                self.deposit(canister_id, amount)?;
            }
            Method::RawRand => return encode(self.draw_random()).map(Reply::Now),
            Method::Status => {
                return encode(StatusReport::of(self.state.find(target()?)?)).map(Reply::Now);
            }
            Method::Stop => {
                self.begin_stopping(target()?, request.origin, request.cycles)?;
                return Ok(Reply::Later);
            }
            Method::Start => self.start(target()?)?,
            Method::Uninstall => self.uninstall(target()?)?,
            Method::Delete => self.delete_stopped(target()?)?,
            Method::Install => self.install_for(request.caller, decode(request)?)?,
            Method::UpdateSettings => self.update_settings(decode(request)?)?,
        }
        Ok(Reply::Now(NO_ARGUMENTS.to_vec()))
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

    fn delete_stopped(&mut self, id: Principal) -> Result<(), Error> {
        if self.state.find(id)?.status != Status::Stopped {
            return Err(refusal(format!("Canister {id} must be stopped before it is deleted")));
        }
        self.delete(id)
    }

    fn update_settings(&mut self, args: SettingsArgs) -> Result<(), Error> {
        let id = args.canister_id;
        let settings = args.settings.apply_to(Settings::clone(&self.state.find(id)?.settings))?;
        self.reconfigure(id, |canister| canister.settings = settings.into());
        Ok(())
    }

    fn install_for(&mut self, caller: Principal, args: InstallArgs) -> Result<(), Error> {
        let id = args.canister_id;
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
