//! The part of the IC's cycles ledger that `icp` needs to create, top up and delete canisters.
//!
//! Every account starts with the same balance, and there are no fees. The cycles that an account spends
//! are minted by the management canister's provisional methods.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use candid::{CandidType, Deserialize, Nat, Principal};
use ic_cdk::api::{msg_caller, msg_cycles_accept, msg_cycles_available};
use ic_cdk::call::Call;
use ic_cdk::{query, update};
use ic_management_canister_types::{
    CanisterIdRecord, CanisterSettings, ProvisionalCreateCanisterWithCyclesArgs,
    ProvisionalTopUpCanisterArgs,
};

const FIRST_BALANCE: u128 = 1_000_000_000_000_000_000;

type Subaccount = [u8; 32];
type AccountKey = (Principal, Subaccount);

thread_local! {
    static BALANCES: RefCell<BTreeMap<AccountKey, u128>> = RefCell::default();
    static BLOCKS: Cell<u64> = const { Cell::new(0) };
}

#[derive(CandidType, Deserialize)]
struct Account {
    owner: Principal,
    subaccount: Option<Subaccount>,
}

#[derive(CandidType, Deserialize)]
struct CreateArgs {
    from_subaccount: Option<Subaccount>,
    amount: Nat,
    creation_args: Option<CreationArgs>,
}

#[derive(CandidType, Deserialize)]
struct CreationArgs {
    settings: Option<CanisterSettings>,
}

#[derive(CandidType)]
struct Created {
    block_id: u128,
    canister_id: Principal,
}

#[derive(CandidType, Deserialize)]
struct WithdrawArgs {
    from_subaccount: Option<Subaccount>,
    amount: Nat,
    to: Principal,
}

#[derive(CandidType, Deserialize)]
struct DepositArgs {
    to: Account,
}

#[derive(CandidType)]
struct Deposited {
    block_index: u128,
    balance: u128,
}

/// The cases that the real ledger's two error types have in common.
#[derive(CandidType)]
enum Error {
    InsufficientFunds { balance: u128 },
    GenericError { message: String, error_code: u128 },
}

fn balance(account: AccountKey) -> u128 {
    BALANCES.with_borrow(|all| all.get(&account).copied().unwrap_or(FIRST_BALANCE))
}

fn set_balance(account: AccountKey, cycles: u128) {
    BALANCES.with_borrow_mut(|all| all.insert(account, cycles));
}

fn credit(account: AccountKey, cycles: u128) {
    set_balance(account, balance(account).saturating_add(cycles));
}

fn next_block() -> u128 {
    BLOCKS.replace(BLOCKS.get() + 1).into()
}

/// Charges the caller for a call to the management canister, and refunds it if the call fails.
/// Returns the number of the payment, and the reply.
async fn pay_for<T: CandidType + for<'de> Deserialize<'de>>(
    subaccount: Option<Subaccount>,
    amount: &Nat,
    method: &str,
    arg: impl CandidType,
) -> Result<(u128, T), Error> {
    let account = (msg_caller(), subaccount.unwrap_or_default());
    let balance = balance(account);
    let amount = u128::try_from(&amount.0)
        .ok()
        .filter(|amount| *amount <= balance)
        .ok_or(Error::InsufficientFunds { balance })?;

    set_balance(account, balance - amount);
    let call = Call::unbounded_wait(Principal::management_canister(), method).with_arg(arg);
    match call.await {
        Ok(reply) => Ok((next_block(), reply.candid().expect("the host's own type"))),
        Err(cause) => {
            credit(account, amount);
            Err(Error::GenericError {
                message: cause.to_string(),
                error_code: 0,
            })
        }
    }
}

#[query]
fn icrc1_balance_of(account: Account) -> u128 {
    balance((account.owner, account.subaccount.unwrap_or_default()))
}

#[query]
fn icrc1_decimals() -> u8 {
    12
}

#[query]
fn icrc1_symbol() -> &'static str {
    "TCYCLES"
}

#[update]
async fn create_canister(args: CreateArgs) -> Result<Created, Error> {
    let settings = args.creation_args.and_then(|it| it.settings);
    let mut settings = settings.unwrap_or_default();
    settings.controllers.get_or_insert(vec![msg_caller()]);
    let create = ProvisionalCreateCanisterWithCyclesArgs {
        amount: Some(args.amount.clone()),
        settings: Some(settings),
        ..Default::default()
    };
    let method = "provisional_create_canister_with_cycles";
    let (block_id, CanisterIdRecord { canister_id }) =
        pay_for(args.from_subaccount, &args.amount, method, create).await?;
    Ok(Created {
        block_id,
        canister_id,
    })
}

#[update]
async fn withdraw(args: WithdrawArgs) -> Result<u128, Error> {
    let top_up = ProvisionalTopUpCanisterArgs {
        canister_id: args.to,
        amount: args.amount.clone(),
    };
    let method = "provisional_top_up_canister";
    let (block, ()) = pay_for(args.from_subaccount, &args.amount, method, top_up).await?;
    Ok(block)
}

/// Before `icp` deletes a canister, it has that canister send its cycles here.
#[update]
fn deposit(DepositArgs { to }: DepositArgs) -> Deposited {
    let account = (to.owner, to.subaccount.unwrap_or_default());
    credit(account, msg_cycles_accept(msg_cycles_available()));
    Deposited {
        block_index: next_block(),
        balance: balance(account),
    }
}
