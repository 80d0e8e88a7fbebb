//! A token for Soroban. It calls the host directly, since building `soroban-sdk` takes minutes.
//! It knows nothing of the cache.

#![no_std]

/// A value as the host passes it: a type in the low byte, and a small value or a handle above that.
type Val = u64;

const TRUE: Val = 1;
const VOID: Val = 2;
const U32: Val = 4;
const SMALL_U64: Val = 6;
const SMALL_I128: Val = 11;
const SMALL_SYMBOL: Val = 14;

const TEMPORARY: u64 = 0;
const PERSISTENT: u64 = 1;
const INSTANCE: u64 = 2;

const ADMIN: Val = symbol("admin");
const SUPPLY: Val = symbol("supply");
const BALANCE: Val = symbol("balance");
/// The supply unlocks evenly over this many seconds.
const VESTING: u64 = 1_000;

/// The protocol that this contract is written for: 22.
#[used]
#[unsafe(link_section = "contractenvmetav0")]
static PROTOCOL: [u8; 12] = [0, 0, 0, 0, 0, 0, 0, 22, 0, 0, 0, 0];

macro_rules! host_functions {
    ($($module:literal $name:literal: fn $function:ident($($argument:ident),*);)*) => {$(
        #[link(wasm_import_module = $module)]
        unsafe extern "C" {
            #[link_name = $name]
            safe fn $function($($argument: Val),*) -> Val;
        }
    )*};
}

host_functions! {
    "a" "0": fn require_auth(address);
    "d" "_": fn call(contract, function, arguments);
    "l" "_": fn put_contract_data(key, value, storage);
    "l" "0": fn has_contract_data(key, storage);
    "l" "1": fn get_contract_data(key, storage);
    "l" "2": fn del_contract_data(key, storage);
    "v" "_": fn vec_new();
    "v" "6": fn vec_push_back(vec, item);
    "x" "3": fn get_ledger_sequence();
    "x" "4": fn get_ledger_timestamp();
}

/// A symbol of up to nine small letters.
const fn symbol(name: &str) -> Val {
    let (mut bits, mut rest) = (0, name.as_bytes());
    while let [letter, tail @ ..] = rest {
        (bits, rest) = (bits << 6 | (*letter - b'a' + 38) as u64, tail);
    }
    bits << 8 | SMALL_SYMBOL
}

fn require(condition: bool) {
    if !condition {
        core::arch::wasm32::unreachable();
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    core::arch::wasm32::unreachable()
}

fn from_amount(amount: Val) -> u64 {
    require(amount & 0xff == SMALL_I128 && amount as i64 >= 0);
    amount >> 8
}

fn to_amount(amount: u64) -> Val {
    require(amount < 1 << 55);
    amount << 8 | SMALL_I128
}

fn load(key: Val, storage: u64) -> u64 {
    match has_contract_data(key, storage) {
        TRUE => from_amount(get_contract_data(key, storage)),
        _ => 0,
    }
}

fn store(key: Val, amount: u64, storage: u64) -> Val {
    match amount {
        0 => del_contract_data(key, storage),
        _ => put_contract_data(key, to_amount(amount), storage),
    }
}

fn pair(first: Val, second: Val) -> Val {
    vec_push_back(vec_push_back(vec_new(), first), second)
}

#[unsafe(no_mangle)]
extern "C" fn init(admin: Val) -> Val {
    require(has_contract_data(ADMIN, INSTANCE) != TRUE);
    put_contract_data(ADMIN, admin, INSTANCE)
}

#[unsafe(no_mangle)]
extern "C" fn mint(to: Val, amount: Val) -> Val {
    require_auth(get_contract_data(ADMIN, INSTANCE));
    store(SUPPLY, load(SUPPLY, PERSISTENT) + from_amount(amount), PERSISTENT);
    store(to, load(to, PERSISTENT) + from_amount(amount), PERSISTENT)
}

#[unsafe(no_mangle)]
extern "C" fn transfer(from: Val, to: Val, amount: Val) -> Val {
    require_auth(from);
    let (held, amount) = (load(from, PERSISTENT), from_amount(amount));
    require(amount <= held);
    store(from, held - amount, PERSISTENT);
    store(to, load(to, PERSISTENT) + amount, PERSISTENT)
}

/// An allowance is a temporary entry, so it ends by itself after some ledgers.
#[unsafe(no_mangle)]
extern "C" fn approve(from: Val, spender: Val, amount: Val) -> Val {
    require_auth(from);
    store(pair(from, spender), from_amount(amount), TEMPORARY);
    VOID
}

#[unsafe(no_mangle)]
extern "C" fn allowance(from: Val, spender: Val) -> Val {
    to_amount(load(pair(from, spender), TEMPORARY))
}

#[unsafe(no_mangle)]
extern "C" fn balance(owner: Val) -> Val {
    to_amount(load(owner, PERSISTENT))
}

/// The owner's balance here and in another token.
#[unsafe(no_mangle)]
extern "C" fn combined(other_token: Val, owner: Val) -> Val {
    let theirs = call(other_token, BALANCE, vec_push_back(vec_new(), owner));
    to_amount(load(owner, PERSISTENT) + from_amount(theirs))
}

#[unsafe(no_mangle)]
extern "C" fn supply() -> Val {
    to_amount(load(SUPPLY, PERSISTENT))
}

/// Reads the clock.
#[unsafe(no_mangle)]
extern "C" fn unlocked() -> Val {
    let now = get_ledger_timestamp();
    require(now & 0xff == SMALL_U64);
    to_amount(load(SUPPLY, PERSISTENT) / VESTING * (now >> 8).min(VESTING))
}

/// Reads the height.
#[unsafe(no_mangle)]
extern "C" fn epoch() -> Val {
    ((get_ledger_sequence() >> 32) / 8) << 32 | U32
}
