//! The ledger's Candid types, its declared tags, and synthetic traffic for it.

use candid::{CandidType, Deserialize, Principal, encode_one};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Zipf;

use crate::Request;

/// The text of `tags/ledger.toml`.
pub const TAGS: &str = include_str!("../tags/ledger.toml");

/// What a transfer costs on a ledger made by [`InitArgs::new`].
pub const FEE: u128 = 10;

/// The owner of the minting account of such a ledger.
pub const MINTER: Principal = Principal::from_slice(b"minter");

/// The owner of the account that its fees go to.
pub const FEE_COLLECTOR: Principal = Principal::from_slice(b"fees");

/// An ICRC-1 account.
#[derive(CandidType, Clone, Deserialize)]
pub struct Account {
    /// Who may spend from it.
    pub owner: Principal,
    /// 32 bytes. `None` stands for 32 zeros.
    pub subaccount: Option<Vec<u8>>,
}

impl From<Principal> for Account {
    fn from(owner: Principal) -> Self {
        Self { owner, subaccount: None }
    }
}

/// The argument of the install.
#[derive(CandidType)]
pub struct InitArgs {
    name: &'static str,
    symbol: &'static str,
    fee: u128,
    minting_account: Account,
    fee_collector: Option<Account>,
    initial_balances: Vec<(Account, u128)>,
}

impl InitArgs {
    /// A ledger on which each of `owners` has `balance`.
    pub fn new(owners: impl IntoIterator<Item = Principal>, balance: u128) -> Self {
        Self {
            name: "Test token",
            symbol: "TEST",
            fee: FEE,
            minting_account: MINTER.into(),
            fee_collector: Some(FEE_COLLECTOR.into()),
            initial_balances: owners.into_iter().map(|owner| (owner.into(), balance)).collect(),
        }
    }
}

/// The argument of `icrc1_transfer`, without its optional fields.
#[derive(CandidType)]
pub struct Transfer {
    /// Who gets the tokens.
    pub to: Account,
    /// How many.
    pub amount: u128,
}

/// The reply of `icrc1_transfer`: the transaction's index, or any error.
pub type TransferResult = Result<u128, candid::Reserved>;

/// Ten owners ask for their balances and then one transfers a token, without end. Each is drawn by
/// Zipf's law from the first `accounts` that `owner` gives.
pub fn traffic(
    seed: u64,
    accounts: usize,
    owner: fn(usize) -> Principal,
) -> impl Iterator<Item = Request> {
    let ranks = Zipf::new(accounts as f64, 1.0).expect("there are accounts");
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    (1..).map(move |number| {
        let mut draw = || owner(random.sample::<f64, _>(ranks) as usize - 1);
        let (caller, is_update) = (draw(), number % 11 == 0);
        let (method, arg) = match is_update {
            true => ("icrc1_transfer", encode_one(Transfer { to: draw().into(), amount: 1 })),
            false => ("icrc1_balance_of", encode_one(Account::from(caller))),
        };
        Request { is_update, method, caller, arg: arg.expect("it encodes") }
    })
}
