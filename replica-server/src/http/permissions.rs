//! Who may manage canisters.
//!
//! The host lets only controllers manage one. It is for the server to say who may make one, and whether
//! the anonymous principal, which is everybody, counts as a controller.

use std::sync::Once;

use axum::http::HeaderMap;
use candid::{CandidType, DecoderConfig, Deserialize, Principal};

use super::{App, Refusal};
use crate::builder::Creators;
use crate::dev;
use crate::node::Update;

/// Behind a proxy, loopback is the whole world.
const PROXY_HEADERS: [&str; 4] = ["forwarded", "via", "x-forwarded-for", "x-real-ip"];

impl App {
    /// Whether the request may come from anybody, and still do all that a developer does.
    pub fn is_open_to(&self, headers: &HeaderMap) -> bool {
        self.creators == Creators::Anyone
            && !PROXY_HEADERS.iter().any(|it| headers.contains_key(*it))
    }

    pub fn check_permission(&self, headers: &HeaderMap, update: &Update) -> Result<(), Refusal> {
        let sender = update.sender.0;
        let manages = update.canister.0 == Principal::management_canister();
        let mints = match manages {
            true => update.method.starts_with("provisional_"),
            false => {
                self.node.settings.is_dev && dev::mints_cycles(update.canister.0, &update.method)
            }
        };
        if !(manages || mints) || self.is_open_to(headers) {
            return Ok(());
        }
        if sender == Principal::anonymous() {
            return Err(Refusal::forbidden(
                "this replica lets no anonymous caller manage canisters",
            ));
        }
        let is_creator =
            matches!(&self.creators, Creators::Only(creators) if creators.contains(&sender));
        match is_creator || !mints {
            true => Ok(()),
            false => Err(Refusal::forbidden(format!(
                "{sender} is not among those who may create canisters on this replica"
            ))),
        }
    }

    pub fn warn_of_anonymous_controllers(&self) {
        let snapshot = &self.node.head.load().state.snapshot;
        let is_everybodys = |id: &Principal| {
            snapshot.controllers(*id).is_some_and(|it| it.contains(&Principal::anonymous()))
        };
        if self.creators != Creators::Anyone
            && let Some(id) = snapshot.canisters().find(is_everybodys)
        {
            tracing::warn!(
                "the anonymous principal controls canister {id}, whose own code may therefore take \
                 anybody for a controller; give its install a `caller`"
            );
        }
    }
}

/// A call to the management canister goes to the URL of the canister that it is about, so that a proxy
/// can go by the URL.
pub fn check_effective_canister(update: &Update, in_url: Principal) -> Result<(), Refusal> {
    #[derive(CandidType, Deserialize)]
    struct About {
        canister_id: Principal,
    }
    if update.canister.0 != Principal::management_canister() {
        return Ok(());
    }
    // As much as the host allows itself, so that no argument is read there that was not read here.
    let (mut config, skipping) = (DecoderConfig::new(), update.arg.len() * 2 + 10_000);
    config.set_skipping_quota(skipping).set_full_error_message(false);
    match candid::decode_one_with_config(&update.arg, &config) {
        Ok(About { canister_id }) if canister_id != in_url => Err(Refusal::bad_request(format!(
            "the call is about canister {canister_id}, and the URL names {in_url}"
        ))),
        _ => Ok(()),
    }
}

/// The IC takes only one kind of call on a subnet's route. Clients may rely on more here by now.
pub fn warn_unless_creation(update: &Update, in_url: Principal, subnet: Principal) {
    static OTHER_CALL: Once = Once::new();
    static OTHER_SUBNET: Once = Once::new();
    let creates = ["create_canister", "provisional_create_canister_with_cycles"];
    let refusal = "the IC would refuse a call on the subnet's route";
    if update.canister.0 != Principal::management_canister() || !creates.contains(&&*update.method)
    {
        OTHER_CALL.call_once(|| tracing::warn!("{refusal}: it does not create a canister"));
    } else if in_url != subnet {
        OTHER_SUBNET
            .call_once(|| tracing::warn!("{refusal}: the subnet is {subnet}, not {in_url}"));
    }
}
