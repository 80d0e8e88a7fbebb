//! The node's state at one height of the log.

use std::sync::Arc;

use candid::Principal;
use host_runtime::{Distrust, Replica, Snapshot};
use rpds::RedBlackTreeSetSync;

use super::body::{Hash, Receipt};
use super::calls::Calls;
use crate::acknowledged::Progress;
use crate::log::GENESIS;

/// All that follows from the blocks up to one height. A clone takes constant time.
#[derive(Clone)]
pub struct NodeState {
    pub height: u64,
    /// A hash over every block so far, every response, and what each step has written.
    pub chain: Hash,
    /// The height of the last block that asked for a checkpoint and counted.
    pub checkpoint_height: u64,
    /// The last height at which a call of an earlier block may have got its response.
    pub late_response_height: u64,
    pub snapshot: Snapshot,
    pub calls: Calls,
    /// The latest blocks at which a replica started, oldest first. Replicas halt when their log loses
    /// blocks, so only a start can begin another history.
    pub starts: Arc<Vec<Receipt>>,
    /// The declarations that audits have switched off.
    pub distrusted: RedBlackTreeSetSync<Distrust>,
    pub replica: Arc<Replica>,
}

impl NodeState {
    /// The replica is a root subnet, whose id comes from its key.
    pub fn subnet(&self) -> Principal {
        Principal::self_authenticating(self.replica.root_key())
    }

    pub fn genesis(replica: Replica, calls: Calls) -> Self {
        Self {
            height: GENESIS,
            chain: [0; 32],
            checkpoint_height: GENESIS,
            late_response_height: GENESIS,
            snapshot: replica.snapshot(),
            calls,
            starts: Arc::default(),
            distrusted: RedBlackTreeSetSync::default(),
            replica: Arc::new(replica),
        }
    }

    pub fn receipt(&self) -> Receipt {
        Receipt { height: self.height, chain: self.chain }
    }

    /// The chain at the last start up to this height, if that is still known.
    pub fn epoch_at(&self, height: u64) -> Option<Hash> {
        self.starts.iter().rev().find(|start| start.height <= height).map(|start| start.chain)
    }

    pub fn progress(&self, is_in_next_block: bool) -> Progress {
        let epoch = self.epoch_at(self.height).unwrap_or_default();
        Progress { height: self.height, chain: self.chain, epoch, is_in_next_block }
    }

    /// The calls follow from the chain.
    pub fn hash(&self) -> Hash {
        blake3::keyed_hash(&self.chain, &self.snapshot.hash()).into()
    }
}
