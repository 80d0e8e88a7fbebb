//! An ICRC-1 token ledger. Its state is in stable memory, so an upgrade has nothing to save.

mod ledger;
mod types;

use std::cell::RefCell;

use candid::Nat;
use ic_cdk::api::{msg_caller, time};
use ic_cdk::{init, post_upgrade, query, update};

use ledger::Ledger;
use types::{Account, InitArgs, Standard, Transaction, TransferArgs, TransferError, Value};

const DECIMALS: u8 = 8;
const MAX_PAGE_TRANSACTIONS: u64 = 100;

thread_local! {
    static LEDGER: RefCell<Ledger> = RefCell::new(Ledger::open());
}

#[init]
fn init(args: InitArgs) {
    LEDGER.with_borrow_mut(|ledger| ledger.init(args, time()));
}

/// Opens the ledger now. A query's writes vanish, so otherwise each would open it again.
#[post_upgrade]
fn post_upgrade() {
    LEDGER.with(|_| ());
}

#[query]
fn icrc1_name() -> String {
    LEDGER.with_borrow(|ledger| ledger.config().name.clone())
}

#[query]
fn icrc1_symbol() -> String {
    LEDGER.with_borrow(|ledger| ledger.config().symbol.clone())
}

#[query]
fn icrc1_decimals() -> u8 {
    DECIMALS
}

#[query]
fn icrc1_fee() -> Nat {
    LEDGER.with_borrow(|ledger| ledger.config().fee.into())
}

#[query]
fn icrc1_metadata() -> Vec<(String, Value)> {
    vec![
        ("icrc1:name".to_owned(), Value::Text(icrc1_name())),
        ("icrc1:symbol".to_owned(), Value::Text(icrc1_symbol())),
        ("icrc1:decimals".to_owned(), Value::Nat(DECIMALS.into())),
        ("icrc1:fee".to_owned(), Value::Nat(icrc1_fee())),
    ]
}

#[query]
fn icrc1_total_supply() -> Nat {
    LEDGER.with_borrow(|ledger| ledger.supply().into())
}

#[query]
fn icrc1_minting_account() -> Option<Account> {
    LEDGER.with_borrow(|ledger| ledger.config().minting_account)
}

#[query]
fn icrc1_balance_of(account: Account) -> Nat {
    LEDGER.with_borrow(|ledger| ledger.balance(account).into())
}

#[query]
fn icrc1_supported_standards() -> Vec<Standard> {
    vec![Standard {
        name: "ICRC-1".to_owned(),
        url: "https://github.com/dfinity/ICRC-1".to_owned(),
    }]
}

#[query]
fn get_transactions(start: u64, length: u64) -> Vec<Transaction> {
    let page = start..start.saturating_add(length.min(MAX_PAGE_TRANSACTIONS));
    LEDGER.with_borrow(|ledger| page.map_while(|index| ledger.transaction(index)).collect())
}

#[query]
fn transaction_count() -> u64 {
    LEDGER.with_borrow(Ledger::transaction_count)
}

#[update]
fn icrc1_transfer(args: TransferArgs) -> Result<Nat, TransferError> {
    LEDGER.with_borrow_mut(|ledger| ledger.transfer(msg_caller(), args, time()).map(Nat::from))
}

interface::export!(args = "(InitArgs)");
