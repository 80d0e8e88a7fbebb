//! What a method's name says: whose the method is, and what a call to it installs.

use candid::{CandidType, Deserialize};
use ic_management_canister_types::{InstallChunkedCodeArgs, InstallCodeArgs};

use super::signature::decoder_for;
use crate::message::Call;

/// Compilers and frameworks add methods such as `__motoko_async_helper` and `@timer_helper`.
pub fn is_of_framework(method: &str) -> bool {
    ["__", "@", "<ic-cdk", "<ic_cdk", "_azle_", "_kybra_"]
        .iter()
        .any(|start| method.starts_with(start))
}

/// A method's name as a key of TOML.
pub fn toml_key(name: &str) -> String {
    let is_bare = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
    if !name.is_empty() && name.chars().all(is_bare) {
        return name.to_owned();
    }
    let escaped = name.chars().map(|c| match c {
        ' '..='~' if c != '"' && c != '\\' => c.to_string(),
        _ => format!("\\U{:08X}", u32::from(c)),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

/// Of a call that installs code through the management canister. With chunks, the module is empty.
pub fn install_arguments(call: &Call<'_>) -> Option<InstallCodeArgs> {
    let key = Some(call.key()).filter(|key| key.receiver().is_empty())?;
    match key.method() {
        b"install_code" => decode_as(key.payload()),
        b"install_chunked_code" => {
            let InstallChunkedCodeArgs { mode, target_canister: canister_id, arg, .. } =
                decode_as(key.payload())?;
            let (wasm_module, sender_canister_version) = (Vec::new(), None);
            Some(InstallCodeArgs { mode, canister_id, wasm_module, arg, sender_canister_version })
        }
        _ => None,
    }
}

fn decode_as<T: CandidType + for<'de> Deserialize<'de>>(bytes: &[u8]) -> Option<T> {
    candid::decode_one_with_config(bytes, &decoder_for(bytes)).ok()
}
