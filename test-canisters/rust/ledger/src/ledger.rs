//! The books, all in stable memory, and the rules of a transfer.

use std::borrow::Cow;

use candid::{CandidType, Principal};
use ic_stable_structures::memory_manager::{MemoryId, MemoryManager, VirtualMemory};
use ic_stable_structures::storable::Bound;
use ic_stable_structures::{DefaultMemoryImpl, StableBTreeMap, StableCell, StableLog, Storable};
use serde::Deserialize;
use sha2::{Digest, Sha256};

use crate::types::{Account, AccountKey, InitArgs, Transaction, TransferArgs, TransferError};

const MINUTE_NANOS: u64 = 60 * 1_000_000_000;
/// How long a request is remembered, so that sending it again does no harm.
const WINDOW_NANOS: u64 = 24 * 60 * MINUTE_NANOS;
/// How far a client's clock may be off.
const DRIFT_NANOS: u64 = 2 * MINUTE_NANOS;
const MAX_MEMO_BYTES: usize = 32;
/// Bounds the work of the first transfer after a quiet day.
const MAX_FORGOTTEN_PER_TRANSFER: usize = 16;
/// The default of 128 would reserve 8 MiB for each structure of an empty ledger.
const BUCKET_PAGES: u16 = 1;

type Memory = VirtualMemory<DefaultMemoryImpl>;

/// A request's `created_at_time` and hash. The time is first, so the oldest sorts first.
type RequestKey = (u64, [u8; 32]);

#[derive(CandidType, Deserialize, Default)]
pub struct Config {
    pub name: String,
    pub symbol: String,
    pub fee: u128,
    pub minting_account: Option<Account>,
    /// Without one, fees are burned.
    pub fee_collector: Option<Account>,
}

pub struct Ledger {
    config: StableCell<Config, Memory>,
    /// The sum of all balances. It fits a `u128`, so no balance can overflow.
    supply: StableCell<u128, Memory>,
    balances: StableBTreeMap<AccountKey, u128, Memory>,
    log: StableLog<Transaction, Memory, Memory>,
    /// Where in the log each recent request ended up.
    recent: StableBTreeMap<RequestKey, u64, Memory>,
}

impl Ledger {
    /// Opens the ledger in stable memory, or an empty one if there is none.
    pub fn open() -> Self {
        let manager =
            MemoryManager::init_with_bucket_size(DefaultMemoryImpl::default(), BUCKET_PAGES);
        let memory = |id| manager.get(MemoryId::new(id));
        Self {
            config: StableCell::init(memory(0), Config::default()),
            supply: StableCell::init(memory(1), 0),
            balances: StableBTreeMap::init(memory(2)),
            log: StableLog::init(memory(3), memory(4)),
            recent: StableBTreeMap::init(memory(5)),
        }
    }

    pub fn init(&mut self, args: InitArgs, now: u64) {
        self.config.set(Config {
            name: args.name,
            symbol: args.symbol,
            fee: args.fee,
            minting_account: Some(args.minting_account),
            fee_collector: args.fee_collector,
        });
        for (account, amount) in args.initial_balances {
            let mint = Transaction {
                to: self.holder(account),
                amount,
                timestamp: now,
                ..Transaction::default()
            };
            self.apply(&mint).expect("initial balances can be minted");
        }
    }

    pub fn config(&self) -> &Config {
        self.config.get()
    }

    pub fn supply(&self) -> u128 {
        *self.supply.get()
    }

    pub fn balance(&self, account: Account) -> u128 {
        self.balances.get(&account.key()).unwrap_or(0)
    }

    pub fn transaction(&self, index: u64) -> Option<Transaction> {
        self.log.get(index)
    }

    pub fn transaction_count(&self) -> u64 {
        self.log.len()
    }

    /// Returns the index of the new transaction. An error leaves everything as it was.
    pub fn transfer(
        &mut self,
        caller: Principal,
        args: TransferArgs,
        now: u64,
    ) -> Result<u64, TransferError> {
        if args.memo.as_ref().map_or(0, |memo| memo.len()) > MAX_MEMO_BYTES {
            return Err(refusal("the memo is longer than 32 bytes"));
        }
        let request = self.deduplicate(caller, &args, now)?;
        let from = self.holder(Account {
            owner: caller,
            subaccount: args.from_subaccount,
        });
        let to = self.holder(args.to);
        // Minting and burning are free.
        let fee = from.and(to).map_or(0, |_| self.config().fee);
        if args.fee.is_some_and(|offered| offered != fee) {
            return Err(TransferError::BadFee { expected_fee: fee });
        }
        let amount = u128::try_from(args.amount.0).map_err(|_| self.unaffordable(from))?;

        let index = self.apply(&Transaction {
            from,
            to,
            amount,
            fee,
            memo: args.memo,
            created_at_time: args.created_at_time,
            timestamp: now,
        })?;
        if let Some(request) = request {
            self.recent.insert(request, index);
        }
        self.forget_old_requests(now);
        Ok(index)
    }

