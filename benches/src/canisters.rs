//! The test canisters, installed and filled.

use std::time::Duration;

use host_runtime::{Call, Install, Module, Principal, Replica, Tracking};
use test_canisters::ledger::{Account, InitArgs, Transfer, TransferResult};

/// The time between two blocks.
pub const BLOCK: Duration = Duration::from_secs(1);

/// An empty replica at this level.
pub fn replica(level: Tracking) -> Replica {
    Replica::builder().tracking(level).build()
}

/// The install of a test canister, without its argument.
pub fn install(name: &str) -> Install {
    Install::new(&Module::new(test_canisters::wasm(name)).expect("a valid module"))
}

/// The user with this number.
pub fn user(number: usize) -> Principal {
    Principal::from_slice(&(number as u64).to_be_bytes())
}

/// The install of a ledger on which the first users have enough for any benchmark.
pub fn ledger(accounts: usize) -> Install {
    install("ledger").arg(ledger_arg(accounts))
}

/// The argument of that install.
pub fn ledger_arg(accounts: usize) -> Vec<u8> {
    candid::encode_one(InitArgs::new((0..accounts).map(user), 100_000_000)).expect("it encodes")
}

/// A user's query for their own balance.
pub fn balance_of(ledger: Principal, owner: Principal) -> Call<'static> {
    let call = Call::new(ledger, "icrc1_balance_of").candid((Account::from(owner),));
    call.expect("it encodes").caller(owner)
}

/// Moves one token, which must succeed.
pub fn transfer(replica: &Replica, ledger: Principal, from: Principal, to: Principal) {
    let call = Call::new(ledger, "icrc1_transfer").candid((Transfer { to: to.into(), amount: 1 },));
    let response = replica.update(&call.expect("it encodes").caller(from)).expect("it settles");
    response.decode::<TransferResult>().expect("a reply").expect("a transfer");
}

/// Half an hour from now.
pub fn event_start(replica: &Replica) -> u64 {
    replica.time().0 + 1_800_000_000_000
}

/// Installs a build of the event, which starts in half an hour.
pub fn event(replica: &Replica, build: &str) -> Principal {
    let start = event_start(replica);
    replica.install(&install(build).candid((start,)).expect("it encodes")).expect("it installs")
}

/// Installs a store with `count` values of `size` bytes, under the keys `key-00000000` and up.
pub fn store(replica: &Replica, count: u32, size: u32) -> Principal {
    let store = replica.install(&install("store")).expect("it installs");
    assert!(fill(replica, store, count, size) >= u64::from(count) * u64::from(size));
    store
}

/// Adds values to a store, and returns the size of its heap in bytes.
pub fn fill(replica: &Replica, store: Principal, count: u32, size: u32) -> u64 {
    let fill = Call::new(store, "fill").candid((count, size)).expect("it encodes");
    replica.update(&fill).and_then(|reply| reply.decode()).expect("it fills")
}
