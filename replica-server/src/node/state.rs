//! The node's state at one height of the log.

use std::sync::Arc;

use candid::Principal;
use host_runtime::{Replica, Snapshot};

use super::body::Hash;
use super::calls::Calls;
use crate::log::GENESIS;

/// All that follows from the blocks up to one height. A clone takes constant time.
#[derive(Clone)]
pub struct NodeState {
    pub height: u64,
    /// A hash over every block so far, and every response.
    pub chain: Hash,
    /// The height of the last block that asked for a checkpoint and counted.
    pub checkpoint_height: u64,
    /// The last height at which a call of an earlier block may have got its response.
    pub late_response_height: u64,
    pub snapshot: Snapshot,
    pub calls: Calls,
    pub replica: Arc<Replica>,
}

impl NodeState {
    /// The replica is a root subnet, whose id comes from its key.
    pub fn subnet(&self) -> Principal {
        Principal::self_authenticating(self.replica.root_key())
    }

    pub fn genesis(replica: Replica) -> Self {
        Self {
            height: GENESIS,
            chain: [0; 32],
            checkpoint_height: GENESIS,
            late_response_height: GENESIS,
            snapshot: replica.snapshot(),
            calls: Calls::default(),
            replica: Arc::new(replica),
        }
    }

    /// The bytes of the canister that holds most, and its id.
    pub fn largest_canister(&self) -> Option<(u64, Principal)> {
        let with_size = |id| Some((self.snapshot.canister_memory_bytes(id)?, id));
        self.snapshot.canisters().filter_map(with_size).max()
    }

    /// The calls follow from the chain.
    pub fn hash(&self) -> Hash {
        blake3::keyed_hash(&self.chain, &self.snapshot.hash()).into()
    }
}
