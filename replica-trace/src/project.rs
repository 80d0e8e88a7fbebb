//! The canisters of a local network, as the project that was deployed to it knows them.

use candid::Principal;
use host_runtime::{Call, Snapshot};

/// The controller of the canisters that the network brings. It is of the reserved class, so no key can sign for it.
pub const NETWORK: Principal = Principal::from_slice(b"replica dev\x7f");

/// `icp` gives each canister such a variable for each canister of its project.
const ID_VARIABLE: &str = "PUBLIC_CANISTER_ID:";

/// Whether the canister comes with the network, and is no part of the project.
pub fn is_built_in(state: &Snapshot, canister: Principal) -> bool {
    state.controllers(canister) == Some(&[NETWORK])
}

/// Whether the query is one that `icp` sends for itself, or is for a canister of the network.
pub fn is_of_tool(state: &Snapshot, query: &Call<'_>) -> bool {
    let key = query.key();
    let canister = Principal::from_slice(key.receiver());
    // It finds out whether a canister has pages by asking for one with no arguments.
    let is_probe = key.method().starts_with(b"<icp-cli")
        || (key.method(), key.payload()) == (b"http_request", b"DIDL\0\0");
    is_probe || canister == Principal::management_canister() || is_built_in(state, canister)
}

/// The canister's name in `icp.yaml`.
pub fn name(state: &Snapshot, canister: Principal) -> Option<&str> {
    let mut own =
        state.environment(canister).filter(|(_, id)| Principal::from_text(id) == Ok(canister));
    own.find_map(|(variable, _)| variable.strip_prefix(ID_VARIABLE))
}

/// The latest canister with this name, in any letter case.
pub fn canister(state: &Snapshot, wanted: &str) -> Option<Principal> {
    state
        .canisters()
        .filter(|id| name(state, *id).is_some_and(|it| it.eq_ignore_ascii_case(wanted)))
        .last()
}
