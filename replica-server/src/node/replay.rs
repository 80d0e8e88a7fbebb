//! Checks that blocks give what they gave when they were acknowledged.
//!
//! Each block has a receipt for an earlier height, and the file of what was acknowledged has one for
//! the last. A receipt is the chain of hashes, so one that agrees vouches for all heights before it.

use std::collections::VecDeque;

use super::body::{Body, Contents, LoggedRules, Receipt};
use super::checkpoint::RELEASE;
use super::{Node, NodeState};
use crate::error::Error;
use crate::log::Block;

/// How far behind its block a receipt or a rescue can lie, and still count.
pub const WINDOW: usize = 1_024;

pub struct Receipts {
    /// This replica's own, for the latest heights.
    recent: VecDeque<Receipt>,
    /// The height up to which somebody has acknowledged, or this replica has taken a rescue.
    pub settled: u64,
    /// The lowest height whose receipt differs, and that no receipt has vouched for.
    differing: Option<u64>,
}

impl Receipts {
    pub fn new(state: &NodeState) -> Self {
        Self { recent: [state.receipt()].into(), settled: state.height, differing: None }
    }

    /// Takes the receipt of a block that is about to be applied.
    pub fn compare(&mut self, theirs: Receipt) {
        self.settled = self.settled.max(theirs.height);
        let index = theirs.height.checked_sub(self.recent[0].height);
        match index.and_then(|index| self.recent.get(index as usize)) {
            Some(own) if own.chain == theirs.chain => {
                self.differing.take_if(|height| *height <= theirs.height);
            }
            Some(_) => _ = self.differing.get_or_insert(theirs.height),
            None => {}
        }
    }

    pub fn push(&mut self, own: Receipt) {
        if self.recent.len() == WINDOW {
            self.recent.pop_front();
        }
        self.recent.push_back(own);
    }

    pub fn check(&self) -> Result<(), Error> {
        self.differing.map_or(Ok(()), |height| Err(Error::new(differs_at(height))))
    }
}

fn differs_at(height: u64) -> String {
    format!(
        "replaying the log up to block {height} gives another state than the one that was \
         acknowledged, so release {RELEASE} cannot take it over. Start the release that wrote the \
         blocks, and stop it cleanly, so that it leaves a checkpoint"
    )
}

/// Compares a state with the one that the last process on this folder had reached.
pub fn check_against_folder(node: &Node, state: &NodeState) -> Result<(), Error> {
    let (earlier, path) = (node.acknowledged.earlier, node.acknowledged.path.display());
    let is_same = match state.height.cmp(&earlier.height) {
        std::cmp::Ordering::Less => true,
        std::cmp::Ordering::Equal => state.chain == earlier.chain,
        std::cmp::Ordering::Greater => {
            let is_known = earlier.epoch != [0; 32];
            !is_known || state.epoch_at(earlier.height).is_none_or(|it| it == earlier.epoch)
        }
    };
    if is_same {
        return Ok(());
    }
    let height = earlier.height;
    Err(Error::new(match node.log.is_shared() {
        true => format!(
            "the stream does not give the state that was acknowledged at height {height}: NATS has \
             lost blocks, or another release wrote them. Restore NATS's store from a backup, or remove \
             {path} to follow the stream as it is"
        ),
        false => differs_at(height),
    }))
}

/// What the blocks after one say of it.
pub enum Fate {
    Acknowledged(Option<LoggedRules>),
    /// So far, nobody is known to have shown its results.
    Open(Option<LoggedRules>),
}

/// Each case has the rules of the last rescue that came before any receipt.
pub fn fate<'a>(height: u64, later: impl Iterator<Item = &'a (Block, Contents)>) -> Fate {
    let mut rescue = None;
    for (_, Contents { header, body, .. }) in later {
        // With no receipts, a replica proposed updates only after it had applied its earlier blocks.
        if header.map_or(matches!(body, Body::Updates(_)), |it| it.receipt.height >= height) {
            return Fate::Acknowledged(rescue);
        }
        if let Body::Start { rules, since } = body
            && *since == Some(height)
        {
            rescue = *rules;
        }
    }
    Fate::Open(rescue)
}
