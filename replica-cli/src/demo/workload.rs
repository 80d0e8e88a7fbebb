//! The synthetic workload, as the lines of a trace. It models no real traffic.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Zipf;
use serde_json::json;

pub const MODULES: &[(&str, &[u8])] = &[
    ("demo-ledger.wasm.gz", include_bytes!("../../canisters/ledger.wasm.gz")),
    ("demo-store.wasm.gz", include_bytes!("../../canisters/store.wasm.gz")),
    ("demo-event.wasm.gz", include_bytes!("../../canisters/event.wasm.gz")),
];

/// Also the number of accounts, and of keys in the store. Each is drawn by Zipf's law.
pub const USERS: u32 = 1_000;
const ZIPF_EXPONENT: f64 = 1.0;
const QUERIES_PER_BLOCK: u32 = 100;
const BLOCKS_PER_CHARGE: u32 = 10;
/// Of the queries that need no caller.
const ANONYMOUS_SHARE: f64 = 0.5;
/// The chances in each block.
const TRANSFER: f64 = 0.2;
const PUT: f64 = 0.05;
const REGISTRATION: f64 = 0.05;
const EVENT_START: u64 = 1_700_000_100_000_000_000;

/// Canister, method, and percent of the queries.
const QUERIES: &[(&str, &str, u32)] = &[
    ("ledger", "icrc1_balance_of", 25),
    ("ledger", "icrc1_symbol", 5),
    ("ledger", "icrc1_total_supply", 5),
    ("ledger", "get_transactions", 5),
    ("store", "get", 20),
    ("store", "list", 5),
    ("event", "title", 5),
    ("event", "event_started", 10),
    ("event", "status", 5),
    ("event", "ready_time_careless", 5),
    ("event", "is_registered", 5),
    ("event", "cycles_left", 5),
];

struct Workload {
    random: ChaCha8Rng,
    ranks: Zipf<f64>,
    lines: Vec<String>,
}

pub fn lines(seed: u64, blocks: u32) -> Vec<String> {
    let ranks = Zipf::new(USERS.into(), ZIPF_EXPONENT).expect("both are positive");
    let mut workload =
        Workload { random: ChaCha8Rng::seed_from_u64(seed), ranks, lines: Vec::new() };
    workload.set_up();
    (1..=blocks).for_each(|height| workload.block(height));
    workload.lines
}

fn account(owner: &str) -> String {
    format!("record {{ owner = principal \"@{owner}\" }}")
}

impl Workload {
    fn set_up(&mut self) {
        let balance =
            |user| format!("record {{ {}; 1_000_000_000 }}", account(&format!("user{user}")));
        let ledger = format!(
            "(record {{ name = \"Demo\"; symbol = \"DEMO\"; fee = 10; minting_account = {}; initial_balances = vec {{ {} }} }})",
            account("minter"),
            (0..USERS).map(balance).collect::<Vec<_>>().join("; "),
        );
        for (name, arg) in
            [("ledger", &*ledger), ("store", "()"), ("event", &format!("({EVENT_START})"))]
        {
            self.lines.push(format!(
                r#"{{"install": "{name}", "wasm": "demo-{name}.wasm.gz", "arg": {}}}"#,
                json!(arg)
            ));
        }
        self.call("update", "store", "fill", Some(format!("({USERS}, 256)")), None);
    }

    fn block(&mut self, height: u32) {
        self.lines.push(r#"{"advance": "1s"}"#.to_owned());
        if height.is_multiple_of(BLOCKS_PER_CHARGE) {
            let charge = |name| format!(r#"{{"cycles": "{name}", "add": -1000000}}"#);
            self.lines.extend(["ledger", "store", "event"].map(charge));
        }
        if self.random.random_bool(TRANSFER) {
            let (from, to) = (self.user(), self.user());
            let arg = format!("(record {{ to = {}; amount = 100 }})", account(&to));
            self.call("update", "ledger", "icrc1_transfer", Some(arg), Some(from));
        }
        if self.random.random_bool(PUT) {
            let arg = format!("({}, blob \"block {height}\")", self.key());
            self.call("update", "store", "put", Some(arg), None);
        }
        if self.random.random_bool(REGISTRATION) {
            let user = self.user();
            self.call("update", "event", "register", None, Some(user));
        }
        (0..QUERIES_PER_BLOCK).for_each(|_| self.query());
    }

    fn query(&mut self) {
        let chosen = QUERIES.choose_weighted(&mut self.random, |(.., percent)| *percent);
        let &(canister, method, _) = chosen.expect("the weights are positive");
        let user = self.user();
        let arg = match method {
            "icrc1_balance_of" => Some(format!("({})", account(&user))),
            "get_transactions" => Some(format!("({}, 10)", self.rank() / 10 * 10)),
            "get" => Some(format!("({})", self.key())),
            "list" => Some("(null, 20)".to_owned()),
            _ => None,
        };
        let needs_caller = matches!(method, "icrc1_balance_of" | "is_registered");
        let caller = (needs_caller || !self.random.random_bool(ANONYMOUS_SHARE)).then_some(user);
        self.call("query", canister, method, arg, caller);
    }

    fn call(
        &mut self,
        step: &str,
        canister: &str,
        method: &str,
        arg: Option<String>,
        caller: Option<String>,
    ) {
        let field = |name, value: Option<String>| {
            value.map_or(String::new(), |value| format!(r#", "{name}": {}"#, json!(value)))
        };
        let (arg, caller) = (field("arg", arg), field("caller", caller));
        self.lines
            .push(format!(r#"{{"{step}": "{canister}", "method": "{method}"{arg}{caller}}}"#));
    }

    fn rank(&mut self) -> u32 {
        self.random.sample(self.ranks) as u32 - 1
    }

    fn user(&mut self) -> String {
        format!("user{}", self.rank())
    }

    fn key(&mut self) -> String {
        format!("\"key-{:08}\"", self.rank())
    }
}
