//! Canisters that are busy with a long message, and those that had one lately.

use std::collections::VecDeque;
use std::sync::Arc;

use replica_cache::Time;

use super::{Message, Origin};

/// A message that did not fit a slice, with all that its executions take from outside their
/// canister. So they give the same result whenever they run.
#[derive(Clone)]
pub struct HeldMessage {
    pub message: Message,
    pub serial: u64,
    pub time: Time,
    /// How many calls all canisters had open.
    pub open_calls: usize,
}

/// A canister that nothing may change until its long message has been committed.
#[derive(Clone)]
pub struct Hold {
    pub held: Arc<HeldMessage>,
    /// The messages that have come for the canister since, in the order in which they will run.
    pub waiting: Arc<VecDeque<Message>>,
}

/// Keeps back the timers and heartbeats of a canister that gave itself a long message.
#[derive(Clone, Copy)]
pub struct Backoff {
    pub until: Time,
    /// How many such messages in a row have run out of instructions.
    pub strikes: u32,
}

impl Hold {
    pub fn messages(&self) -> impl Iterator<Item = &Message> {
        std::iter::once(&self.held.message).chain(&*self.waiting)
    }

    /// How many of the embedder's calls wait.
    pub fn waiting_calls(&self) -> usize {
        self.waiting.iter().filter(|message| message.is_ingress()).count()
    }
}

impl Message {
    pub fn is_ingress(&self) -> bool {
        matches!(self, Self::Request(request) if matches!(request.origin, Origin::Ingress(_)))
    }

    /// Whether it is the canister's own work: a task, a callback or a call to itself.
    pub fn is_self_made(&self) -> bool {
        match self {
            Self::Request(request) => request.caller == request.callee && !self.is_ingress(),
            Self::Response { .. } | Self::Task(..) => true,
        }
    }
}
