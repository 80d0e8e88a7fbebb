//! The cache in front of Stellar's Soroban runtime, under a synthetic load with reorgs.
//!
//! Every answer is compared with an execution that uses no cache. The one argument is the number of
//! blocks. `ledger.rs`, `vm.rs` and `node.rs` are the parts that a host of your own needs.

mod ledger;
mod node;
mod vm;

use std::error::Error;
use std::time::{Duration, Instant};

use replica_cache::Cause;
use soroban_env_host::xdr::{
    AccountId, ContractExecutable, ContractIdPreimage, ContractIdPreimageFromAddress,
    CreateContractArgs, Hash, HostFunction, InvokeContractArgs, PublicKey, ScAddress, ScSymbol,
    ScVal, Uint256,
};

use crate::node::Node;

const TOKEN: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/token.wasm"));
const ACCOUNTS: u64 = 64;
const QUERIES_PER_BLOCK: u32 = 50;

type Result<T> = std::result::Result<T, Box<dyn Error>>;
type Transaction = (AccountId, HostFunction);

/// The same random numbers on every run.
struct Dice(blake3::OutputReader);

impl Dice {
    fn below(&mut self, bound: u64) -> u64 {
        let mut bytes = [0; 8];
        self.0.fill(&mut bytes);
        u64::from_le_bytes(bytes) % bound
    }

    /// Low numbers come more often: each doubling of the number is as likely as the one before.
    fn popular_account(&mut self) -> u64 {
        let first = 1 << self.below(ACCOUNTS.ilog2().into());
        first + self.below(first) - 1
    }
}

fn account(number: u64) -> AccountId {
    AccountId(PublicKey::PublicKeyTypeEd25519(Uint256([number as u8; 32])))
}

fn address(number: u64) -> ScVal {
    ScVal::Address(ScAddress::Account(account(number)))
}

fn amount(amount: u64) -> ScVal {
    i128::from(amount).into()
}

fn call(contract: &ScAddress, function: &str, arguments: &[ScVal]) -> InvokeContractArgs {
    InvokeContractArgs {
        contract_address: contract.clone(),
        function_name: ScSymbol(function.try_into().expect("a short name")),
        args: arguments.to_vec().try_into().expect("few arguments"),
    }
}

fn signed_by(number: u64, call: InvokeContractArgs) -> Transaction {
    (account(number), HostFunction::InvokeContract(call))
}

/// Adds a block in which every transaction must succeed.
fn apply(node: &mut Node, transactions: &[Transaction]) -> Result<Vec<ScVal>> {
    node.add_block(0, transactions)?.into_iter().map(|result| Ok(result?)).collect()
}

/// Deploys two tokens. Half of the accounts get a balance in the first.
fn deploy(node: &mut Node) -> Result<[ScAddress; 2]> {
    let upload = HostFunction::UploadContractWasm(TOKEN.try_into()?);
    let [ScVal::Bytes(hash)] = &apply(node, &[(account(0), upload)])?[..] else {
        return Err("an upload returns a hash".into());
    };
    let hash = Hash(hash.as_slice().try_into()?);
    let creations = [1, 2].map(|salt| {
        let (address, salt) = (ScAddress::Account(account(0)), Uint256([salt; 32]));
        let arguments = CreateContractArgs {
            contract_id_preimage: ContractIdPreimage::Address(ContractIdPreimageFromAddress {
                address,
                salt,
            }),
            executable: ContractExecutable::Wasm(hash.clone()),
        };
        (account(0), HostFunction::CreateContract(arguments))
    });
    let [ScVal::Address(first), ScVal::Address(second)] = &apply(node, &creations)?[..] else {
        return Err("a creation returns an address".into());
    };
    let inits = [first, second].map(|token| call(token, "init", &[address(0)]));
    let mints =
        (0..ACCOUNTS).step_by(2).map(|to| call(first, "mint", &[address(to), amount(1_000)]));
    apply(node, &inits.into_iter().chain(mints).map(|it| signed_by(0, it)).collect::<Vec<_>>())?;
    Ok([first.clone(), second.clone()])
}

