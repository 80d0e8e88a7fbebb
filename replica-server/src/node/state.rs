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
            snapshot: replica.snapshot(),
            calls: Calls::default(),
            replica: Arc::new(replica),
        }
    }

    /// The calls follow from the chain.
    pub fn hash(&self) -> Hash {
        blake3::keyed_hash(&self.chain, &self.snapshot.hash()).into()
    }
}
