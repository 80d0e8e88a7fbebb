//! A synthetic workload for the cache alone: random keys, and a view with one canister.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::Zipf;
use replica_cache::{CanisterState, Cycles, Key, Time, Version, View};

/// How many distinct queries there are.
pub const KEYS: usize = 10_000;
/// The length of each reply.
pub const REPLY_BYTES: usize = 256;
/// The canister that every query asks.
pub const RECEIVER: &[u8] = b"\0\0\0\0\0\0\0\x02\x01\x01";
/// The method that every query calls.
pub const METHOD: &str = "icrc1_balance_of";

/// A query as it arrives. Its lengths are not known to the compiler.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Query {
    source: Vec<u8>,
    receiver: Vec<u8>,
    method: String,
    payload: Vec<u8>,
}

impl Query {
    /// The query's parts, borrowed.
    #[inline]
    pub fn key(&self) -> Key<'_> {
        Key::new(&self.source, &self.receiver, &self.method, &self.payload)
    }
}

/// Distinct queries without end, each with its own 29-byte source and 64-byte payload.
pub fn queries() -> impl Iterator<Item = Query> {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    std::iter::repeat_with(move || Query {
        source: rng.random::<[u8; 29]>().into(),
        receiver: RECEIVER.into(),
        method: METHOD.into(),
        payload: rng.random::<[u8; 64]>().into(),
    })
}

/// Indices below [`KEYS`] without end, drawn from a Zipf distribution with exponent 1.
pub fn zipf(seed: u64) -> impl Iterator<Item = usize> {
    let ranks = Zipf::new(KEYS as f64, 1.0).expect("valid parameters");
    // A prime stride, so that the popular keys are not neighbours in memory.
    ChaCha8Rng::seed_from_u64(seed).sample_iter(ranks).map(|rank| rank as usize * 7_919 % KEYS)
}

/// A view with one canister, whose time and balance move from block to block.
pub struct Block {
    time: Time,
    id: Vec<u8>,
    state: CanisterState,
}

impl Block {
    /// The block at this height.
    pub fn at(height: u64) -> Self {
        let state = CanisterState::new(Version([7; 32])).with_setup(Version([8; 32]));
        let state = state.with_balance(Cycles(height.into()));
        Self { time: Time::from_secs(height), id: RECEIVER.into(), state }
    }
}

impl View for Block {
    #[inline]
    fn time(&self) -> Time {
        self.time
    }

    #[inline]
    fn canister(&self, id: &[u8]) -> Option<CanisterState> {
        (id == self.id).then_some(self.state)
    }
}
