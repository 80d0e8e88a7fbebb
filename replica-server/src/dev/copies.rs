//! The user's copies of DFINITY's canisters, installed under the ids that apps and `icp` expect.

use std::fmt::Display;
use std::path::Path;

use candid::Principal;
use host_runtime::{Install, Module, Replica, Snapshot};
use replica_trace::encode_arguments;
use replica_trace::project::NETWORK;
use replica_trace::steps::Files;

use crate::builder::{Settings, SystemCanister};
use crate::error::Error;

/// `uqzsh-gqaaa-aaaaq-qaada-cai`, which has the sign-in page.
pub const IDENTITY: Principal = Principal::from_slice(&[0, 0, 0, 0, 2, 16, 0, 6, 1, 1]);
/// `rdmx6-jaaaa-aaaaa-aaadq-cai`
const IDENTITY_BACKEND: Principal = Principal::from_slice(&[0, 0, 0, 0, 0, 0, 0, 7, 1, 1]);
/// `ryjl3-tyaaa-aaaaa-aaaba-cai`
const ICP_LEDGER: Principal = Principal::from_slice(&[0, 0, 0, 0, 0, 0, 0, 2, 1, 1]);
/// `a4gq6-oaaaa-aaaab-qaa4q-cai`
const CANDID_UI: Principal = Principal::from_slice(&[0, 0, 0, 0, 0, 48, 0, 57, 1, 1]);

/// Each id with what belongs there, and the flag that puts it there.
const FLAGS: [(Principal, &str, &str); 4] = [
    (IDENTITY, "Internet Identity", "--internet-identity"),
    (IDENTITY_BACKEND, "the backend of Internet Identity", "--internet-identity"),
    (ICP_LEDGER, "the ICP ledger", "--icp-ledger"),
    (CANDID_UI, "the Candid UI", "--candid-ui"),
];

/// The governance canister mints, as on the IC. The other account is the anonymous principal's.
const LEDGER_ARG: &str = r#"(variant { Init = record {
    minting_account = "082ecf2e3f647ac600f43f38a68342fba5b8e68b085f02592b77f39808a8d2b5";
    icrc1_minting_account = opt record { owner = principal "rrkah-fqaaa-aaaaa-aaaaq-cai" };
    initial_values = vec { record {
        "1c7a48ba6a562aa9eaa2481a9049cdf0433b9738c992d698c31d8abf89cadc79";
        record { e8s = 100_000_000_000_000 : nat64 };
    } };
    send_whitelist = vec {};
    token_symbol = opt "ICP";
    token_name = opt "Internet Computer";
    feature_flags = opt record { icrc2 = true };
} })"#;

impl SystemCanister {
    fn id_and_file(&self) -> (Principal, &Path) {
        match self {
            Self::InternetIdentity(file) => (IDENTITY, file),
            Self::InternetIdentityBackend(file) => (IDENTITY_BACKEND, file),
            Self::IcpLedger(file) => (ICP_LEDGER, file),
            Self::CandidUi(file) => (CANDID_UI, file),
        }
    }

    /// A canister that the starting state has under the id already stays.
    pub(super) fn install(&self, replica: &Replica, settings: &Settings) -> Result<(), Error> {
        let (id, _) = self.id_and_file();
        if replica.snapshot().controllers(id).is_some() {
            return Ok(());
        }
        let arg = encode_arguments(None, "", &self.arg(settings)).map_err(|it| self.failure(it))?;
        let install = Install::new(&self.module()?).id(id).caller(NETWORK).arg(arg);
        replica.install(&install).map(drop).map_err(|it| self.failure(it))
    }

    fn module(&self) -> Result<Module, Error> {
        Files::here().module(self.id_and_file().1).map_err(|it| self.failure(it))
    }

    fn failure(&self, cause: impl Display) -> Error {
        let (id, file) = self.id_and_file();
        let (name, _) = described(id).unwrap_or_default();
        Error::new(format!("cannot install {} as {name}: {cause:#}", file.display()))
    }

    fn arg(&self, settings: &Settings) -> String {
        match self {
            Self::InternetIdentity(_) | Self::InternetIdentityBackend(_) => identity_arg(settings),
            Self::IcpLedger(_) => LEDGER_ARG.to_owned(),
            Self::CandidUi(_) => "()".to_owned(),
        }
    }

    pub(super) fn check_is_in(&self, state: &Snapshot) -> Result<(), Error> {
        let (id, _) = self.id_and_file();
        let (name, flag) = described(id).unwrap_or_default();
        let flaw = match state.module(id) {
            Some(module) if module.sha256() == self.module()?.sha256() => return Ok(()),
            Some(_) => "with another module for",
            None => "without",
        };
        Err(Error::new(format!(
            "the log was begun {flaw} {name}; leave {flag} out, or begin a new log"
        )))
    }
}

/// One argument suits all releases, since Candid skips a field that a release does not have, and takes a
/// value for an `opt` of it.
fn identity_arg(settings: &Settings) -> String {
    let is_backend = |it: &_| matches!(it, SystemCanister::InternetIdentityBackend(_));
    let backend =
        if settings.system_canisters.iter().any(is_backend) { IDENTITY_BACKEND } else { IDENTITY };
    let host = format!("{}:{}", settings.gateway_domain, settings.listen.port());
    format!(
        r#"(record {{
            backend_canister_id = principal "{backend}";
            backend_origin = "http://{backend}.{host}";
            related_origins = opt vec {{ "http://id.ai.{host}"; "http://{IDENTITY}.{host}" }};
            fetch_root_key = opt true;
            dev_csp = opt true;
            dummy_auth = opt opt record {{ prompt_for_index = true }};
            captcha_config = opt record {{
                max_unsolved_captchas = 50 : nat64;
                captcha_trigger = variant {{ Static = variant {{ CaptchaDisabled }} }};
            }};
        }})"#
    )
}

fn described(id: Principal) -> Option<(&'static str, &'static str)> {
    FLAGS.iter().find(|(known, ..)| *known == id).map(|&(_, name, flag)| (name, flag))
}

/// What to tell somebody who asks for one of these canisters on a network that lacks it.
pub fn advice_on_missing(state: &Snapshot, id: Principal) -> Option<String> {
    let (name, flag) = described(id).filter(|_| state.controllers(id).is_none())?;
    if id == IDENTITY_BACKEND && state.controllers(IDENTITY).is_some() {
        return Some(format!("this network's Internet Identity is one canister, {IDENTITY}"));
    }
    Some(format!(
        "this is the address of {name}, which does not come with the network; begin one with \
         {flag} FILE, where FILE is your copy of DFINITY's module"
    ))
}
