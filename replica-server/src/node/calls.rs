//! The calls that have not expired yet: so that each executes once, and its sender can read its status.
//! A clone takes constant time.

use std::sync::Arc;

use bincode::{Decode, Encode};
use host_runtime::Response;
use rpds::{RedBlackTreeMapSync, RedBlackTreeSetSync};

use super::body::{Id, RequestId};
use crate::limits::REMEMBERED_REPLY_BYTES;

/// So that a client can still poll for a call that only just made it.
const KEPT_PAST_EXPIRY_NANOS: u64 = 60_000_000_000;

#[derive(Clone, Encode, Decode)]
pub struct Remembered {
    pub id: RequestId,
    pub sender: Id,
    pub canister: Id,
    pub expiry: u64,
    /// The host's, which also orders the calls.
    pub ticket: u64,
    pub status: Status,
}

#[derive(Clone, Encode, Decode)]
pub enum Status {
    Processing,
    Replied(Arc<[u8]>),
    /// A reject that the first release stored, without its error code.
    Rejected {
        code: u32,
        message: Arc<str>,
    },
    /// The response has been dropped to make room.
    Done,
    Failed {
        code: u32,
        message: Arc<str>,
        error_code: Arc<str>,
    },
}

impl Status {
    pub fn of(response: &Response) -> Self {
        match response.reply() {
            Ok(reply) => Self::Replied(reply.into()),
            Err(reject) => Self::Failed {
                code: reject.code().number(),
                message: reject.message().into(),
                error_code: reject.error_code().into(),
            },
        }
    }

    /// What goes into the chain of hashes, which must come out as it did in the first release.
    pub fn without_error_code(&self) -> Self {
        match self.clone() {
            Self::Failed { code, message, .. } => Self::Rejected { code, message },
            status => status,
        }
    }

    fn bytes(&self) -> u64 {
        match self {
            Self::Replied(reply) => reply.len() as u64,
            Self::Rejected { message, .. } | Self::Failed { message, .. } => message.len() as u64,
            Self::Processing | Self::Done => 0,
        }
    }
}

#[derive(Clone, Default)]
pub struct Calls {
    by_ticket: RedBlackTreeMapSync<u64, Remembered>,
    tickets: RedBlackTreeMapSync<RequestId, u64>,
    /// Expiries and tickets, of the calls that are no longer processing.
    expiries: RedBlackTreeSetSync<(u64, u64)>,
    /// The tickets of those that hold a response.
    responses: RedBlackTreeSetSync<u64>,
    response_bytes: u64,
}

impl Calls {
    pub fn len(&self) -> usize {
        self.by_ticket.size()
    }

    pub fn get(&self, id: &RequestId) -> Option<&Remembered> {
        self.by_ticket.get(self.tickets.get(id)?)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Remembered> {
        self.by_ticket.values()
    }

    pub fn insert(&mut self, call: Remembered) {
        if !matches!(call.status, Status::Processing) {
            self.expiries.insert_mut((call.expiry, call.ticket));
        }
        if call.status.bytes() > 0 {
            self.responses.insert_mut(call.ticket);
            self.response_bytes += call.status.bytes();
        }
        self.tickets.insert_mut(call.id, call.ticket);
        self.by_ticket.insert_mut(call.ticket, call);
    }

    /// Ends a call that is processing.
    pub fn finish(&mut self, ticket: u64, status: Status) {
        if let Some(call) = self.by_ticket.get(&ticket) {
            self.insert(Remembered { status, ..call.clone() });
        }
    }

    /// Forgets the calls that have expired, and then the oldest responses past the limit.
    pub fn prune(&mut self, now: u64) {
        while let Some(&(expiry, ticket)) = self.expiries.first()
            && expiry.saturating_add(KEPT_PAST_EXPIRY_NANOS) < now
        {
            self.drop_response(ticket);
            self.expiries.remove_mut(&(expiry, ticket));
            if let Some(call) = self.by_ticket.get(&ticket) {
                self.tickets.remove_mut(&call.id);
            }
            self.by_ticket.remove_mut(&ticket);
        }
        while self.response_bytes > REMEMBERED_REPLY_BYTES
            && let Some(&oldest) = self.responses.first()
        {
            self.drop_response(oldest);
        }
    }

    fn drop_response(&mut self, ticket: u64) {
        if self.responses.remove_mut(&ticket)
            && let Some(call) = self.by_ticket.get_mut(&ticket)
        {
            self.response_bytes -= std::mem::replace(&mut call.status, Status::Done).bytes();
        }
    }
}
