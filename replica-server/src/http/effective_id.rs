//! The id in a request's URL. The IC routes by it, so it must be that of the canister which the request
//! is about.

use candid::{CandidType, DecoderConfig, Deserialize, Principal};
use host_runtime::Call;
use serde::de::DeserializeOwned;

use super::app::Chore;
use super::request::Signed;
use super::{App, Refusal};
use crate::node::NodeState;

const CREATIONS: [&[u8]; 2] = [b"create_canister", b"provisional_create_canister_with_cycles"];

pub fn is_management(call: &Call<'_>) -> bool {
    call.key().receiver() == Principal::management_canister().as_slice()
}

pub fn check_subnet(state: &NodeState, in_url: Principal) -> Result<(), Refusal> {
    match state.subnet() {
        subnet if subnet == in_url => Ok(()),
        subnet => {
            Err(Refusal::bad_request(format!("the subnet is {subnet}, and the URL names {in_url}")))
        }
    }
}

impl App {
    /// For a subnet's route and for the management canister. [`Signed::take`] has checked the rest.
    pub async fn check_effective_id(
        &self,
        request: &Signed,
        state: &NodeState,
        call: &Call<'_>,
    ) -> Result<(), Refusal> {
        let in_url = request.destination;
        let creates = is_management(call) && CREATIONS.contains(&call.key().method());
        if request.is_for_subnet {
            let cause = "a subnet's route takes only calls that create a canister";
            creates.then_some(()).ok_or_else(|| Refusal::bad_request(cause))?;
            return check_subnet(state, in_url);
        }
        if creates || !is_management(call) {
            return Ok(());
        }
        match self.managed_canister(call).await? {
            Some(canister) if canister != in_url => Err(Refusal::bad_request(format!(
                "the call is about canister {canister}, and the URL names {in_url}"
            ))),
            // The host rejects an argument that names no canister, with the IC's code.
            _ => Ok(()),
        }
    }

    /// The canister that a call to the management canister is about.
    pub async fn managed_canister(&self, call: &Call<'_>) -> Result<Option<Principal>, Refusal> {
        #[derive(CandidType, Deserialize)]
        struct About {
            canister_id: Principal,
        }
        #[derive(CandidType, Deserialize)]
        struct Chunked {
            target_canister: Principal,
        }
        let is_chunked = call.key().method() == b"install_chunked_code";
        let arg = call.key().payload().to_vec();
        let find = move || match is_chunked {
            true => decode::<Chunked>(&arg).map(|it| it.target_canister),
            false => decode::<About>(&arg).map(|it| it.canister_id),
        };
        self.chore(Chore::MANAGEMENT, find).await
    }
}

fn decode<T: CandidType + DeserializeOwned>(arg: &[u8]) -> Option<T> {
    // As much as the host allows itself, so that no argument is read there that was not read here.
    let mut config = DecoderConfig::new();
    config.set_skipping_quota(arg.len() * 2 + 10_000).set_full_error_message(false);
    candid::decode_one_with_config(arg, &config).ok()
}
