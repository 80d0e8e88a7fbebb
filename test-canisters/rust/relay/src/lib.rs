//! Calls other canisters and the management canister, and fails in the ways that callers do.

use std::cell::Cell;

use candid::{CandidType, Nat, Principal};
use futures_util::future::join_all;
use ic_cdk::api::{self, canister_self};
use ic_cdk::call::{Call, CallFailed, RejectCode};
use ic_cdk::{inspect_message, query, trap, update};
use ic_cdk_management_canister::{
    CanisterInstallMode, CanisterStatusArgs, CreateCanisterArgs, InstallCodeArgs, canister_status,
    create_canister_with_extra_cycles, install_code, raw_rand,
};
use serde_bytes::ByteBuf;

/// What a child gets on top of the fee for creating it.
const CHILD_CYCLES: u128 = 1_000_000_000_000;

#[derive(CandidType)]
struct Reject {
    code: u32,
    message: String,
}

impl From<CallFailed> for Reject {
    fn from(failure: CallFailed) -> Self {
        match failure {
            CallFailed::CallRejected(reject) => Self {
                code: reject.raw_reject_code(),
                message: reject.reject_message().to_owned(),
            },
            // The call never left, so the system gave it no code.
            unsent => Self {
                code: RejectCode::SysTransient as u32,
                message: unsent.to_string(),
            },
        }
    }
}

thread_local! {
    static LOCKED: Cell<bool> = const { Cell::new(false) };
}

/// Held across an `await`. After a trap, only the cleanup callback can release it.
struct Lock;

impl Lock {
    fn acquire() -> Self {
        if LOCKED.replace(true) {
            trap("already locked");
        }
        Self
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        LOCKED.set(false);
    }
}

#[inspect_message]
fn inspect_message() {
    if api::msg_method_name() != "forbidden" {
        api::accept_message();
    }
}

async fn send(call: Call<'_, '_>, arg: ByteBuf) -> Result<ByteBuf, Reject> {
    let reply = call.take_raw_args(arg.into_vec()).await?;
    Ok(reply.into_bytes().into())
}

#[update]
async fn forward(
    callee: Principal,
    method: String,
    arg: ByteBuf,
    cycles: u128,
) -> Result<ByteBuf, Reject> {
    let call = Call::unbounded_wait(callee, &method).with_cycles(cycles);
    send(call, arg).await
}

#[update]
async fn forward_bounded(
    callee: Principal,
    method: String,
    arg: ByteBuf,
    timeout_seconds: u32,
) -> Result<ByteBuf, Reject> {
    let call = Call::bounded_wait(callee, &method).change_timeout(timeout_seconds);
    send(call, arg).await
}

#[query(composite = true)]
async fn forward_query(callee: Principal, method: String, arg: ByteBuf) -> Result<ByteBuf, Reject> {
    send(Call::unbounded_wait(callee, &method), arg).await
}

#[query(composite = true)]
async fn total_len(stores: Vec<Principal>) -> u64 {
    let lens = stores.into_iter().map(|store| async move {
        let reply = Call::unbounded_wait(store, "len").await;
        let reply = reply.expect("the store replies");
        reply.candid::<u64>().expect("`len` returns a nat64")
    });
    join_all(lens).await.into_iter().sum()
}

#[update]
fn accept(cycles: u128) -> u128 {
    api::msg_cycles_accept(cycles)
}

#[update]
async fn trap_after_call() {
    let _lock = Lock::acquire();
    ping(canister_self()).await;
    trap("trapped after the call");
}

#[query]
fn is_locked() -> bool {
    LOCKED.get()
}

/// Never settles, although each of its messages is short.
#[update]
async fn ping_forever(peer: Principal) {
    loop {
        ping(peer).await;
    }
}

async fn ping(peer: Principal) {
    Call::unbounded_wait(peer, "noop")
        .await
        .expect("the peer replies");
}

#[update]
fn noop() {}

#[update]
async fn random() -> ByteBuf {
    raw_rand().await.expect("raw_rand succeeds").into()
}

#[update]
async fn spawn_child(wasm: ByteBuf, arg: ByteBuf) -> Principal {
    let child = create_canister_with_extra_cycles(&CreateCanisterArgs::default(), CHILD_CYCLES)
        .await
        .expect("create_canister succeeds")
        .canister_id;
    install_code(&InstallCodeArgs {
        mode: CanisterInstallMode::Install,
        canister_id: child,
        wasm_module: wasm.into_vec(),
        arg: arg.into_vec(),
    })
    .await
    .expect("install_code succeeds");
    child
}

#[update]
async fn child_cycles(child: Principal) -> Nat {
    canister_status(&CanisterStatusArgs { canister_id: child })
        .await
        .expect("canister_status succeeds")
        .cycles
}

#[query]
fn env(name: String) -> Option<String> {
    // Asking for the value of a missing variable traps.
    api::env_var_name_exists(&name).then(|| api::env_var_value(&name))
}

#[query]
fn say(text: String) {
    ic_cdk::println!("{text}");
}

#[query]
fn panic_with(message: String) {
    panic!("{message}");
}

/// Only a canister can call this, since calls between canisters are not inspected.
#[update]
fn forbidden() {}

interface::export!();