    /// `None` for the minting account, which holds nothing.
    fn holder(&self, account: Account) -> Option<Account> {
        let minter = self.config().minting_account.map(|minter| minter.key());
        (minter != Some(account.key())).then_some(account)
    }

    /// Returns the key to remember the request by. Only one with a `created_at_time` has a key.
    fn deduplicate(
        &self,
        caller: Principal,
        args: &TransferArgs,
        now: u64,
    ) -> Result<Option<RequestKey>, TransferError> {
        let Some(created) = args.created_at_time else {
            return Ok(None);
        };
        if is_too_old(created, now) {
            return Err(TransferError::TooOld);
        }
        if created.saturating_sub(now) > DRIFT_NANOS {
            return Err(TransferError::CreatedInFuture { ledger_time: now });
        }
        let encoded = candid::encode_args((caller, args)).expect("a request encodes");
        let key = (created, Sha256::digest(encoded).into());
        match self.recent.get(&key) {
            Some(index) => Err(TransferError::Duplicate {
                duplicate_of: index.into(),
            }),
            None => Ok(Some(key)),
        }
    }

    fn forget_old_requests(&mut self, now: u64) {
        for _ in 0..MAX_FORGOTTEN_PER_TRANSFER {
            match self.recent.first_key_value() {
                Some(((created, _), _)) if is_too_old(created, now) => self.recent.pop_first(),
                _ => break,
            };
        }
    }

    fn apply(&mut self, transaction: &Transaction) -> Result<u64, TransferError> {
        let (amount, fee) = (transaction.amount, transaction.fee);
        let mut supply = self.supply();
        match (transaction.from, transaction.to) {
            (None, None) => return Err(refusal("the minting account cannot mint to itself")),
            (None, Some(_)) => {
                supply
                    .checked_add(amount)
                    .ok_or_else(|| self.unaffordable(None))?;
            }
            // Or free burns could fill the log.
            (Some(_), None) if amount < self.config().fee => {
                return Err(TransferError::BadBurn {
                    min_burn_amount: self.config().fee,
                });
            }
            (Some(from), _) => {
                let left = (self.balance(from).checked_sub(amount))
                    .and_then(|left| left.checked_sub(fee))
                    .ok_or_else(|| self.unaffordable(Some(from)))?;
                self.set_balance(from, left);
                supply -= amount + fee;
            }
        }
        let collector = self.config().fee_collector;
        let collector = collector.and_then(|account| self.holder(account));
        for (account, credit) in [(transaction.to, amount), (collector, fee)] {
            if let Some(account) = account {
                self.set_balance(account, self.balance(account) + credit);
                supply += credit;
            }
        }
        self.supply.set(supply);
        Ok(self.log.append(transaction).expect("the log has room"))
    }

    fn set_balance(&mut self, account: Account, balance: u128) {
        match balance {
            0 => self.balances.remove(&account.key()),
            _ => self.balances.insert(account.key(), balance),
        };
    }

    fn unaffordable(&self, from: Option<Account>) -> TransferError {
        match from {
            Some(from) => TransferError::InsufficientFunds {
                balance: self.balance(from),
            },
            None => refusal("the total supply would not fit in 128 bits"),
        }
    }
}

fn is_too_old(created: u64, now: u64) -> bool {
    now.saturating_sub(created) > WINDOW_NANOS + DRIFT_NANOS
}

fn refusal(message: &str) -> TransferError {
    TransferError::GenericError {
        error_code: 0,
        message: message.to_owned(),
    }
}

/// Candid lets a later version add optional fields and still read the old records.
macro_rules! store_as_candid {
    ($type:ty) => {
        impl Storable for $type {
            const BOUND: Bound = Bound::Unbounded;

            fn to_bytes(&self) -> Cow<'_, [u8]> {
                candid::encode_one(self).expect("a record encodes").into()
            }

            fn into_bytes(self) -> Vec<u8> {
                self.to_bytes().into_owned()
            }

            fn from_bytes(bytes: Cow<[u8]>) -> Self {
                candid::decode_one(&bytes).expect("a stored record decodes")
            }
        }
    };
}

store_as_candid!(Config);
store_as_candid!(Transaction);

#[cfg(test)]
mod tests;
