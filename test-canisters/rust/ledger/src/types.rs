//! The types of the ledger's interface.

use candid::{CandidType, Int, Nat, Principal};
use serde::Deserialize;
use serde_bytes::{ByteArray, ByteBuf};

pub type Subaccount = ByteArray<32>;

/// An account in the one form that it can be compared in.
pub type AccountKey = (Principal, [u8; 32]);

#[derive(CandidType, Deserialize, Clone, Copy)]
pub struct Account {
    pub owner: Principal,
    pub subaccount: Option<Subaccount>,
}

impl Account {
    /// No subaccount and 32 zero bytes name the same account.
    pub fn key(&self) -> AccountKey {
        (self.owner, self.subaccount.unwrap_or_default().into_array())
    }
}

#[derive(CandidType, Deserialize)]
pub struct InitArgs {
    pub name: String,
    pub symbol: String,
    pub fee: u128,
    pub minting_account: Account,
    pub fee_collector: Option<Account>,
    pub initial_balances: Vec<(Account, u128)>,
}

#[derive(CandidType, Deserialize)]
pub struct TransferArgs {
    pub from_subaccount: Option<Subaccount>,
    pub to: Account,
    pub amount: Nat,
    pub fee: Option<Nat>,
    pub memo: Option<ByteBuf>,
    pub created_at_time: Option<u64>,
}

#[derive(CandidType, Deserialize, Debug, PartialEq)]
pub enum TransferError {
    BadFee { expected_fee: u128 },
    BadBurn { min_burn_amount: u128 },
    InsufficientFunds { balance: u128 },
    TooOld,
    CreatedInFuture { ledger_time: u64 },
    Duplicate { duplicate_of: u128 },
    TemporarilyUnavailable,
    GenericError { error_code: u128, message: String },
}

/// A mint has no `from`, and a burn has no `to`.
#[derive(CandidType, Deserialize, Default)]
pub struct Transaction {
    pub from: Option<Account>,
    pub to: Option<Account>,
    pub amount: u128,
    pub fee: u128,
    pub memo: Option<ByteBuf>,
    pub created_at_time: Option<u64>,
    pub timestamp: u64,
}

#[derive(CandidType, Deserialize)]
pub enum Value {
    Nat(Nat),
    Int(Int),
    Text(String),
    Blob(ByteBuf),
}

#[derive(CandidType)]
pub struct Standard {
    pub name: String,
    pub url: String,
}
