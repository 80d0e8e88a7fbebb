//! The two system canisters that `icp` expects of a network, for development.
//!
//! They are ordinary canisters in the starting state. So they are in every checkpoint and recording,
//! and their presence shows which kind of network a log belongs to.

use candid::Principal;
use host_runtime::{Install, Module, Replica, Snapshot};

use crate::error::Error;

/// Far above the ids that the IC has given out, so that a copy of any of its canisters can keep its own.
pub const FIRST_CANISTER_INDEX: u32 = 1 << 31;

/// `um5iw-rqaaa-aaaaq-qaaba-cai`
const CYCLES_LEDGER: Principal = Principal::from_slice(&[0, 0, 0, 0, 2, 16, 0, 2, 1, 1]);
/// `rkp4c-7iaaa-aaaaa-aaaca-cai`
const MINTING_CANISTER: Principal = Principal::from_slice(&[0, 0, 0, 0, 0, 0, 0, 4, 1, 1]);
/// Their controller. It is of the reserved class, so no key can sign for it.
const NOBODY: Principal = Principal::from_slice(b"replica dev\x7f");

pub fn install(replica: &Replica) -> Result<(), Error> {
    let install = || {
        let code = |id, bytes: &[u8]| {
            Module::new(bytes).map(|module| Install::new(&module).id(id).caller(NOBODY))
        };
        let subnet = Principal::self_authenticating(replica.root_key());
        let minting = code(MINTING_CANISTER, include_bytes!("../canisters/minting.wat"))?
            .candid((vec![subnet],))?;
        if is_installed(&replica.snapshot()) {
            // The state comes from a checkpoint, which may have had another root key.
            return replica.reinstall(MINTING_CANISTER, &minting);
        }
        replica.install(&minting)?;
        replica
            .install(&code(CYCLES_LEDGER, include_bytes!("../canisters/cycles.wasm.gz"))?)
            .map(drop)
    };
    install().map_err(|cause| Error::new(format!("cannot install the canisters of --dev: {cause}")))
}

fn is_installed(state: &Snapshot) -> bool {
    state.controllers(CYCLES_LEDGER) == Some(&[NOBODY])
}

/// A log is of one kind for good, since the kinds differ in their ids and in who can get cycles.
pub fn check_kind(state: &Snapshot, is_dev: bool) -> Result<(), Error> {
    match (is_installed(state), is_dev) {
        (true, false) => {
            Err(Error::new("the state is that of a development network, so give --dev"))
        }
        (false, true) => Err(Error::new(
            "the log was begun without --dev; leave that flag out, or begin a new log",
        )),
        _ => Ok(()),
    }
}

/// Whether an update to this method creates a canister, or mints cycles for one.
pub fn mints_cycles(canister: Principal, method: &str) -> bool {
    canister == CYCLES_LEDGER && ["create_canister", "withdraw"].contains(&method)
}
