//! A small key-value chain for the tests. Its contracts read their storage through a `Recorder`.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use replica_cache::{
    Answer, Cache, CanisterState, Key, Options, Outcome, Reads, Time, Version, View, WriteLog,
};

use crate::world::{Fault, UNLIMITED};

pub const CONTRACTS: [&str; 2] = ["token", "pool"];

/// A contract, a key, and its new value. `None` deletes the key.
pub type Write<'a> = (&'a str, &'a str, Option<u64>);

#[derive(Clone, Default)]
struct Contract {
    code: u64,
    rows: BTreeMap<Vec<u8>, u64>,
}

/// The state after one block.
#[derive(Clone)]
pub struct Block {
    pub hash: [u8; 32],
    pub height: u64,
    pub log: Option<Arc<WriteLog>>,
    pub has_setups: bool,
    contracts: BTreeMap<Vec<u8>, Contract>,
    blocks_made: Arc<AtomicU64>,
}

impl Block {
    /// Each contract has the keys b, d, f and h, with the values 1 to 4.
    pub fn genesis() -> Self {
        Self::with_log(WriteLog::new(64, 64 << 20))
    }

    pub fn with_log(log: WriteLog) -> Self {
        let rows = ["b", "d", "f", "h"].map(Vec::from).into_iter().zip(1..).collect();
        let contract = Contract { code: 0, rows };
        Self {
            hash: [0; 32],
            height: 100,
            log: Some(Arc::new(log)),
            has_setups: true,
            contracts: CONTRACTS.map(|id| (id.into(), contract.clone())).into(),
            blocks_made: Arc::default(),
        }
    }

