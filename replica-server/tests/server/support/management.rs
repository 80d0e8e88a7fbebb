//! Calls to the management canister, through an agent.

use candid::{CandidType, Decode, Deserialize, Encode, Principal};
use ic_agent::{Agent, AgentError};
use serde_bytes::ByteBuf;

use super::FIRST;

#[derive(CandidType, Deserialize)]
pub struct Canister {
    pub canister_id: Principal,
}

#[derive(CandidType)]
struct Nothing {}

#[derive(CandidType, Deserialize)]
enum Mode {
    #[serde(rename = "install")]
    Install,
}

#[derive(CandidType)]
struct InstallCode {
    mode: Mode,
    canister_id: Principal,
    wasm_module: ByteBuf,
    arg: ByteBuf,
}

pub async fn manage(
    agent: &Agent,
    method: &str,
    arg: impl CandidType,
) -> Result<Vec<u8>, AgentError> {
    let about = Decode!(&Encode!(&arg).unwrap(), Canister).map_or(FIRST, |it| it.canister_id);
    let update = agent.update(&Principal::management_canister(), method);
    update.with_effective_canister_id(about).with_arg(Encode!(&arg).unwrap()).call_and_wait().await
}

pub async fn create(agent: &Agent) -> Result<Principal, AgentError> {
    let reply = manage(agent, "provisional_create_canister_with_cycles", Nothing {}).await?;
    Ok(Decode!(&reply, Canister).unwrap().canister_id)
}

pub async fn install(agent: &Agent, canister_id: Principal, wasm: &[u8]) -> Result<(), AgentError> {
    let (wasm_module, arg) = (ByteBuf::from(wasm), ByteBuf::from(Encode!().unwrap()));
    let code = InstallCode { mode: Mode::Install, canister_id, wasm_module, arg };
    manage(agent, "install_code", code).await.map(drop)
}

/// What a refusal's body or a reject says.
pub fn cause<T: std::fmt::Debug>(result: Result<T, AgentError>) -> String {
    match result.unwrap_err() {
        AgentError::HttpError(payload) => String::from_utf8(payload.content).unwrap(),
        error => error.to_string(),
    }
}
