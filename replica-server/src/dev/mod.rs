//! The system canisters that `icp` expects of a network, for development.
//!
//! They are ordinary canisters in the starting state. So they are in every checkpoint and recording,
//! and their presence shows which kind of network a log belongs to.

mod copies;

use candid::Principal;
use host_runtime::{Install, Module, Replica, Snapshot};
use replica_trace::project::{self, NETWORK};

pub use self::copies::advice_on_missing;
use crate::builder::Settings;
use crate::error::Error;

/// Far above the ids that the IC has given out, so that a copy of any of its canisters can keep its own.
pub const FIRST_CANISTER_INDEX: u32 = 1 << 31;

/// `um5iw-rqaaa-aaaaq-qaaba-cai`
const CYCLES_LEDGER: Principal = Principal::from_slice(&[0, 0, 0, 0, 2, 16, 0, 2, 1, 1]);
/// `rkp4c-7iaaa-aaaaa-aaaca-cai`
const MINTING_CANISTER: Principal = Principal::from_slice(&[0, 0, 0, 0, 0, 0, 0, 4, 1, 1]);

pub fn install(replica: &Replica, settings: &Settings) -> Result<(), Error> {
    let install = || {
        let code = |id, bytes: &[u8]| {
            Module::new(bytes).map(|module| Install::new(&module).id(id).caller(NETWORK))
        };
        let subnet = Principal::self_authenticating(replica.root_key());
        let minting = code(MINTING_CANISTER, include_bytes!("../../canisters/minting.wat"))?
            .candid((vec![subnet],))?;
        if is_installed(&replica.snapshot()) {
            // The state comes from a checkpoint, which may have had another root key.
            return replica.reinstall(MINTING_CANISTER, &minting);
        }
        replica.install(&minting)?;
        replica
            .install(&code(CYCLES_LEDGER, include_bytes!("../../canisters/cycles.wasm.gz"))?)
            .map(drop)
    };
    install()
        .map_err(|cause| Error::new(format!("cannot install the canisters of --dev: {cause}")))?;
    settings.system_canisters.iter().try_for_each(|it| it.install(replica, settings))
}

fn is_installed(state: &Snapshot) -> bool {
    project::is_built_in(state, CYCLES_LEDGER)
}

/// A log is of one kind for good, since the kinds differ in their ids and in who can get cycles.
pub fn check_kind(state: &Snapshot, settings: &Settings) -> Result<(), Error> {
    match (is_installed(state), settings.is_dev) {
        (true, false) => {
            Err(Error::new("the state is that of a development network, so give --dev"))
        }
        (false, true) => Err(Error::new(
            "the log was begun without --dev; leave that flag out, or begin a new log",
        )),
        _ => settings.system_canisters.iter().try_for_each(|it| it.check_is_in(state)),
    }
}

/// The canister that `icp` would serve at `NAME.DOMAIN`, where the name is not an id.
pub fn canister_named(state: &Snapshot, name: &str) -> Option<Principal> {
    if name == "id.ai" {
        return Some(copies::IDENTITY);
    }
    project::canister(state, name.strip_suffix(".local")?)
}

/// Whether an update to this method creates a canister, or mints cycles for one.
pub fn mints_cycles(canister: Principal, method: &str) -> bool {
    canister == CYCLES_LEDGER && ["create_canister", "withdraw"].contains(&method)
}
