//! Who may manage canisters, and read what only their controllers may.
//!
//! The host knows each canister's controllers. It is for the server to say who may create a canister,
//! and for which requests being a controller counts.

use axum::http::HeaderMap;
use candid::Principal;
use host_runtime::{Call, Input, Snapshot};

use super::app::Chore;
use super::effective_id::is_management;
use super::{App, Refusal, origin};
use crate::builder::Creators;
use crate::dev;
use crate::node::Update;

/// Behind a proxy or a tunnel, loopback is the whole world. Not every one says so, which is why a
/// server is closed by default.
const PROXY_HEADERS: [&str; 4] = ["forwarded", "via", "x-forwarded-for", "x-real-ip"];
/// It is of the reserved class, so no key can sign for it.
const STRANGER: Principal = Principal::from_slice(b"stranger\x7f");

/// What a request may do, by the server's settings and by where it comes from.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// Only the named creators create canisters, and the anonymous principal controls none.
    Closed,
    /// Anybody on this machine may manage canisters, and the request comes from there.
    Local,
    /// Anybody on this machine may manage canisters, and the request comes from elsewhere.
    Foreign,
}

impl Access {
    /// Fails if `sender` may not act as a controller, even of a canister that names it as one.
    pub fn check_may_manage(self, sender: Principal) -> Result<(), Refusal> {
        match self {
            Self::Closed if sender == Principal::anonymous() => Err(Refusal::forbidden(
                "this replica lets no anonymous caller manage canisters; sign as a controller, or \
                 start it with `--creators anyone` or `--dev`",
            )),
            Self::Closed | Self::Local => Ok(()),
            Self::Foreign => Err(Refusal::forbidden(
                "a request from another site or through a proxy may not manage canisters here; to \
                 allow that, name principals in `--creators`",
            )),
        }
    }

    /// The canister itself decides what a caller may do, and cannot tell a foreign page from the
    /// developer who deployed it anonymously.
    fn check_anonymous_call(self, snapshot: &Snapshot, call: &Call<'_>) -> Result<(), Refusal> {
        if self != Self::Foreign || call.key().source() != Principal::anonymous().as_slice() {
            return Ok(());
        }
        let canister = Principal::from_slice(call.key().receiver());
        let reads_caller = snapshot.module(canister).is_some_and(|it| it.may_read(Input::Caller));
        match reads_caller && controls(snapshot, Principal::anonymous(), canister) {
            false => Ok(()),
            true => Err(Refusal::forbidden(format!(
                "the anonymous principal controls canister {canister}, so another site or a proxy \
                 may not call it anonymously; sign the call, or give the canister another controller"
            ))),
        }
    }
}

pub fn is_proxied(headers: &HeaderMap) -> bool {
    PROXY_HEADERS.iter().any(|name| headers.contains_key(*name))
}

fn controls(snapshot: &Snapshot, principal: Principal, canister: Principal) -> bool {
    snapshot.controllers(canister).is_some_and(|controllers| controllers.contains(&principal))
}

impl App {
    pub fn access(&self, headers: &HeaderMap) -> Access {
        let settings = &self.node.settings;
        if !settings.is_open() {
            return Access::Closed;
        }
        match !is_proxied(headers) && origin::is_local(headers, &settings.gateway_domain) {
            true => Access::Local,
            false => Access::Foreign,
        }
    }

    pub fn check_update(
        &self,
        access: Access,
        snapshot: &Snapshot,
        update: &Update,
    ) -> Result<(), Refusal> {
        let (settings, sender) = (&self.node.settings, update.sender.0);
        let manages = update.canister.0 == Principal::management_canister();
        let mints = match manages {
            true => update.method.starts_with("provisional_"),
            false => settings.is_dev && dev::mints_cycles(update.canister.0, &update.method),
        };
        if !(manages || mints) {
            return access.check_anonymous_call(snapshot, &update.call());
        }
        access.check_may_manage(sender)?;
        let is_named =
            matches!(&settings.creators, Some(Creators::Only(named)) if named.contains(&sender));
        match !mints || is_named || access == Access::Local {
            true => Ok(()),
            false => Err(Refusal::forbidden(format!(
                "{sender} is not among those who may create canisters on this replica; start it \
                 with `--creators {sender}`, or on loopback with `--creators anyone`"
            ))),
        }
    }

    /// `snapshot` must be the one that will answer the query.
    pub async fn check_query(
        &self,
        access: Access,
        snapshot: &Snapshot,
        call: &Call<'static>,
    ) -> Result<(), Refusal> {
        match is_management(call) {
            true => Box::pin(self.check_management_query(access, snapshot, call)).await,
            false => access.check_anonymous_call(snapshot, call),
        }
    }

    /// A controller that may not manage can still read what anybody can.
    async fn check_management_query(
        &self,
        access: Access,
        snapshot: &Snapshot,
        call: &Call<'static>,
    ) -> Result<(), Refusal> {
        let sender = Principal::from_slice(call.key().source());
        let Err(refusal) = access.check_may_manage(sender) else { return Ok(()) };
        if !self.managed_canister(call).await?.is_some_and(|it| controls(snapshot, sender, it)) {
            return Ok(());
        }
        let (snapshot, call) = (snapshot.clone(), call.clone().caller(STRANGER));
        let is_public = move || snapshot.inspect(&call).is_ok_and(|it| it.response.reply().is_ok());
        self.chore(Chore::MANAGEMENT, is_public).await?.then_some(()).ok_or(refusal)
    }
}