/// A transfer fails if its sender is short, and deletes a balance that it empties.
fn transactions(dice: &mut Dice, [first, second]: &[ScAddress; 2]) -> [Transaction; 3] {
    let (from, to, owner) = (dice.below(ACCOUNTS), dice.below(ACCOUNTS), dice.below(4));
    [
        signed_by(from, call(first, "transfer", &[address(from), address(to), amount(500)])),
        signed_by(0, call(second, "mint", &[address(dice.popular_account()), amount(7)])),
        signed_by(owner, call(first, "approve", &[address(owner), address(9), amount(1 + to)])),
    ]
}

fn query(dice: &mut Dice, [first, second]: &[ScAddress; 2]) -> InvokeContractArgs {
    let owner = address(dice.popular_account());
    match dice.below(50) {
        0 => call(first, "unlocked", &[]),
        1 => call(first, "epoch", &[]),
        2 => call(first, "no_such_method", &[]),
        3..6 => call(first, "supply", &[]),
        6..12 => call(first, "allowance", &[address(dice.below(4)), address(9)]),
        12..18 => call(first, "combined", &[ScVal::Address(second.clone()), owner]),
        _ => call(first, "balance", &[owner]),
    }
}

fn timed<T>(total: &mut Duration, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    *total += start.elapsed();
    result
}

fn main() -> Result<()> {
    let blocks: u64 = std::env::args().nth(1).map_or(Ok(40), |blocks| blocks.parse())?;
    let (mut node, mut dice) = (Node::new(), Dice(blake3::Hasher::new().finalize_xof()));
    let tokens = deploy(&mut node)?;
    let mut chain = vec![node.head.clone()];
    let (mut cached, mut uncached, mut reorgs) = (Duration::ZERO, Duration::ZERO, 0);

    for step in 1..=blocks {
        if step % 10 == 0 {
            // The head goes back by two blocks, and is queried there before the chain grows again.
            chain.truncate(chain.len() - 2);
            node.set_head(chain[chain.len() - 1].clone());
            reorgs += 1;
        } else {
            node.add_block(5 * step, &transactions(&mut dice, &tokens))?;
            chain.push(node.head.clone());
        }
        for _ in 0..QUERIES_PER_BLOCK {
            let blocks_back = if dice.below(20) == 0 { 3 } else { 0 };
            let ledger = &chain[(chain.len() - 1).saturating_sub(blocks_back)];
            let (source, call) = (account(dice.below(ACCOUNTS)), query(&mut dice, &tokens));

            let answer = timed(&mut cached, || node.query(ledger, &source, &call))?;

            let function = HostFunction::InvokeContract(call);
            let truth = timed(&mut uncached, || vm::simulate(ledger, &source, &function, None))?;
            if *answer != vm::reply(&truth) {
                return Err(
                    format!("wrong answer at step {step}: {answer:?} to {function:?}").into()
                );
            }
        }
    }

    let stats = node.cache.stats();
    println!("{} answers through {reorgs} reorgs, and none was wrong", stats.hits + stats.misses);
    println!("hits: {:.1}%", 100.0 * stats.hit_ratio());
    for (cause, misses) in stats.misses_by_cause().filter(|(_, misses)| *misses > 0) {
        println!("misses for {cause}: {misses}");
    }
    let ratio = cached.as_secs_f64() / uncached.as_secs_f64();
    println!("total time: {cached:.2?} with the cache and {uncached:.2?} without ({ratio:.2}x)");
    // Without this, a cache that depended on the whole state would pass the comparison.
    if blocks >= 40 && (stats.hit_ratio() < 0.6 || stats.misses_for(Cause::State) > 0) {
        return Err("answers did not outlive the blocks that left their keys alone".into());
    }
    Ok(())
}