    /// A child of this block. Each call makes another one, so calling it twice forks the chain.
    pub fn child(&self, writes: &[Write<'_>]) -> Self {
        let number = self.blocks_made.fetch_add(1, Relaxed);
        let hash = blake3::hash(&number.to_le_bytes()).into();
        let mut child = Self { hash, height: self.height + 1, ..self.clone() };
        for &(contract, key, value) in writes {
            let rows = &mut child.contracts.get_mut(contract.as_bytes()).unwrap().rows;
            match value {
                Some(value) => rows.insert(key.into(), value),
                None => rows.remove(key.as_bytes()),
            };
        }
        if let Some(log) = &self.log {
            log.add(hash, self.hash, writes.iter().map(|(contract, key, _)| (contract, key)))
                .unwrap();
        }
        child
    }

    /// A child in which the token's `key` is 9.
    pub fn put(&self, key: &str) -> Self {
        self.child(&[("token", key, Some(9))])
    }

    /// A child in which a contract has new code, and no key is written.
    pub fn upgrade(&self, contract: &str) -> Self {
        let mut child = self.child(&[]);
        child.contracts.get_mut(contract.as_bytes()).unwrap().code += 1;
        child
    }

    /// Executes a query. Its method is a script: steps with `;` between them. With no cache, a
    /// sub-call executes too.
    pub fn execute(
        &self,
        cache: Option<&Cache<String>>,
        key: Key<'_>,
        reads: &mut Reads<'_>,
    ) -> String {
        let (id, recorder) = (key.receiver(), reads.recorder());
        let Contract { code, rows } = &self.contracts[id];
        let show = |(key, value): (&Vec<u8>, &u64)| format!("{}={value}", key.escape_ascii());
        let get = |id: &[u8], key: &[u8]| {
            recorder.key(id, key);
            format!("{:?}", self.contracts[id].rows.get(key))
        };
        let steps = str::from_utf8(key.method()).unwrap().split(';').map(|step| {
            reads.charge(1);
            match step.split(' ').map(str::as_bytes).collect::<Vec<_>>()[..] {
                [b"get", key] => get(id, key),
                [b"own"] => get(id, recorder.source()),
                [b"peek", other, key] => get(other, key) + &self.contracts[other].code.to_string(),
                [b"range", from, to] => {
                    recorder.range(id, from..to);
                    rows.iter()
                        .filter(|(key, _)| (from..to).contains(&&key[..]))
                        .map(show)
                        .collect()
                }
                [b"page", from, [count]] => {
                    let rows = recorder.scan(id, from.., rows.range(from.to_vec()..));
                    rows.take((count - b'0').into()).map(show).collect()
                }
                [b"back", from, [count]] => {
                    let rows =
                        recorder.scan_backward(id, ..=from, rows.range(..=from.to_vec()).rev());
                    rows.take((count - b'0').into()).map(show).collect()
                }
                [b"name"] => {
                    recorder.code(id);
                    String::new()
                }
                [b"height"] => recorder.height().to_string(),
                [b"epoch"] => {
                    (reads.height_within(|now| now / 4 * 4..=now / 4 * 4 + 3) / 4).to_string()
                }
                [b"unrecorded", key] => format!("{:?}", rows.get(key)),
                [b"sloppy", key] => {
                    recorder.code(id);
                    format!("{:?}", rows.get(key))
                }
                // The view does not know the bank.
                [b"bank", key] => {
                    recorder.key(b"bank", key);
                    self.hash[0].to_string()
                }
                [kind @ (b"call" | b"relay" | b"delegate"), callee, ..] => {
                    if kind != b"call" {
                        recorder.code(id);
                    }
                    let source = if kind == b"delegate" { key.source() } else { id };
                    let call = Key::new(source, callee, step.splitn(3, ' ').last().unwrap(), "");
                    let execute = |reads: &mut Reads, _| {
                        Ok::<_, Fault>((self.execute(cache, call, reads), reads.cost().work))
                    };
                    String::clone(
                        &recorder.sub_call(cache, call, self, UNLIMITED, execute).unwrap(),
                    )
                }
                _ => panic!("no such step: {step}"),
            }
        });
        format!("v{code} {}", steps.collect::<Vec<_>>().join(";"))
    }

    pub fn ask_with(
        &self,
        cache: Option<&Cache<String>>,
        key: Key<'_>,
        options: &Options,
    ) -> Answer<String> {
        let execute = |reads: &mut Reads| Ok::<_, Infallible>(self.execute(cache, key, reads));
        let Ok(answer) = match cache {
            Some(cache) => cache.get_or_execute_with(key, self, options, execute),
            None => Answer::uncached(key, self, execute),
        };
        answer
    }

    pub fn truth(&self, key: Key<'_>) -> Answer<String> {
        self.ask_with(None, key, &Options::new())
    }

    /// Asks through the cache, and checks that the answer is exact and does not say otherwise.
    pub fn ask(&self, cache: &Cache<String>, key: Key<'_>) -> Answer<String> {
        let (answer, truth) = (self.ask_with(Some(cache), key, &Options::new()), self.truth(key));
        assert_eq!((&*answer, answer.cost()), (&*truth, truth.cost()), "{key:?}");
        assert!(!answer.outlived_update());
        answer
    }

    /// The outcome of Alice's call of the token.
    pub fn outcome(&self, cache: &Cache<String>, script: &str) -> Outcome {
        self.ask(cache, token(script)).outcome()
    }

    /// Does a worker's job after a block. Returns how many queries that executed.
    pub fn refresh(&self, cache: &Cache<String>) -> usize {
        let mut executions = 0;
        cache.refresh(self, |key, reads| {
            executions += 1;
            Ok::<_, Infallible>(self.execute(Some(cache), key, reads))
        });
        executions
    }
}

impl View for Block {
    fn time(&self) -> Time {
        Time::from_secs(self.height)
    }

    fn canister(&self, id: &[u8]) -> Option<CanisterState> {
        let (contract, state) = (self.contracts.get(id)?, CanisterState::new(Version(self.hash)));
        Some(if self.has_setups { state.with_setup(contract.code.into()) } else { state })
    }

    fn height(&self) -> u64 {
        self.height
    }

    fn write_log(&self) -> Option<&WriteLog> {
        self.log.as_deref()
    }
}

/// Alice's call of the token.
pub fn token(script: &str) -> Key<'_> {
    Key::new("alice", "token", script, "")
}
