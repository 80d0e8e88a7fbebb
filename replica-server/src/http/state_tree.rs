//! Certificates for parts of the state.
//!
//! The tree is made for each request and holds only what was asked for. All else is pruned, so that a
//! certificate never proves the absence of something that merely was not asked for.

use std::collections::BTreeMap;
use std::sync::Arc;

use candid::Nat;
use ic_certification::{Certificate, HashTree, fork, labeled, leaf, pruned};

use super::app::Chore;
use super::bodies::to_cbor;
use super::{App, Refusal};
use crate::node::{NodeState, Remembered, RequestId, Status};

#[derive(Default)]
pub struct StateTree(BTreeMap<Vec<u8>, Child>);

enum Child {
    Open(StateTree),
    /// With all of its labels, or `None` if it is absent.
    Whole(Option<HashTree>),
}

pub fn leb128(number: u64) -> HashTree {
    let mut bytes = Vec::new();
    Nat::from(number).encode(&mut bytes).expect("a vector takes any bytes");
    leaf(bytes)
}

fn unknown() -> HashTree {
    pruned([0; 32])
}

/// Balanced, since clients limit a tree's depth.
fn join(mut trees: Vec<HashTree>) -> HashTree {
    match trees.len() {
        0 | 1 => trees.pop().unwrap_or_else(ic_certification::empty),
        length => {
            let right = trees.split_off(length / 2);
            fork(join(trees), join(right))
        }
    }
}

/// A node with exactly these labels, which must be in order.
pub fn whole<const N: usize>(children: [(&[u8], HashTree); N]) -> HashTree {
    join(children.into_iter().map(|(label, child)| labeled(label, child)).collect())
}

/// A label before this one, with no request id, principal or UTF-8 name between the two.
fn label_before(label: &[u8]) -> Option<Vec<u8>> {
    match label.split_last()? {
        (0, start) => Some(start.to_vec()),
        (last, start) => Some([start, &[last - 1], &[0xff; 32]].concat()),
    }
}

impl StateTree {
    /// Shows what is at a path, or with `None`, that nothing is.
    pub fn reveal(&mut self, path: &[&[u8]], content: Option<HashTree>) {
        match path {
            [] => {}
            [label] => _ = self.0.insert(label.to_vec(), Child::Whole(content)),
            [label, rest @ ..] => {
                let child = self.0.entry(label.to_vec()).or_insert(Child::Open(Self::default()));
                if let Child::Open(tree) = child {
                    tree.reveal(rest, content);
                }
            }
        }
    }

    pub fn reveal_call(&mut self, id: &RequestId, call: Option<&Remembered>) {
        let status = call.map(|call| match &call.status {
            Status::Processing => whole([(b"status", leaf("processing"))]),
            Status::Done => whole([(b"status", leaf("done"))]),
            Status::Replied(reply) => {
                whole([(b"reply", leaf(&**reply)), (b"status", leaf("replied"))])
            }
            Status::Failed { code, message, error_code } => whole([
                (b"error_code", leaf(&**error_code)),
                (b"reject_code", leb128((*code).into())),
                (b"reject_message", leaf(&**message)),
                (b"status", leaf("rejected")),
            ]),
            Status::Rejected { code, message } => whole([
                (b"reject_code", leb128((*code).into())),
                (b"reject_message", leaf(&**message)),
                (b"status", leaf("rejected")),
            ]),
        });
        self.reveal(&[b"request_status", id], status);
    }

    /// An absent label is proved by two others that stand side by side around it.
    fn build(self) -> HashTree {
        let mut shown = BTreeMap::new();
        let mut touching_the_next = Vec::new();
        for (label, child) in self.0 {
            match child {
                Child::Open(tree) => _ = shown.insert(label, tree.build()),
                Child::Whole(Some(tree)) => _ = shown.insert(label, tree),
                Child::Whole(None) => {
                    let Some(before) = label_before(&label) else { continue };
                    for neighbour in [before.clone(), [&label[..], &[0]].concat()] {
                        shown.entry(neighbour).or_insert_with(unknown);
                    }
                    touching_the_next.push(before);
                }
            }
        }
        let mut row = vec![unknown()];
        for (label, tree) in shown {
            let gap = (!touching_the_next.contains(&label)).then(unknown);
            row.extend([labeled(label, tree)].into_iter().chain(gap));
        }
        join(row)
    }
}

impl App {
    pub async fn certify(
        &self,
        state: &NodeState,
        mut tree: StateTree,
    ) -> Result<Vec<u8>, Refusal> {
        tree.reveal(&[b"time"], Some(leb128(state.snapshot.time().0)));
        let replica = Arc::clone(&state.replica);
        let sign = move || {
            let tree = tree.build();
            let signature = replica.sign_tree(&tree.digest());
            to_cbor(&Certificate { tree, signature, delegation: None })
        };
        self.chore(Chore::CERTIFY, sign).await
    }
}
