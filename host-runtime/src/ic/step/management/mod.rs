//! The management canister, `aaaaa-aa`: who may call its methods, and what they do.

mod access;
mod logs;
mod replies;
mod settings;
mod status;
mod chunks;
mod snapshots;
mod snapshot_transfer;
mod updates;

use candid::{CandidType, DecoderConfig, Nat, Principal};
use ic_management_canister_types::CanisterIdRecord;
use serde::de::DeserializeOwned;

use self::access::authorize;
pub use self::access::{Method, changed_canister};
use self::logs::fetch_logs;
pub use self::settings::environment_hash;
pub(super) use self::snapshots::load_memory;
use self::status::status;
use crate::ic::state::State;
use crate::message::{Error, ErrorCode, Reject, Response};

/// The work of decoding each byte of an argument, in instructions.
pub const BYTE_COST: u64 = 50;

pub fn decode<T: CandidType + DeserializeOwned>(arg: &[u8]) -> Result<T, Error> {
    let mut config = DecoderConfig::new();
    // To find the canister's id we skip a whole module, and the decoder counts skipping fifty-fold.
    let skipping = arg.len() * 2 + 10_000;
    config.set_skipping_quota(skipping).set_decoding_quota(skipping * 50 + 1_000_000);
    config.set_full_error_message(false);
    candid::decode_one_with_config(arg, &config).map_err(Error::candid)
}

pub fn encode(value: impl CandidType) -> Vec<u8> {
    candid::encode_one(value).expect("the management canister's types encode")
}

/// The canister that an argument names.
pub fn target(arg: &[u8]) -> Result<Principal, Error> {
    decode::<CanisterIdRecord>(arg).map(|args| args.canister_id)
}

pub fn cycles(amount: Nat) -> Result<u128, Error> {
    u128::try_from(amount.0).map_err(|_| Error::OutOfRange("a number is too large".to_owned()))
}

pub fn refusal(error: ErrorCode, message: impl Into<Box<str>>) -> Error {
    Reject::new(error, message).into()
}

/// What the caller of `method` is told of an error.
pub fn reject_for(method: &str, error: Error) -> Reject {
    let code = match error {
        Error::Rejected(reject) => return reject,
        Error::NoSuchCanister(id) => return Reject::no_such_canister(id),
        Error::InvalidModule(_) => ErrorCode::INVALID_WASM,
        Error::IdTaken(_) => ErrorCode::ALREADY_INSTALLED,
        _ => ErrorCode::INVALID_MANAGEMENT_PAYLOAD,
    };
    Reject::new(code, format!("{method}: {error}"))
}

/// Answers a query, from outside or from a composite query.
pub fn query(state: &State, caller: Principal, name: &str, arg: &[u8]) -> Response {
    let reply = || match Method::named(name) {
        Some(Method::Status) => {
            authorize(state, Method::Status, name, caller, arg)?;
            Ok(encode(status(state.find(target(arg)?)?, state.rules.protocol)))
        }
        Some(Method::FetchLogs) => {
            authorize(state, Method::FetchLogs, name, caller, arg)?;
            fetch_logs(state, decode(arg)?).map(encode)
        }
        Some(_) => {
            Err(Reject::no_such_method(Principal::management_canister(), "query", name).into())
        }
        None => Err(Reject::unsupported(name).into()),
    };
    Response(reply().map(Vec::into).map_err(|error| reject_for(name, error)))
}
